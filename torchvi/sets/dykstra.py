"""The projection onto an intersection, by Dykstra's method in its accelerated form.

It takes proximal gradient steps, with restarts, on the multipliers of all sets but the last.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.tensors import concrete
from torchvi._core.vectors import divide, dot, join, norm, positive_or, probe_vector
from torchvi.sets import search
from torchvi.sets.base import Set
from torchvi.sets.derivatives import with_derivative

_MAX_STEPS = 10_000
_PATIENCE = 2_000
_RETRY_PATIENCE = 100


class _Dual(NamedTuple):
    """The dual problem for one order of the sets. y holds the multipliers side by side."""

    sets: list[Set]
    x: Tensor

    def point(self, y: Tensor) -> Tensor:
        return self.sets[-1].project(self.x - y.unflatten(-1, (len(self.sets) - 1, -1)).mean(-2))

    def gaps(self, y: Tensor, point: Tensor) -> Tensor:
        pairs = zip(self.sets[:-1], y.chunk(len(self.sets) - 1, -1), strict=True)
        return join([point - member.project(point + part) for member, part in pairs])

    def differentiable_point(self, y: Tensor) -> Tensor:
        return self.point(search.differentiable(lambda y: self.gaps(y, self.point(y)), y))


def onto_intersection(sets: list[Set], x: Tensor) -> Tensor:
    """The point nearest to x in all of two or more convex sets."""
    ratio, dual = search.far_ratio(x.dtype), _Dual(sets, x)
    with torch.no_grad():
        y, point, gap, abs_error = _maximise(dual, _PATIENCE, norm(x))
        error = divide(gap, norm(x) + norm(point), gap.sign())
        far = ~(norm(x) - ratio * norm(point) <= 0)
    retries = concrete(x) and bool(far.any())
    if retries:
        point, abs_error = _in_best_order(dual, y, point, abs_error, far)
    else:
        point = dual.differentiable_point(y)
    if retries or not concrete(x):  # For a huge x, measure the error against the set.
        with torch.no_grad():
            error = torch.where(
                far, divide(abs_error, norm(point) + ratio * _extent(sets, x)), error
            )
    unusable = search.report_unfinished(
        error,
        "Intersection",
        "Check that the sets overlap, and do not merely touch. If x is far larger than the set, "
        "scale it down or use float64.",
    )
    return torch.where(unusable, torch.nan, point)


def _maximise(dual: _Dual, patience: int, scale: Tensor | None) -> tuple[Tensor, ...]:
    """The multipliers, their point, the norm of its gaps, and that plus the multipliers' rounding.

    The search ends when the gaps are negligible beside `scale`, or else beside the multipliers.
    """

    def step(state: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
        ahead, y, age = state
        point = dual.point(ahead)
        gap = dual.gaps(ahead, point)
        move = ahead + gap - y
        age = torch.where(dot(gap, move) < 0, 0.0, age + 1)
        size = norm(point) + (norm(ahead) if scale is None else scale)
        error = divide(norm(gap), size, norm(gap).sign())
        return (y + move + age / (age + 3) * move, y + move, age), ahead, error

    y = join([torch.zeros_like(dual.x)] * (len(dual.sets) - 1))
    start: tuple[Tensor, ...] = (y, y, norm(y))
    _, y, error = search.iterate(step, start, _MAX_STEPS, patience)
    y = y.expand(*error.shape[:-1], -1)
    point = dual.point(y)
    gap = norm(dual.gaps(y, point))
    return y, point, gap, gap + torch.finfo(y.dtype).eps * norm(y)


def _in_best_order(
    first: _Dual, y: Tensor, point: Tensor, abs_error: Tensor, far: Tensor
) -> tuple[Tensor, Tensor]:
    """The point and its absolute error, after trying each set as the last for the `far` samples.

    The last set has no multiplier, so the huge entries that it absorbs round nothing else.
    """
    sets, x = first
    tries, best = [(sets, y)], torch.zeros_like(far, dtype=torch.long)
    with torch.no_grad():
        for i in reversed(range(len(sets))):
            far = far & ~(abs_error < search.acceptable(x.dtype) * norm(point).nan_to_num(0, 0))
            if not (far & (abs_error != 0)).any():
                break
            order = [*sets[:i], *sets[i + 1 :], sets[i]]
            y, other, _, error = _maximise(_Dual(order, x), _RETRY_PATIENCE, None)
            better = far & error.isfinite() & ~(error >= abs_error)
            point, abs_error = (
                torch.where(better, other, point),
                torch.where(better, error, abs_error),
            )
            best = best.masked_fill(better, len(tries))
            tries.append((order, y))
        point = sets[-1].project(point)
    result = point
    for i, (order, y) in enumerate(tries):
        if (chosen := best == i).any():  # The other samples start at their answer.
            dual = _Dual(order, torch.where(chosen, x, point))
            result = torch.where(chosen, dual.differentiable_point(y.where(chosen, 0.0)), result)
    return with_derivative(point, result), abs_error


def _extent(sets: list[Set], x: Tensor) -> Tensor:
    """Estimate the size of the smallest set, by projecting two points of the norm of x."""
    length = norm(x).clamp(max=torch.finfo(x.dtype).max ** 0.4)
    probe = length * probe_vector(x.shape[-1], x)
    sizes = [norm(member.project(probe)) + norm(member.project(-probe)) for member in sets]
    return positive_or(join(sizes).amin(-1, keepdim=True), length)
