"""The projection onto linear constraints by a dual active-set method, and its derivatives."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.devices import decompose
from torchvi._core.tensors import concrete
from torchvi._core.vectors import divide, join, norm, positive_or, times
from torchvi._kernels import serves
from torchvi.sets import search
from torchvi.sets.bundle import Bundle
from torchvi.sets.derivatives import needs_derivative, perturbation, with_derivative

# This stands in for an infinite entry of x. The constraints must cut it off.
_MASKED = 1e100
# A point counts as at least this share of the smallest nonzero entry of the data.
_LEAST_SIZE = 1e-4


class Projection(NamedTuple):
    """x − point = rowsᵀ · multipliers, where the `tight` rows are independent."""

    point: Tensor
    multipliers: Tensor
    tight: Tensor


def onto_inequalities(x: Tensor, rows: Tensor, b: Tensor) -> Tensor:
    """The nearest z with rows · z ≤ b, for rows of length 1 or 0."""
    found = Projection(*active_set(*search.aligned((x, 1), (rows, 2), (b, 1))))
    return with_derivatives(found, x, rows, b)


def by_kernel(x: Tensor, rows: Tensor, b: Tensor, equalities: int = 0) -> Projection | None:
    """The projection, or None unless the kernel finds all of it. The equalities come first."""
    if not serves(x, rows, b):
        return None
    from torchvi._kernels.qp.batch import solve_batch

    batch, p = torch.broadcast_shapes(x.shape[:-1], rows.shape[:-2], b.shape[:-1]), equalities
    b = b.expand(*b.shape[:-1], rows.shape[-2])
    solved = solve_batch(
        batch,
        x.shape[-1],
        diagonal=1.0,
        q=-_unmasked(x),
        A=rows[..., :p, :],
        b=b[..., :p],
        G=rows[..., p:, :],
        h=b[..., p:],
        dtype=x.dtype,
        rtol=search.acceptable(x.dtype),
        max_steps=2**31,
        keep=False,
    )
    found = solved.answers
    if (found.size < 0).any():
        return None
    point, multipliers, tight = (
        torch.from_numpy(t).view(*batch, t.shape[1]) for t in (found.x, found.y, solved.tight())
    )
    return _rounded(Projection(point, multipliers, tight), x)


def with_derivatives(found: Projection, x: Tensor, rows: Tensor, b: Tensor) -> Tensor:
    """The point, with the derivatives of the projection onto the plane of the tight rows."""
    if not needs_derivative(x, rows, b):
        return found.point
    count = min(rows.shape[-2:])
    if concrete(found.tight) and found.tight.numel():
        count = max(int(found.tight.sum(-1).max()), 1)
    point, multipliers, tight, change, rows, b = map(
        search.in_float64, (*found, perturbation(x), rows, b)
    )
    used, index = tight.topk(count)
    normals = rows.expand(*tight.shape, -1).take_along_dim(index.unsqueeze(-1), -2)
    normals = normals.where(used.unsqueeze(-1) > 0, 0.0)
    offsets = b.expand_as(tight).gather(-1, index).where(used > 0, 0.0)
    # x less a combination of the normals has the same projection, and no huge entries.
    pull = times(perturbation(normals).mT, multipliers.gather(-1, index))
    moved = point.nan_to_num(0, 0, 0) + change - pull
    Q, R = decompose(torch.linalg.qr, join([normals, (1 - used).diag_embed()]).mT)
    excess = (times(normals, moved) - offsets).unsqueeze(-1)
    step = Q[..., : x.shape[-1], :] @ torch.linalg.solve_triangular(R.mT, excess, upper=False)
    return with_derivative(found.point, (moved - step.squeeze(-1)).to(x.dtype).to(x.device))


def _empty_results(x: Tensor, rows: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    batch = torch.broadcast_shapes(x.shape[:-1], rows.shape[:-2], b.shape[:-1])
    m, n = rows.shape[-2:]
    return x.new_empty(*batch, n), x.new_zeros(*batch, m), x.new_zeros(*batch, m, dtype=torch.bool)


@search.as_operation(_empty_results)
def active_set(x: Tensor, rows: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of a `Projection`."""
    point, multipliers, tight = by_kernel(x, rows, b) or _by_tensors(x, rows, b)
    return point, multipliers, tight


def _by_tensors(x: Tensor, rows: Tensor, b: Tensor) -> Projection:
    """Violations are measured against the point, so that a huge x excuses none."""
    point, multipliers, _ = _empty_results(x, rows, b)
    bundle = Bundle(_unmasked(x).expand_as(point), multipliers[..., :1].long())
    rows, b = rows.double(), b.double().expand_as(multipliers)
    each = rows.expand(*multipliers.shape, -1)
    least = _LEAST_SIZE * positive_or(join([bundle.x, b]).abs(), torch.inf).amin(-1, keepdim=True)
    for _ in range(20 + 10 * sum(rows.shape[-2:])):
        excess, worst = (times(rows, bundle.point) - b).max(-1, keepdim=True)
        scale = norm(bundle.point) + least
        running = (excess > search.rounding(x.dtype) * scale) & ~bundle.empty
        if not running.any():
            break
        normal = each.take_along_dim(worst.unsqueeze(-1), -2).squeeze(-2)
        bundle.add(normal, excess.where(running, 0.0), worst, b.gather(-1, worst))
    error = excess.clamp(min=0) / scale + divide(bundle.drift(), norm(bundle.x) + scale)
    advice = "Check that some x has Ax ≤ b."
    lost = search.report_unfinished(error.to(x.dtype), "Polyhedron", advice)
    zeros, tags, used = multipliers.double(), bundle.tags.squeeze(-1), bundle.used & ~lost
    multipliers = zeros.scatter_add(-1, tags, bundle.multipliers.where(used, 0.0))
    tight = zeros.scatter_add(-1, tags, used.double()) > 0
    return _rounded(Projection(bundle.point.masked_fill(lost, torch.nan), multipliers, tight), x)


def _unmasked(x: Tensor) -> Tensor:
    return x.detach().double().nan_to_num(torch.nan, _MASKED, -_MASKED)


def _rounded(found: Projection, x: Tensor) -> Projection:
    """In the dtype of x, with NaN for the samples whose infinite entries were not cut off."""
    lost = x.isinf().any(-1, keepdim=True) & (norm(found.point) > _MASKED**0.5)
    point = found.point.masked_fill(lost, torch.nan).to(x.dtype).contiguous()
    return Projection(point, found.multipliers.to(x.dtype).nan_to_num(0.0), found.tight)
