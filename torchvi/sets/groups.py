"""Sets that split a vector into consecutive groups of unequal sizes."""

import torch
from torch import Tensor

from torchvi._core.complex import from_pairs, to_pairs
from torchvi._core.devices import indices_on
from torchvi._core.part import Part
from torchvi._core.tensors import Array, Value, as_tensor, on_host
from torchvi._core.vectors import divide
from torchvi.sets.base import Set
from torchvi.sets.derivatives import needs_derivative, with_derivative
from torchvi.sets.scaling import divisor, in_range
from torchvi.sets.simplex import onto_l1_ball
from torchvi.sets.threshold import michelot


class Groups(Part):
    """Consecutive groups of a vector's entries, and reductions over all of them at once."""

    owner: Tensor

    def __init__(self, sizes: Array, name: str = "sizes") -> None:
        super().__init__()
        counts = as_tensor(sizes, name)
        if counts.ndim != 1 or not len(counts) or counts.is_floating_point() or counts.min() < 1:
            raise ValueError(
                f"{name} must list the size of each group, as integers of at least 1, but got "
                f"{counts}. For g groups of k entries, pass [k] * g."
            )
        self.register_buffer("owner", torch.repeat_interleave(counts.long()))
        self.count, self.largest, self.size = len(counts), int(counts.max()), len(self.owner)

    def require_one_each(self, name: str, value: Tensor | float) -> None:
        """Raise unless `value` is one number, or has one for each group."""
        if isinstance(value, Tensor) and value.shape[-1:] not in ((), (1,), (self.count,)):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but sizes lists {self.count} groups. "
                f"Pass one number, or one for each group: (*batch, {self.count})."
            )

    def sum(self, x: Tensor) -> Tensor:
        """The sum of each group: `(*batch, n)` to `(*batch, groups)`."""
        return x.new_zeros(*x.shape[:-1], self.count).scatter_add(-1, self._owners(x), x)

    def max(self, x: Tensor) -> Tensor:
        """The largest entry of each group."""
        lowest = x.new_full((*x.shape[:-1], self.count), -torch.inf)
        return lowest.scatter_reduce(-1, self._owners(x), x, "amax")

    def norm(self, x: Tensor) -> Tensor:
        """The Euclidean norm of each group, free of overflow. Its derivatives at 0 are 0."""
        if on_host(x) and in_range(norms := self.sum(x * x).sqrt()):
            return norms
        largest = self.max(x.detach().abs())
        scaled = x / self.spread(divisor(largest))
        return largest * self.sum(scaled * scaled).clamp(min=0.5).sqrt()

    def spread(self, values: Tensor) -> Tensor:
        """Each group's value at each of its entries: `(*batch, groups)` to `(*batch, n)`."""
        return values.gather(-1, self._owners(values))

    def _owners(self, like: Tensor) -> Tensor:
        return indices_on(self.owner, like.device).expand(*like.shape[:-1], -1)

    def extra_repr(self) -> str:
        return f"count={self.count}, size={self.size}"


class Pairs(Groups):
    """Groups of two, as the entries of a complex vector are. They need no indexing."""

    def __init__(self, count: int) -> None:
        Part.__init__(self)
        self.register_buffer("owner", torch.arange(2 * count) // 2)
        self.count, self.largest, self.size = count, 2, 2 * count

    def sum(self, x: Tensor) -> Tensor:
        return torch.add(*x.unflatten(-1, (self.count, 2)).unbind(-1))

    def max(self, x: Tensor) -> Tensor:
        return torch.maximum(*x.unflatten(-1, (self.count, 2)).unbind(-1))

    def norm(self, x: Tensor) -> Tensor:
        return from_pairs(x).abs()

    def spread(self, values: Tensor) -> Tensor:
        return to_pairs(torch.complex(values, values))


class Simplices(Set):
    """A product of simplices: x ≥ 0, and the entries of group g sum to `totals[g]`.

    Args:
        sizes: how many consecutive entries each group has. All samples share them.
        totals: one number, or `(*batch, groups)`.

    Examples:
        >>> Simplices([2, 1], [1.0, 3.0])(torch.tensor([1.0, 0.5, 0.0]))
        tensor([0.7500, 0.2500, 3.0000])
    """

    totals: Tensor | float

    def __init__(self, sizes: Array, totals: Value = 1.0) -> None:
        super().__init__()
        self.groups = Groups(sizes)
        self.hold("totals", totals, dims=1)
        self.groups.require_one_each("totals", self.totals)
        self._require_at_least("totals", 0)

    @property
    def size(self) -> int:
        return self.groups.size

    def project(self, x: Tensor) -> Tensor:
        groups, totals = self.groups, self.read("totals", x)
        shifted = x - groups.spread(groups.max(x.detach()) + torch.zeros_like(totals))
        values, goal = shifted.detach(), totals.detach()

        def measure(threshold: Tensor) -> tuple[Tensor, Tensor]:
            above = (values - groups.spread(threshold)).relu_()
            return groups.sum(above) - goal, groups.sum(above.sign_())

        lowest = (-goal).expand(*values.shape[:-1], groups.count)
        threshold = michelot(measure, lowest, groups.largest)
        point = torch.relu(shifted - groups.spread(threshold))
        if not needs_derivative(x, totals):
            return point
        # One more Newton step leaves the value as it is, and gives the threshold's derivative.
        below = threshold.clamp(max=-torch.finfo(x.dtype).tiny)  # For a total of 0: the maxima.
        support = (values > groups.spread(below)).to(x.dtype)
        step = divide(groups.sum(point) - totals, groups.sum(support))
        return with_derivative(point, point - support * groups.spread(step))


class GroupBall(Set):
    """The ℓ1,2 ball {x : Σ_g ‖x_g‖ ≤ radius}, where x_g holds the entries of group g.

    Args:
        sizes: how many consecutive entries each group has. All samples share them.
        radius: at least 0. A number, or `(*batch,)`.

    Examples:
        >>> GroupBall([2, 1], 2.5)(torch.tensor([3.0, 4.0, 1.0]))
        tensor([1.5000, 2.0000, 0.0000])
    """

    def __init__(self, sizes: Array, radius: Value) -> None:
        super().__init__()
        self.groups = Groups(sizes)
        self.hold("radius", radius, dims=0)
        self._require_at_least("radius", 0)

    @property
    def size(self) -> int:
        return self.groups.size

    def project(self, x: Tensor) -> Tensor:
        radius, norms = self.read("radius", x), self.groups.norm(x)
        inside = norms.sum(-1, keepdim=True) < radius
        shrink = divide(onto_l1_ball(norms, radius), norms)
        return x * self.groups.spread(torch.where(inside, 1.0, shrink))
