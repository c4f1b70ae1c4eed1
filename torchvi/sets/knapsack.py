"""A box cut by a hyperplane: the continuous quadratic knapsack."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.tensors import Array, Value, require
from torchvi._core.vectors import dot
from torchvi.sets.base import Set
from torchvi.sets.halfspace import Hyperplane, step_across
from torchvi.sets.search import with_slope
from torchvi.sets.simple import Box


class BoxHyperplane(Set):
    """The set {x : lower ≤ x ≤ upper, ⟨normal, x⟩ = offset}. Bounds are as for `Box`.

    >>> BoxHyperplane(0, 1, [1.0, -1.0], 0.5)(torch.tensor([2.0, 2.0]))
    tensor([1.0000, 0.5000])
    """

    def __init__(
        self, lower: Value | None, upper: Value | None, normal: Array, offset: Value
    ) -> None:
        super().__init__()
        self.box, self.plane = Box(lower, upper), Hyperplane(normal, offset)
        self.box._require_size(self.size, "The box of lower and upper", "normal")
        batch_shape(self)
        low, high, a, b = self._read(self.plane.normal.detach())
        for side, ends in ((1, torch.where(a > 0, high, low)), (-1, torch.where(a > 0, low, high))):
            terms = torch.where(a == 0, 0.0, a * ends)
            slack = max(torch.finfo(a.dtype).eps, 1e-6) * terms.abs().sum(-1, keepdim=True)
            require(
                ~(side * (b - terms.sum(-1, keepdim=True)) > slack),
                "BoxHyperplane is empty: offset must lie between the least and the greatest "
                "⟨normal, x⟩ in the box.",
            )

    @property
    def size(self) -> int:
        return self.plane.normal.shape[-1]

    def project(self, x: Tensor) -> Tensor:
        return onto_knapsack(x, *self._read(x))

    def pinned(self, x: Tensor, pull: Tensor, slack: Tensor) -> Tensor:
        return self.box.pinned(x, pull, slack)

    def _read(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        box, plane = self.box.read, self.plane.read
        return box("lower", x), box("upper", x), plane("normal", x), plane("offset", x)


class CappedSimplex(Set):
    """The set {x : 0 ≤ x ≤ 1, Σx = total}, a soft choice of `total` entries.

    A score of −inf is masked: it gets 0.

    >>> CappedSimplex(2)(torch.tensor([5.0, 1.0, 0.5, -1.0]))
    tensor([1.0000, 0.7500, 0.2500, 0.0000])
    """

    total: Tensor | float

    def __init__(self, total: Value) -> None:
        super().__init__()
        self.hold("total", total, dims=0)
        self._require_at_least("total", 0)

    def _require_size(self, size: int, name: str, other: str) -> None:
        require(
            ~(self.total > size) if isinstance(self.total, Tensor) else self.total <= size,
            f"{name} is empty: {other} has {size} entries, each at most 1, so total must be at "
            f"most {size}.",
        )

    def project(self, x: Tensor) -> Tensor:
        if x.shape[-1] == 0:
            return x
        ones = x.new_ones(x.shape[-1])
        return onto_knapsack(x, x.new_zeros(1), ones, ones, self.read("total", x))

    def pinned(self, x: Tensor, pull: Tensor, slack: Tensor) -> Tensor:
        return torch.where(pull > 0, x, 1 - x) <= slack


def onto_knapsack(
    x: Tensor, lower: Tensor, upper: Tensor, normal: Tensor, offset: Tensor
) -> Tensor:
    """clamp(x − t · normal), for the t that meets the hyperplane."""
    t, low, high = _last_kink(*(v.detach() for v in (x, lower, upper, normal, offset)))
    # Up to the next kink the same entries are free, and they move as onto a hyperplane.
    free = ~(low | high)
    point = torch.where(low, lower, torch.where(high, upper, x - t * normal))
    point = point - step_across(normal * free, dot(normal, point) - offset)
    return with_slope(point.clamp(lower, upper), point)


def _last_kink(
    x: Tensor, lower: Tensor, upper: Tensor, normal: Tensor, offset: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The last kink t before the hyperplane, and the entries at each bound just after it."""
    to_lower, to_upper = (x - lower) / normal, (x - upper) / normal
    kinks = torch.cat(torch.broadcast_tensors(to_lower, to_upper), -1)
    kinks = kinks.nan_to_num(torch.inf, torch.inf, -torch.inf).sort(-1).values
    t = torch.full_like(kinks[..., :1] + offset, -torch.inf)
    kinks, last = kinks.expand(*t.shape[:-1], -1), kinks.shape[-1] - 1
    passed = torch.zeros_like(t, dtype=torch.long)
    for power in reversed(range((last + 1).bit_length())):
        trial = kinks.gather(-1, (passed + 2**power - 1).clamp(max=last))
        level = dot(normal, (x - trial * normal).clamp(lower, upper))
        before = torch.where(trial.isfinite(), level >= offset, trial < 0)
        t, passed = torch.where(before, trial, t), passed + before * 2**power
    rising, falling = normal < 0, normal > 0
    low = torch.where(falling, to_lower <= t, torch.where(rising, to_lower > t, x < lower))
    high = torch.where(rising, to_upper <= t, torch.where(falling, to_upper > t, x > upper))
    return t.nan_to_num(0, 0, 0), low & (lower != -torch.inf), high & (upper != torch.inf)
