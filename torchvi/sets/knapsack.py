"""A box cut by a hyperplane: the continuous quadratic knapsack."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.tensors import Array, Value, on_host, require
from torchvi._core.vectors import divide, dot, positive_or
from torchvi.sets.base import Set
from torchvi.sets.derivatives import needs_derivative, perturbation, with_derivative
from torchvi.sets.halfspace import Hyperplane, step_across
from torchvi.sets.simple import Box


class BoxHyperplane(Set):
    """The set {x : lower ≤ x ≤ upper, ⟨normal, x⟩ = offset}.

    Args:
        lower: a number, `(*batch, n)`, or None for no bound.
        upper: the same.
        normal: `(*batch, n)`.
        offset: a number, or `(*batch,)`.

    Examples:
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

    def pinned(self, x: Tensor, gradient: Tensor, slack: Tensor) -> Tensor:
        return self.box.pinned(x, gradient, slack)

    def _read(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        box, plane = self.box.read, self.plane.read
        return box("lower", x), box("upper", x), plane("normal", x), plane("offset", x)


class CappedSimplex(Set):
    """The set {x : 0 ≤ x ≤ 1, Σx = total}, a soft choice of `total` entries.

    A score of −inf is masked: it gets 0, unless the others cannot make up the total.

    Args:
        total: between 0 and n. A number, or `(*batch,)`.

    Examples:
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

    def pinned(self, x: Tensor, gradient: Tensor, slack: Tensor) -> Tensor:
        return torch.where(gradient > 0, x, 1 - x) <= slack


def onto_knapsack(
    x: Tensor, lower: Tensor, upper: Tensor, normal: Tensor, offset: Tensor
) -> Tensor:
    """clamp(x − t · normal), for the t that meets the hyperplane.

    Read t as a time and normalᵢ as a speed: entry i passes through zero at t = xᵢ / normalᵢ. Only
    differences of those times are formed, so huge entries of x add no rounding error.
    """
    given = x, lower, upper, normal, offset
    x, normal, _ = torch.broadcast_tensors(x, normal, (lower + upper + offset).detach())
    speed = _speeds(normal.detach())
    times = divide(x.detach(), speed).nan_to_num(torch.nan)
    low, high = _at_bounds(times, speed, *(v.detach() for v in (lower, upper, normal, offset)))
    low = torch.where(speed == 0, x < lower, low)
    high = torch.where(speed == 0, x > upper, high)
    free = normal * ~(low | high)

    # Take the t at which the free entry with the largest normal is zero. From there, the free
    # entries are projected onto the hyperplane.
    pivot = free.detach().abs().argmax(-1, keepdim=True)
    time = times.gather(-1, pivot)
    start = torch.where(speed.abs() < 1, x.detach() - time * speed, (times - time) * speed)
    if needs_derivative(*given):
        ratios = divide(normal, normal.gather(-1, pivot))
        line = perturbation(x) - x.gather(-1, pivot).nan_to_num(0) * ratios
        is_pivot = (torch.arange(x.shape[-1], device=x.device) == pivot) & (speed != 0)
        start = with_derivative(start, line.masked_fill(is_pivot, 0.0))
    nan_or_zero = 0 * x.clamp(lower, upper).detach()  # NaN for an unbounded, infinite entry.
    point = torch.where(low, lower, torch.where(high, upper, start)) + nan_or_zero
    point = point - step_across(free, dot(normal, point) - offset)
    return with_derivative(point.clamp(lower, upper), point)


def _speeds(normal: Tensor) -> Tensor:
    """The normal, scaled so that dividing by an entry that is not negligible cannot overflow."""
    sizes = normal.abs()
    negligible = sizes <= torch.finfo(sizes.dtype).eps * sizes.amax(-1, keepdim=True)
    least = sizes.masked_fill(negligible, torch.inf).amin(-1, keepdim=True)
    return normal / positive_or(least, 1.0)


def _at_bounds(
    times: Tensor, speed: Tensor, lower: Tensor, upper: Tensor, normal: Tensor, offset: Tensor
) -> tuple[Tensor, Tensor]:
    """The entries at each bound on the hyperplane, by bisection on the times when they meet one."""
    breakpoints, remainders, order = _sorted_breakpoints(times, -lower / speed, -upper / speed)
    count = breakpoints.shape[-1]
    passed = torch.zeros_like(order[..., :1])
    for power in reversed(range(count.bit_length())):
        index = (passed + 2**power - 1).clamp(max=count - 1)
        trial, remainder = breakpoints.gather(-1, index), remainders.gather(-1, index)
        level = dot(normal, ((times - trial - remainder) * speed).clamp(lower, upper))
        passed = passed + torch.where(trial.isfinite(), level >= offset, trial < 0) * 2**power
    ranked = torch.arange(count, device=times.device) < passed
    past_lower, past_upper = ranked.scatter(-1, order, ranked).chunk(2, -1)
    return past_lower == (speed > 0), past_upper != (speed > 0)


def _sorted_breakpoints(times: Tensor, to_lower: Tensor, to_upper: Tensor) -> tuple[Tensor, ...]:
    """times + to_lower and times + to_upper in order, their rounding errors, and that order.

    Without those errors (Knuth's two-sum), both breakpoints of a huge entry would be one number.
    """
    times, delays = torch.cat([times, times], -1), torch.cat([to_lower, to_upper], -1)
    breakpoints = times + delays
    taken = breakpoints - times
    remainders = ((times - (breakpoints - taken)) + (delays - taken)).nan_to_num(0, 0, 0)
    breakpoints = breakpoints.nan_to_num(torch.inf, torch.inf, -torch.inf)
    rounding = 16 * torch.finfo(breakpoints.dtype).eps * delays.abs()
    if on_host(breakpoints) and not (remainders.abs() > rounding).any():
        order = breakpoints.argsort(dim=-1)
    else:
        order = remainders.argsort(dim=-1)
        order = order.gather(-1, breakpoints.gather(-1, order).argsort(dim=-1, stable=True))
    return breakpoints.gather(-1, order), remainders.gather(-1, order), order
