"""The entropies, as penalties."""

from typing import ClassVar

import torch
from torch import Tensor

from torchvi._core.tensors import Value, require, uncompiled
from torchvi._core.vectors import positive_or
from torchvi.penalties.base import Penalty
from torchvi.penalties.entropy.coupled import Transport
from torchvi.penalties.entropy.disjoint import DisjointRows, has_disjoint_rows
from torchvi.penalties.entropy.links import Exponential, Link, Sigmoid
from torchvi.penalties.entropy.objective import Objective, Region
from torchvi.penalties.entropy.polytope import Polytope
from torchvi.sets import search
from torchvi.sets.base import Reals, Set
from torchvi.sets.derivatives import needs_derivative, perturbation
from torchvi.sets.linear_form import is_linear, linear_form, transport_in
from torchvi.sets.simple import Box, NonNegative


class Entropic(Penalty):
    """An entropy, whose gradient is weight · (logit + shift)."""

    separable = True
    link: ClassVar[Link]
    weight: Tensor | float

    def __init__(self, weight: Value = 1.0) -> None:
        super().__init__()
        self.hold("weight", weight, dims=0)
        self._require_at_least("weight", 0)
        require(
            self.weight != torch.inf,
            f"{type(self).__name__}'s weight must be finite. To hold an entry at zero, give it a "
            "cost of +inf or an upper bound of 0.",
        )

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        link, weight = self.link, step * self.read("weight", x)
        vanishes = weight < torch.finfo(x.dtype).tiny
        positive = weight.masked_fill(vanishes, 1.0)
        u = (x - link.shift * positive).clamp(-1e4 * positive, link.top + 1e4 * positive)
        logits = link.proximal_logit(u.detach(), positive.detach())
        anchor, offset, slope = link.entries(logits)
        # One more Newton step, taken on x itself, removes the rounding of a large logit.
        share = slope / (slope + positive.detach())
        found = anchor + (offset + share * (u - anchor - offset - positive * logits).detach())
        if needs_derivative(x, weight):
            pull = perturbation(u) - perturbation(positive) * logits
            stiffness = slope + positive.detach()
            change = pull / stiffness
            change = (
                change
                + (pull - positive * change - perturbation(link(logits + change))) / stiffness
            )
            found = found + perturbation(link(logits + change))
        return torch.where(vanishes, x.clamp(0, link.top), found)

    def _shares_with(self, domain: Set) -> bool:
        return is_linear(domain)

    def _prox_on(self, domain: Set, x: Tensor, step: Tensor | float) -> Tensor:
        if isinstance(domain, Reals | NonNegative | Box):
            return super()._prox_on(domain, x, step)
        return (self._joint_prox if has_disjoint_rows(domain) else uncompiled(self._joint_prox))(
            domain, x, step
        )

    def _joint_prox(self, domain: Set, x: Tensor, step: Tensor | float) -> Tensor:
        scores, weight = search.in_float64(x), search.in_float64(step * self.read("weight", x))
        # A weight of zero, which makes this a projection, is replaced by one below rounding.
        size = positive_or(scores.detach().abs().nanmedian(-1, keepdim=True).values, 1.0)
        weight = weight + (weight == 0) * (1e-13 * size)
        objective = Objective(scores, weight, diagonal=scores.new_ones(1))
        region = self._region(domain, x)
        found = region.minimise(objective)
        advice = "Check that the set has a point at which the entropy is finite."
        name = f"{type(domain).__name__} with an entropy"
        lost = search.report_unfinished(found.error.masked_fill(found.error < 1, 0.0), name, advice)
        return region.differentiable(found, objective).masked_fill(lost, torch.nan).to(x)

    def _slope(self, x: Tensor) -> Tensor:
        return self.read("weight", x) * torch.ones_like(x[..., :1]) * x.shape[-1] ** 0.5

    def _region(self, domain: Set, like: Tensor, eps: float | None = None) -> Region:
        """The set in the form that suits it. `eps` is the rounding error of widened data."""
        eps = eps or torch.finfo(like.dtype).eps
        if has_disjoint_rows(domain):
            return DisjointRows(domain, self.link, like, eps)
        if (plans := transport_in(domain)) is not None:
            return Transport(plans, self.link, like, eps)
        return Polytope(linear_form(domain, like), self.link, eps)


class Entropy(Entropic):
    """The negative entropy: weight · Σ xᵢ log xᵢ, for x ≥ 0.

    It can share a variable with any set of linear constraints. On a simplex it gives the softmax
    or a game's quantal response, and on a transport polytope it gives Sinkhorn's plan.

    Args:
        weight: the temperature, finite and at least 0. A number, or `(*batch,)`.

    Examples:
        >>> import torchvi as tv
        >>> scores = torch.tensor([0.0, 10.0, 20.0])
        >>> problem = tv.problems.VI(lambda x: -scores, tv.sets.Simplex(), Entropy())
        >>> tv.solve(problem, torch.zeros(3)).x
        tensor([2.0611e-09, 4.5398e-05, 9.9995e-01])
    """

    link = Exponential()

    def value(self, x: Tensor) -> Tensor:
        return _weighted(self.read("weight", x), _x_log_x(x), x < 0)


class BinaryEntropy(Entropic):
    """The entropy of independent coins: weight · Σ xᵢ log xᵢ + (1 − xᵢ) log(1 − xᵢ), on [0, 1].

    It can share a variable with any set of linear constraints. Alone it gives the sigmoid, and on
    a capped simplex it gives the limited multi-label (LML) layer, a smooth choice of k entries.

    Args:
        weight: the temperature, finite and at least 0. A number, or `(*batch,)`.

    Examples:
        >>> import torchvi as tv
        >>> scores = torch.tensor([3.0, 1.0, -1.0, -3.0])
        >>> problem = tv.problems.VI(lambda x: -scores, tv.sets.CappedSimplex(2), BinaryEntropy())
        >>> tv.solve(problem, torch.zeros(4)).x
        tensor([0.9526, 0.7311, 0.2689, 0.0474])
    """

    link = Sigmoid()

    def value(self, x: Tensor) -> Tensor:
        return _weighted(self.read("weight", x), _x_log_x(x) + _x_log_x(1 - x), (x < 0) | (x > 1))


def _x_log_x(x: Tensor) -> Tensor:
    """x log x, which is 0 at 0. Its gradient there, which would be −inf, is taken as 0."""
    return x * x.masked_fill(x <= 0, 1.0).log()


def _weighted(weight: Tensor, terms: Tensor, outside: Tensor) -> Tensor:
    return (weight * terms.sum(-1, keepdim=True)).masked_fill(
        outside.any(-1, keepdim=True), torch.inf
    )
