"""The derivative of the projection onto a level set, from the face on which the result lies."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.devices import decompose
from torchvi._core.errors import name_samples, warn
from torchvi._core.tensors import concrete
from torchvi._core.vectors import divide, dot, norm, positive_or, probe_vector, times
from torchvi.sets import search
from torchvi.sets.level_search import MOST_CUTS, Map, NearestPoint, evaluated_on

# Directions in a row that must cross no kink before a face counts as known.
_MISSES = 3
# The ratio of ‖x‖ to ‖P(x)‖ from which the optimality conditions are rescaled.
_FAR = 100


class _ActiveCuts(NamedTuple):
    """Cuts whose normals span all subgradients at a point, along the first dimension."""

    cut_points: Tensor
    used: Tensor
    inverse: Tensor  # The pseudo-inverse of their unit normals, `(*batch, n, cuts)`.
    doubtful: Tensor


def with_gradient(
    c: Map, subgradient: Map, x: Tensor, found: NearestPoint, kinked: Tensor
) -> Tensor:
    """The point found, with its implicit derivative. Backward warns where that is in doubt."""
    with torch.no_grad():
        there = search.float64_device(x.device) if concrete(x) else x.device
        cuts = _find_active_cuts(evaluated_on(x.device, subgradient), x.to(there), found.to(there))
        cuts = _ActiveCuts(*(tensor.to(x.device) for tensor in cuts))
        weights = times(cuts.inverse.mT, x - found.point).movedim(-1, 0).unsqueeze(-1)

    def residuals(p: Tensor) -> tuple[Tensor, Tensor]:
        """How far x − p is from a sum of the cuts' normals, and the cuts from being tight."""
        # An idle cut stays out of autograd, since c need not have a derivative there.
        moved = torch.where(cuts.used, cuts.cut_points + (p - found.point), cuts.cut_points)
        subgradients = subgradient(moved)
        factor = torch.where(cuts.used, divide(1.0, norm(subgradients.detach())), 0.0)
        normals = factor * subgradients
        balance = p - x + (weights * normals).sum(0)
        # The multipliers move too. Only the second derivative of the result depends on that.
        moves = times(cuts.inverse.mT, balance).movedim(-1, 0).unsqueeze(-1)
        balance = balance - (moves * normals).sum(0)
        excess = factor * c(moved) + dot(normals, found.point - cuts.cut_points)
        across = dot(normals.detach().nan_to_num(0, 0, 0), balance)
        return balance - combined(across), combined(excess)

    def combined(lengths: Tensor) -> Tensor:
        """The shortest vector that has these lengths along the cuts' normals."""
        return times(cuts.inverse, lengths.squeeze(-1).movedim(0, -1))

    # Seen from far away, a curved boundary makes the first residual much steeper than the second.
    steepness: Tensor | float = 1.0
    if not concrete(x) or (norm(x) > _FAR * norm(found.point)).any():
        with torch.no_grad():
            along, pull_back = torch.func.vjp(lambda p: residuals(p)[0], found.point.detach())[:2]
            column = pull_back(probe_vector(x.shape[-1], x).expand_as(along))[0].detach()
            steepness = positive_or(column.abs().amax(-1, keepdim=True), 1.0).clamp(min=1)

    def condition(p: Tensor) -> Tensor:
        along, across = residuals(p)
        return along / steepness + across

    point = search.differentiable(condition, found.point)
    if concrete(x) and point.requires_grad:
        doubtful = cuts.doubtful | (kinked & (x.shape[-1] > MOST_CUTS))
        if doubtful.any():
            point.register_hook(lambda _: _report(doubtful))
    return point


def _report(doubtful: Tensor) -> None:
    warn(
        "The gradient of the projection onto the LevelSet may be wrong for "
        f"{name_samples(doubtful.squeeze(-1))}: the kinks of c at the result could not all be "
        f"found. In up to {MOST_CUTS} dimensions, try float64. Otherwise use a set made for c, "
        "such as L1Ball, or an Intersection of smooth sets."
    )


def _find_active_cuts(subgradient: Map, x: Tensor, found: NearestPoint) -> _ActiveCuts:
    """Look for kinks along directions that the normals so far leave free, until none is left.

    The search's own cuts will not do. They can be too few, nearly dependent, or taken where c has
    another curvature.
    """
    point, n = found.point, x.shape[-1]
    tight = found.weights > 0
    outside, normal = tight.any(0), _unit(subgradient(point))
    if not concrete(x):
        return _ActiveCuts(
            point[None], tight, (normal * outside)[..., None], torch.zeros_like(outside)
        )

    # Probes must reach past the rounding of the point, of its cuts, and of x in the bundle.
    distance = (
        search.acceptable(x.dtype) * norm(point)
        + 8 * search.rounding(x.dtype) * norm(found.cut_points.where(tight, 0.0)).amax(0)
        + search.acceptable(torch.float64) * norm(x)
    )
    # On a kink itself c has no second derivative, so even the first cut is taken beside it.
    cut_point, beside, crossed = _probe(subgradient, point, probe_vector(n, x), distance)
    cut_points, used = [cut_point.where(crossed, point)], [outside]
    normals = [beside.where(crossed, normal) * outside]
    basis = _unit(normals[0].double()).unsqueeze(-2)
    misses = torch.where(outside, 0, _MISSES)
    for count in range(1, 2 * (min(n, MOST_CUTS) + _MISSES)):
        if not (running := misses < _MISSES).any():
            break
        free = _unit(_free_part(basis, probe_vector(count + n, basis)[count:])).to(x.dtype)
        cut_point, normal, crossed = _probe(subgradient, point, free, distance)
        new = _free_part(basis, normal.double())
        crossed = crossed & running & (norm(new) > torch.finfo(x.dtype).eps ** 0.5)
        misses = torch.where(crossed, 0, misses + 1)
        if crossed.any():
            basis = torch.cat([basis, (_unit(new) * crossed).unsqueeze(-2)], -2)
            cut_points.append(cut_point.where(crossed, cut_points[0]))
            used.append(crossed)
            normals.append(normal * crossed)

    # Cuts of one smooth piece differ by about the root of rounding. More shows a missed kink.
    left_out = norm(_free_part(basis, _unit(subgradient(found.cut_points)).double()))
    missed = (tight & (left_out > torch.finfo(x.dtype).eps ** 0.3)).any(0)
    inverse = decompose(torch.linalg.pinv, torch.stack(normals, -2).double()).to(x.dtype)
    return _ActiveCuts(
        torch.stack(cut_points), torch.stack(used), inverse, missed | (misses < _MISSES)
    )


def _probe(
    subgradient: Map, point: Tensor, direction: Tensor, distance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The steeper side of `point` along ±`direction`, its normal, and whether a kink is between."""
    cut_points = torch.stack([point + t * distance * direction for t in (1, -1, 4, -4)])
    subgradients = subgradient(cut_points)
    ahead, behind, far_ahead, far_behind = dot(subgradients, direction)
    # Over four times the distance a smooth gradient turns four times as much, and a kink no more.
    crossed = far_ahead - far_behind < 2 * (ahead - behind)
    steeper = ahead > -behind
    return (
        cut_points[0].where(steeper, cut_points[1]),
        _unit(subgradients[0].where(steeper, subgradients[1])),
        crossed,
    )


def _free_part(basis: Tensor, v: Tensor) -> Tensor:
    """The part of v that is orthogonal to the orthonormal rows of `basis`."""
    return v - times(basis.mT, times(basis, v))


def _unit(v: Tensor) -> Tensor:
    return divide(v, norm(v)).nan_to_num(0, 0, 0)
