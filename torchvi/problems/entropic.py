"""A VI whose penalty is an entropy, as a fixed point: x is the response to the scores −f(x).

The response minimises weight · entropy(x) − ⟨scores, x⟩ on the domain. On a simplex it is the
softmax. In these terms each entry of x, and of a gradient, counts beside its own size.
"""

import torch
from torch import Tensor

from torchvi._core.linalg.krylov import Linear
from torchvi._core.tensors import concrete
from torchvi.penalties.entropy import Entropic
from torchvi.penalties.entropy.objective import Minimiser, Objective, largest
from torchvi.problems.base import Condition, Iterate
from torchvi.problems.term import Term, is_affine
from torchvi.sets.derivatives import perturbation
from torchvi.sets.search import in_float64

LOGARITHM = (
    "f seems to hold a logarithm of x, which cannot be solved for entries far below the rest. "
    "Leave weight · log(x) out of f, and pass it as the VI's penalty: penalties.Entropy(weight), "
    "or penalties.BinaryEntropy(weight) for log(x / (1 − x))."
)


def is_entropic(term: Term) -> bool:
    """Whether the penalty is an entropy whose weight is zero in no sample."""
    if not isinstance(term.penalty, Entropic):
        return False
    weight = term.penalty.weight
    if not isinstance(weight, Tensor):
        return weight > 0
    return not concrete(weight) or not (weight == 0).any()


def log_distance(x: Tensor, wanted: Tensor) -> Tensor:
    """The largest relative error of an entry, down to 1e-23 in float32 and 1e-185 in float64."""
    least = torch.finfo(x.dtype).tiny ** 0.6
    return largest((x.abs() + least).log() - (wanted + least).log())


class Response:
    """The response of a term that `is_entropic`, for points with the length and dtype of `like`."""

    def __init__(self, term: Term, like: Tensor) -> None:
        assert isinstance(term.penalty, Entropic)
        self.term, self.like, self.link = term, like, term.penalty.link
        self.eps: float = getattr(term, "eps", None) or torch.finfo(like.dtype).eps
        self.region = term.penalty._region(term.domain, like, self.eps)
        weight = in_float64(term.penalty.read("weight", like))
        self.weight = weight.masked_fill(weight == 0, 1.0)  # A sample that is set aside has zeros.

    def __call__(self, scores: Tensor, weight: Tensor | None = None) -> Minimiser:
        """The response to float64 scores, at the penalty's weight or at another."""
        return self.region.minimise(Objective(scores, self.weight if weight is None else weight))

    def scores(self, x: Tensor) -> Tensor:
        """−f(x), in float64."""
        return -in_float64(self.term.field(x.to(self.like)))

    def differentiable(self, found: Minimiser, scores: Tensor) -> Tensor:
        """`found.x`, with the derivatives of the response to `scores`."""
        return self.region.differentiable(found, Objective(scores, self.weight)).to(self.like)

    def condition(self, found: Minimiser, guess: Linear | None = None) -> Condition:
        """u + f(x) = 0, where u is the change in the scores and x is the response to them."""

        def decode(u: Tensor) -> Iterate:
            return Iterate.primal(self.differentiable(found, in_float64(u)))

        def function(u: Tensor) -> Tensor:
            return u + perturbation(self.term.field(decode(u).x))

        return Condition(torch.zeros_like(found.x).to(self.like), function, decode, guess)

    def mismatch(self, x: Tensor) -> Tensor:
        """The largest difference between log x and the logarithm of the response to x."""
        scores = self.scores(x)
        return log_distance(x, self.differentiable(self(scores), scores))

    def is_empty(self, x: Tensor) -> Tensor:
        """Whether the domain is proved to have no point at which f and the entropy are finite."""
        scores = self.scores(x).detach()
        return self(scores.where(scores == -torch.inf, 0.0)).infeasible.to(x.device)


@torch.no_grad()
def logarithmic(term: Term, x: Tensor, entries: Tensor) -> Tensor:
    """Which `entries` of f fall by equal amounts as those of x fall by equal factors."""
    if is_affine(term) or not entries.any():
        return torch.zeros_like(entries)
    first, second, third = (term.field(torch.where(entries, x / k, x)) for k in (1, 16, 256))
    fall = first - second
    steady = (second - third - fall).abs() <= fall / 4
    return entries & steady & (fall > 100 * torch.finfo(x.dtype).eps * first.abs())
