"""The point nearest to x where a convex function c is at most 0, from values and subgradients."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.tensors import concrete
from torchvi._core.vectors import divide, dot, norm, positive_or, probe_vector, square
from torchvi.sets import search
from torchvi.sets.bundle import Bundle
from torchvi.sets.halfspace import step_across

Map = Callable[[Tensor], Tensor]

_SMOOTH_STEPS = 5_000
_PATIENCE = 500
_MEMORY = 8
# The factor by which the multiplier may change in a step. Without a bound it can oscillate.
_MAX_RATIO = 1.5
_MOST_KINKS = 10
_CUTTING_STEPS = 1_000
MOST_CUTS = 128
_LIMITED_BUNDLE_ERROR = 1e-8
# The ratio of ‖x‖ to ‖P(x)‖ from which the rounding of x is too coarse for the result.
_FAR = 4


class NearestPoint(NamedTuple):
    """A projection with its active cuts: the point at which each was taken, and its multiplier.

    The cuts run along the first dimension. The error is infinite if the set proved empty.
    """

    point: Tensor
    error: Tensor
    cut_points: Tensor
    weights: Tensor

    def to(self, device: torch.device) -> "NearestPoint":
        return NearestPoint(*(tensor.to(device) for tensor in self))

    def padded(self, cuts: int) -> "NearestPoint":
        """The same with so many cuts, of which the added ones have no weight."""
        more = cuts - len(self.weights)
        copies = self.cut_points[:1].expand(more, *self.cut_points.shape[1:])
        weights = torch.cat([self.weights, self.weights.new_zeros(more, *self.weights.shape[1:])])
        return self._replace(cut_points=torch.cat([self.cut_points, copies]), weights=weights)


class _QuasiNewtonState(NamedTuple):
    point: Tensor
    multiplier: Tensor
    value: Tensor  # This and the normal are those of the point before.
    normal: Tensor
    moves: tuple[Tensor, ...]
    normal_changes: tuple[Tensor, ...]
    kinks: Tensor


def nearest(c: Map, subgradient: Map, x: Tensor) -> tuple[NearestPoint, Tensor]:
    """The projection, and which samples needed the cutting-plane method because c has kinks."""
    found, kinked = _search(c, subgradient, x)
    if not concrete(x):
        return found, kinked
    found = found._replace(point=_pull_inside(c, subgradient, x, found))
    far = norm(x) > search.far_ratio(x.dtype) * norm(found.point)
    if far.any():
        # On a flat face, the result depends on entries that are below the rounding of x.
        far = far & (kinked | ~_is_curved(subgradient, found.point))
        found, kinked = _with_cuts(c, subgradient, x, far, found), kinked | far
        found = found._replace(
            error=found.error.masked_fill(far & _is_below_rounding(c, x, found), torch.inf)
        )
    overflows = norm(x).isinf() & found.error.isnan()
    return found._replace(error=found.error.masked_fill(overflows, torch.inf)), kinked


def _search(c: Map, subgradient: Map, x: Tensor) -> tuple[NearestPoint, Tensor]:
    found, kinked = _sequential_quadratic(c, subgradient, x)
    return _with_cuts(c, subgradient, x, kinked, found) if concrete(x) else found, kinked


def _with_cuts(
    c: Map, subgradient: Map, x: Tensor, wanted: Tensor, found: NearestPoint
) -> NearestPoint:
    """`_collect_cuts`, on a device that has float64."""
    if not wanted.any():
        return found
    there = search.float64_device(x.device)
    c, subgradient = evaluated_on(x.device, c), evaluated_on(x.device, subgradient)
    return _collect_cuts(c, subgradient, x.to(there), wanted.to(there), found.to(there)).to(
        x.device
    )


def _is_curved(subgradient: Map, point: Tensor) -> Tensor:
    """Whether the normal turns near `point`, and does so without a kink."""
    move = 1e-2 * norm(point) * probe_vector(point.shape[-1], point)
    behind, middle, ahead = subgradient(torch.stack([point - move, point + move / 3, point + move]))
    return norm(middle - (behind + 2 * ahead) / 3) < norm(ahead - behind) / 8


def _is_below_rounding(c: Map, x: Tensor, found: NearestPoint) -> Tensor:
    """Whether the rounding of x in float64 exceeds 1% of the result.

    A cone maps many points to its tip. That is no fault, unless entries of x were rounded away.
    """
    least = 100 * search.rounding(torch.float64) * norm(x)
    rounded_away = ((x != 0) & (x.abs() < least)).any(-1, keepdim=True)
    return (norm(found.point) < least) & (rounded_away | (c(torch.zeros_like(x)) != 0))


def evaluated_on(device: torch.device, f: Map) -> Map:
    """f, whose data are on `device`, as a function of points that may be elsewhere."""
    return lambda point: f(point.to(device)).to(point.device)


def _pull_inside(c: Map, subgradient: Map, x: Tensor, found: NearestPoint) -> Tensor:
    """Search again from any result that the rounding of a distant x has left outside the set."""
    start, point, wanted = x, found.point, found.error <= search.acceptable(x.dtype)
    while True:  # A sample goes round again only if it got `_FAR` times shorter, which bounds this.
        wanted = wanted & (norm(start) > _FAR * norm(point))
        if wanted.any():
            wanted &= c(point) > search.rounding(x.dtype) * norm(point) * norm(subgradient(point))
        if not wanted.any():
            return point
        again, _ = _search(c, subgradient, point)
        wanted = wanted & (again.error <= search.acceptable(x.dtype))
        start, point = point, torch.where(wanted, again.point, point)


def _sequential_quadratic(c: Map, subgradient: Map, x: Tensor) -> tuple[NearestPoint, Tensor]:
    """Seek the projection by sequential quadratic steps, and say where kinks made them fail."""
    limits = torch.finfo(x.dtype)

    def step(state: _QuasiNewtonState) -> tuple[_QuasiNewtonState, Tensor, Tensor]:
        point, multiplier, last_value, last_normal, moves, normal_changes, kinks = state
        value, normal, gap = c(point), subgradient(point), x - point
        # The point is the projection exactly if it is also the projection onto its own cut.
        residual = norm(gap - step_across(normal, torch.relu(value + dot(normal, gap))))
        error = residual / (norm(x) + norm(point)).clamp(min=limits.tiny)
        error = torch.where((value > 0) & (normal == 0).all(-1, keepdim=True), torch.inf, error)
        if moves:
            normal_changes = (*normal_changes, normal - last_normal)[-_MEMORY:]
            # Halfway along a move, a smooth gradient has changed by half. At a kink it jumps.
            jump = norm(subgradient(point - moves[-1] / 2) - (normal - normal_changes[-1] / 2))
            kinks = kinks + (jump > norm(normal_changes[-1]) / 4 + limits.eps**0.5 * norm(normal))
            noise = _rounding_of_c(value - last_value, normal, moves[-1], normal_changes[-1])
            error = torch.where(residual < 4 * noise, 0.0, error)
        images = [s + multiplier * y for s, y in zip(moves, normal_changes, strict=True)]
        toward_x, along_normal = _quasi_newton(moves, images, torch.stack([gap, normal]))
        wanted = divide(torch.relu(value + dot(normal, toward_x)), dot(normal, along_normal))
        multiplier = (
            wanted.clamp(multiplier / _MAX_RATIO, multiplier * _MAX_RATIO) if moves else wanted
        )
        move = toward_x - multiplier * along_normal
        if moves:  # In place of a line search.
            longest = 2 * norm(torch.stack(moves)).amax(0)
            move = move * divide(longest, norm(move)).clamp(max=1)
        ahead = point + move
        moves = (*moves, ahead - point)[-_MEMORY:]
        state = _QuasiNewtonState(ahead, multiplier, value, normal, moves, normal_changes, kinks)
        return state, point, torch.where(kinks >= _MOST_KINKS, torch.nan, error)

    zero = torch.zeros_like(x[..., :1])
    start = _QuasiNewtonState(x, zero, zero, x, (), (), zero)
    last, point, error = search.iterate(step, start, _SMOOTH_STEPS, _PATIENCE)
    found = NearestPoint(point, error, point.unsqueeze(0), norm(x - point).unsqueeze(0))
    return found, (last.kinks >= _MOST_KINKS) & (error > search.acceptable(x.dtype))


def _rounding_of_c(rise: Tensor, normal: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """The rounding error in the boundary, estimated from a move that barely changed the normal.

    It is far above ε‖x‖ where the boundary of a large set passes near the origin.
    """
    short = (norm(change) > 0) & (norm(change) < search.acceptable(change.dtype) * norm(normal))
    return torch.where(short, divide((rise - dot(normal, move)).abs(), norm(normal)), 0.0)


def _quasi_newton(moves: Sequence[Tensor], images: Sequence[Tensor], v: Tensor) -> Tensor:
    """H⁻¹v for the L-BFGS model of a Hessian H ⪰ I that took `moves` to `images`."""
    pairs = [(s, y, divide(1.0, dot(s, y)).relu()) for s, y in zip(moves, images, strict=True)]
    alphas = []
    for s, y, inverse in pairs[::-1]:
        alphas.append(inverse * dot(s, v))
        v = v - alphas[-1] * y
    if pairs:
        v = v * positive_or(dot(moves[-1], images[-1]) / square(images[-1]), 1.0).clamp(max=1)
    for (s, y, inverse), alpha in zip(pairs, alphas[::-1], strict=True):
        v = v + (alpha - inverse * dot(y, v)) * s
    return v


def _collect_cuts(
    c: Map, subgradient: Map, x: Tensor, wanted: Tensor, others: NearestPoint
) -> NearestPoint:
    """Cut off each projection in turn, for the `wanted` samples, and keep every tight cut."""
    bundle, exceeds_bundle = Bundle(x, x), x.shape[-1] > MOST_CUTS
    for _ in range(_CUTTING_STEPS):
        point = bundle.point.to(x.dtype)
        value, normal = c(point), subgradient(point).double()
        excess = torch.where(value <= 0, 0.0, value / norm(normal))
        scale = norm(x) + norm(point)
        goal = search.rounding(x.dtype) * norm(point) + search.rounding(torch.float64) * norm(x)
        if exceeds_bundle:  # The cuts may never close. Accept three digits of the distance.
            goal = (1e-3 * norm(x - point)).minimum(_LIMITED_BUNDLE_ERROR * scale)
            goal = goal.maximum(search.acceptable(x.dtype) / 2 * scale)
        running = wanted & (excess > goal) & excess.isfinite() & ~bundle.empty
        if not running.any():
            break
        if exceeds_bundle and (full := bundle.used.sum(-1, keepdim=True) >= MOST_CUTS).any():
            bundle.merge(full & running, point)
        normal = divide(normal, norm(normal))
        # The rounding of c at a distant point could cut into the set, so such a cut is moved out.
        margin = (8 * search.rounding(x.dtype) * norm(point)).minimum(excess / 2)
        margin = margin * (norm(point) > _FAR * norm(others.point))
        unrounded = excess - margin + dot(normal, bundle.point - point)
        bundle.add(normal, torch.where(running, unrounded, 0.0), point)
    error = (((excess + bundle.drift() - goal).relu()) / scale).to(x.dtype)
    error = torch.where(bundle.empty & (error > search.acceptable(x.dtype)), torch.inf, error)
    weights = bundle.multipliers.to(x.dtype).movedim(-1, 0).unsqueeze(-1)
    found = NearestPoint(point, error, bundle.tags.movedim(-2, 0), weights)
    slots = max(len(weights), len(others.weights))
    pairs = zip(found.padded(slots), others.padded(slots), strict=True)
    return NearestPoint(*(torch.where(wanted, new, old) for new, old in pairs))
