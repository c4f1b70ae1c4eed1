"""The part of the LASSO that makes x sparse."""

import torch
from torch import Tensor

from torchvi._core.tensors import Array, Value
from torchvi._core.vectors import divide, dot
from torchvi.penalties.base import Penalty
from torchvi.penalties.entrywise import soft_threshold
from torchvi.sets.base import Set
from torchvi.sets.groups import Groups, Pairs
from torchvi.sets.knapsack import onto_knapsack
from torchvi.sets.simplex import onto_l1_ball


class Regulariser(Penalty):
    """penalty · Ω(x), or the constraint Ω(x) ≤ radius, or with neither just Ω(x).

    Ω(x) = Σ weightsᵢ ‖xᵢ‖ has a term for each entry, or for each group. A term of infinite weight
    is held at zero, and so is x ≥ 0 if `positive`. Neither constraint adds to `value`.
    """

    # Its only box is x ≥ 0, which its proximal map keeps already.
    separable = True
    penalty: Tensor | float | None
    radius: Tensor | float | None
    weights: Tensor | float | None

    def __init__(
        self,
        unknowns: int,
        penalty: Value | None,
        radius: Value | None,
        weights: Value | None,
        positive: bool,
        groups: Array | None,
    ) -> None:
        super().__init__()
        if not isinstance(positive, bool):
            raise TypeError(
                f"positive must be True or False, but got {type(positive).__name__}. It holds for "
                "every entry. To bound only some, use tv.qp."
            )
        self.unknowns, self.positive = unknowns, positive
        self.groups = None if groups is None else Groups(groups, name="groups")
        if self.groups is not None and self.groups.size != unknowns:
            raise ValueError(
                f"groups adds up to {self.groups.size}, but A has {unknowns} columns. List the "
                "size of each group of consecutive columns, and not a label for each column."
            )
        self.hold("penalty", penalty, dims=0)
        self.hold("radius", radius, dims=0)
        self.hold("weights", weights, dims=1)
        count, term = (unknowns, "column") if self.groups is None else (self.groups.count, "group")
        if isinstance(self.weights, Tensor) and self.weights.shape[-1:] not in ((), (count,)):
            raise ValueError(
                f"weights has shape {tuple(self.weights.shape)}, but there are {count} {term}s. "
                f"Pass one for each, (*batch, {count}). For one a measurement, use row_weights."
            )

    def pair_entries(self) -> None:
        """Take each entry for a complex one, which is a group of two reals."""
        if self.positive:
            raise TypeError(
                "positive=True needs real unknowns, but A or y is complex. For a real x, stack the "
                "real and the imaginary parts of A, and likewise those of y."
            )
        groups = self.groups
        self.groups = (
            Pairs(self.unknowns) if groups is None else Groups(2 * groups.owner.bincount())
        )
        self.unknowns *= 2

    @property
    def size(self) -> int:
        return self.unknowns

    def sizes(self, x: Tensor) -> Tensor:
        """‖xᵢ‖ for each term."""
        return x.abs() if self.groups is None else self.groups.norm(x)

    def spread(self, values: Tensor) -> Tensor:
        """Each term's value at each of its entries."""
        return (
            values if self.groups is None or values.shape[-1] == 1 else self.groups.spread(values)
        )

    def finite_weights(self, like: Tensor) -> Tensor:
        """The weights, with 0 for the terms that are held at zero."""
        weights = self.read("weights", like)
        return weights.masked_fill(weights == torch.inf, 0.0)

    def norm(self, x: Tensor) -> Tensor:
        """Ω(x), `(*batch, 1)`."""
        sizes = self.sizes(x)
        if self.weights is None:
            return sizes.sum(-1, keepdim=True)
        return dot(self.finite_weights(x), sizes)

    def restrict(self, x: Tensor) -> Tensor:
        """The nearest point that has the right signs, and zeros for the infinite weights."""
        if self.weights is not None:
            x = torch.where(self.spread(self.read("weights", x)) == torch.inf, 0.0, x)
        return x.relu() if self.positive else x

    def value(self, x: Tensor) -> Tensor:
        return self.norm(x) if self.penalty is None else self.read("penalty", x) * self.norm(x)

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """The proximal map. The step may differ by entry, if it is the same throughout a group."""
        x, step = self.restrict(x), step if isinstance(step, Tensor) else x.new_full((1,), step)
        if self.groups is not None and step.shape[-1:] not in ((), (1,)):
            step = self.groups.max(step)
        if self.radius is not None:
            return self._onto_ball(x, step)
        threshold = step if self.penalty is None else step * self.read("penalty", x)
        if self.weights is not None:
            threshold = threshold * self.finite_weights(x)
        if self.groups is not None:
            sizes = self.groups.norm(x)
            share = divide((sizes - threshold).relu(), sizes, (threshold == 0).to(x.dtype))
            return x * self.groups.spread(share)
        if not torch.is_grad_enabled():
            return x - x.clamp(-threshold, threshold)
        # A free entry keeps its slope of 1 at zero too.
        return torch.where((threshold == 0) & (x == 0), x, soft_threshold(x, threshold))

    def _onto_ball(self, x: Tensor, step: Tensor) -> Tensor:
        radius, even = self.read("radius", x), self.weights is None and step.shape[-1] == 1
        if even and self.groups is None:
            return onto_l1_ball(x, radius)
        sizes = self.sizes(x)
        if even:
            shrunk = onto_l1_ball(sizes, radius)
        else:
            root, zero = step.sqrt(), x.new_zeros(1)
            normal = root if self.weights is None else root * self.finite_weights(x)
            sizes, normal = torch.broadcast_tensors(sizes, normal)
            shrunk = root * onto_knapsack(sizes / root, zero, zero + torch.inf, normal, radius)
        at_zero = 0.0 if self.weights is None else (self.read("weights", x) == 0).to(x.dtype)
        share = divide(shrunk, sizes, at_zero)
        return x * self.spread(torch.where(self.norm(x) <= radius, 1.0, share))


class NormBall(Set):
    """The constraint of a regulariser that has a radius, as a set."""

    def __init__(self, regulariser: Regulariser) -> None:
        super().__init__()
        self.regulariser = regulariser

    @property
    def size(self) -> int:
        return self.regulariser.size

    def project(self, x: Tensor) -> Tensor:
        return self.regulariser.prox(x)
