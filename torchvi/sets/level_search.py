"""The point nearest to x where a convex function c is at most 0, from values and subgradients."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.tensors import concrete
from torchvi._core.vectors import divide, dot, norm, positive_or, square
from torchvi.sets import search
from torchvi.sets.bundle import Bundle
from torchvi.sets.halfspace import step_across

Map = Callable[[Tensor], Tensor]

_SMOOTH_STEPS = 5_000
_PATIENCE = 500
_MEMORY = 8
# The factor by which the multiplier may change in a step. A free one can oscillate for ever.
_TRUST = 1.5
_MOST_KINKS = 10
_CUTTING_STEPS = 1_000
MOST_CUTS = 128
_CROWDED_ERROR = 1e-8
# The ratio of ‖x‖ to ‖P(x)‖ from which the rounding of x is too coarse for the result.
_FAR = 4


class Found(NamedTuple):
    """A projection, with the cuts that hold it: where each was taken, and its multiplier.

    The cuts run along the first dimension. The error is infinite if the set proved empty.
    """

    point: Tensor
    error: Tensor
    places: Tensor
    weights: Tensor


class _Descent(NamedTuple):
    point: Tensor
    multiplier: Tensor
    value: Tensor  # This and the normal are those of the point before.
    normal: Tensor
    moves: tuple[Tensor, ...]
    turns: tuple[Tensor, ...]  # What each move did to the normal.
    kinks: Tensor


def nearest(c: Map, slope: Map, x: Tensor) -> tuple[Found, Tensor]:
    """The projection, and where it took the search for kinks."""
    found, kinked = _follow_curvature(c, slope, x)
    if concrete(x) and kinked.any():
        found = _collect_cuts(c, slope, x, kinked, found)
    return found, kinked


def pull_inside(c: Map, slope: Map, x: Tensor, found: Found) -> Tensor:
    """Search again from any result that the rounding of a distant x has left outside the set."""
    start, point, wanted = x, found.point, found.error <= search.acceptable(x.dtype)
    while True:  # A sample goes round again only if it got `_FAR` times shorter, which bounds this.
        wanted = wanted & (norm(start) > _FAR * norm(point))
        if wanted.any():
            wanted &= c(point) > search.rounding(x.dtype) * norm(point) * norm(slope(point))
        if not wanted.any():
            return point
        again, _ = nearest(c, slope, point)
        wanted = wanted & (again.error <= search.acceptable(x.dtype))
        start, point = point, torch.where(wanted, again.point, point)


def _follow_curvature(c: Map, slope: Map, x: Tensor) -> tuple[Found, Tensor]:
    """Seek the projection by sequential quadratic steps, and say where kinks defeated that."""
    limits = torch.finfo(x.dtype)

    def step(state: _Descent) -> tuple[_Descent, Tensor, Tensor]:
        point, multiplier, last_value, last_normal, moves, turns, kinks = state
        value, normal, gap = c(point), slope(point), x - point
        # The point is the projection exactly if it is also the projection onto its own cut.
        residual = norm(gap - step_across(normal, torch.relu(value + dot(normal, gap))))
        error = residual / (norm(x) + norm(point)).clamp(min=limits.tiny)
        error = torch.where((value > 0) & (normal == 0).all(-1, keepdim=True), torch.inf, error)
        if moves:
            turns = (*turns, normal - last_normal)[-_MEMORY:]
            # Halfway, a smooth slope has made half of its turn. At a kink it has made all or none.
            jump = norm(slope(point - moves[-1] / 2) - (normal - turns[-1] / 2))
            kinks = kinks + (jump > norm(turns[-1]) / 4 + limits.eps**0.5 * norm(normal))
            noise = _rounding_of_c(value - last_value, normal, moves[-1], turns[-1])
            error = torch.where(residual < 4 * noise, 0.0, error)
        bent = [move + multiplier * turn for move, turn in zip(moves, turns, strict=True)]
        pull, push = _quasi_newton(moves, bent, torch.stack([gap, normal]))
        wanted = divide(torch.relu(value + dot(normal, pull)), dot(normal, push))
        multiplier = wanted.clamp(multiplier / _TRUST, multiplier * _TRUST) if moves else wanted
        move = pull - multiplier * push
        if moves:  # In place of a line search.
            longest = 2 * norm(torch.stack(moves)).amax(0)
            move = move * divide(longest, norm(move)).clamp(max=1)
        ahead = point + move
        moves = (*moves, ahead - point)[-_MEMORY:]
        state = _Descent(ahead, multiplier, value, normal, moves, turns, kinks)
        return state, point, torch.where(kinks >= _MOST_KINKS, torch.nan, error)

    zero = torch.zeros_like(x[..., :1])
    start = _Descent(x, zero, zero, x, (), (), zero)
    last, point, error = search.settle(step, start, _SMOOTH_STEPS, _PATIENCE)
    found = Found(point, error, point.unsqueeze(0), norm(x - point).unsqueeze(0))
    return found, (last.kinks >= _MOST_KINKS) & (error > search.acceptable(x.dtype))


def _rounding_of_c(rise: Tensor, normal: Tensor, move: Tensor, turn: Tensor) -> Tensor:
    """The blur of the boundary that a move reveals, if it was so short as to barely turn.

    It is far above ε‖x‖ where the boundary of a large set passes near the origin.
    """
    short = (norm(turn) > 0) & (norm(turn) < search.acceptable(turn.dtype) * norm(normal))
    return torch.where(short, divide((rise - dot(normal, move)).abs(), norm(normal)), 0.0)


def _quasi_newton(moves: Sequence[Tensor], images: Sequence[Tensor], v: Tensor) -> Tensor:
    """H⁻¹v for the L-BFGS model of a Hessian H ⪰ I that took `moves` to `images`."""
    pairs = [(s, y, divide(1.0, dot(s, y)).relu()) for s, y in zip(moves, images, strict=True)]
    shares = []
    for s, y, inverse in pairs[::-1]:
        shares.append(inverse * dot(s, v))
        v = v - shares[-1] * y
    if pairs:
        v = v * positive_or(dot(moves[-1], images[-1]) / square(images[-1]), 1.0).clamp(max=1)
    for (s, y, inverse), share in zip(pairs, shares[::-1], strict=True):
        v = v + (share - inverse * dot(y, v)) * s
    return v


def _collect_cuts(c: Map, slope: Map, x: Tensor, wanted: Tensor, others: Found) -> Found:
    """Cut off each projection in turn, for the `wanted` samples, and keep every tight cut."""
    bundle, crowded = Bundle(x, x), x.shape[-1] > MOST_CUTS
    for _ in range(_CUTTING_STEPS):
        point = bundle.point.to(x.dtype)
        value, normal = c(point), slope(point).double()
        excess = torch.where(value <= 0, 0.0, value / norm(normal))
        scale = norm(x) + norm(point)
        goal = search.rounding(x.dtype) * norm(point) + search.rounding(torch.float64) * norm(x)
        if crowded:  # The last cut may never come. Be content with three digits of the distance.
            goal = (1e-3 * norm(x - point)).minimum(_CROWDED_ERROR * scale)
            goal = goal.maximum(search.acceptable(x.dtype) / 2 * scale)
        running = wanted & (excess > goal) & excess.isfinite() & ~bundle.empty
        if not running.any():
            break
        if crowded and (full := bundle.used.sum(-1, keepdim=True) >= MOST_CUTS).any():
            bundle.merge(full & running, point)
        normal = divide(normal, norm(normal))
        unrounded = excess + dot(normal, bundle.point - point)
        bundle.add(normal, torch.where(running, unrounded, 0.0), point)
    error = (((excess + bundle.drift() - goal).relu()) / scale).to(x.dtype)
    error = torch.where(bundle.empty & (error > search.acceptable(x.dtype)), torch.inf, error)
    weights = bundle.multipliers.to(x.dtype).movedim(-1, 0).unsqueeze(-1)
    kept = torch.cat([others.weights, torch.zeros_like(weights[1:])])
    found = (point, error, bundle.tags.movedim(-2, 0), weights)
    pairs = zip(found, others._replace(weights=kept), strict=True)
    return Found(*(torch.where(wanted, new, old) for new, old in pairs))
