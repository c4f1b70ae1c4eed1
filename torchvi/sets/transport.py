"""Matrices with given row and column sums."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.devices import decompose
from torchvi._core.errors import name_samples, warn
from torchvi._core.tensors import Array, require
from torchvi._core.vectors import divide, dot, join, norm, positive_or, times
from torchvi.sets import search
from torchvi.sets.base import Set
from torchvi.sets.derivatives import needs_derivative, perturbation
from torchvi.sets.threshold import find_threshold

# Scores so many times the total mass below the others are taken for masks, until they are needed.
_MASKED = 1e4
# The base-2 logarithm of a ratio of scores that float64 can work with, at half its digits.
_WIDEST_GAP = 27


class TransportPolytope(Set):
    """The matrices {X ≥ 0 : X1 = row_sums, Xᵀ1 = column_sums}.

    With sums of 1 they are the doubly stochastic matrices. A score of −inf is masked: it gets 0.
    The projection takes Newton steps in float64, each of which costs (rows + columns)³.

    Args:
        row_sums: `(*batch, rows)`, at least 0.
        column_sums: `(*batch, columns)`, at least 0, with the same total.

    Examples:
        >>> TransportPolytope([1.0, 1.0], [1.0, 1.0])(torch.tensor([[1.0, 0.0], [0.0, 0.0]]))
        tensor([[0.7500, 0.2500],
                [0.2500, 0.7500]])
    """

    dims = 2
    row_sums: Tensor
    column_sums: Tensor

    def __init__(self, row_sums: Array, column_sums: Array) -> None:
        super().__init__()
        for name, sums in (("row_sums", row_sums), ("column_sums", column_sums)):
            self.hold(name, sums, dims=1)
            if not self._vector_sizes().get(name):
                raise ValueError(f"{name} must be a vector, with one sum each, but got {sums}.")
            self._require_at_least(name, 0)
        batch_shape(self)
        supply, demand = (
            search.in_float64(sums).sum(-1) for sums in (self.row_sums, self.column_sums)
        )
        coarsest = max(torch.finfo(sums.dtype).eps for sums in (self.row_sums, self.column_sums))
        require(
            ~((supply - demand).abs() > max(coarsest, 1e-5) * supply),
            "TransportPolytope is empty: row_sums and column_sums must have the same total. "
            "Divide each by its own.",
        )

    @property
    def size(self) -> int:
        return self.column_sums.shape[-1]

    def project(self, x: Tensor) -> Tensor:
        rows, columns = self.read("row_sums", x), self.read("column_sums", x)
        if x.shape[-2] != rows.shape[-1]:
            raise ValueError(
                f"x has {x.shape[-2]} rows, but row_sums has size {rows.shape[-1]}. "
                "The matrix is the last two dimensions, and the batch comes before it."
            )
        point, support = transport_plan(*search.aligned((x, 2), (rows, 1), (columns, 1)))
        if not needs_derivative(x, rows, columns):
            return point
        # Near x, the projection is the one onto the matrices with these sums and this support.
        moved = support * perturbation(x)
        hessian = search.in_float64(_dual_hessian(support))
        inverse = decompose(torch.linalg.pinv, hessian, hermitian=True).to(x)
        duals = times(inverse, _sums(moved) - perturbation(join([rows, columns])))
        return point + (moved - support * _spread(duals, x.shape[-2]))


def _sums(plan: Tensor) -> Tensor:
    return torch.cat([plan.sum(-1), plan.sum(-2)], -1)


def _spread(duals: Tensor, m: int) -> Tensor:
    """uᵢ + vⱼ, from the dual variables of the m rows followed by those of the columns."""
    return duals[..., :m, None] + duals[..., None, m:]


def _dual_hessian(support: Tensor) -> Tensor:
    top = torch.cat([support.sum(-1).diag_embed(), support], -1)
    return torch.cat([top, torch.cat([support.mT, support.sum(-2).diag_embed()], -1)], -2)


def _empty_results(x: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    shape = torch.broadcast_shapes(x.shape, rows.unsqueeze(-1).shape, columns.unsqueeze(-2).shape)
    return x.new_empty(shape), x.new_empty(shape)


def _with_narrowed_gaps(x: Tensor, mass: Tensor, dtype: torch.dtype) -> Tensor:
    """The scores, with those above each very wide gap in magnitude scaled down together.

    The large scores then still decide first, and float64 keeps the digits of the small ones. A gap
    counts only if the precision of `dtype` leaves the large scores no detail at the small scale.
    """
    floor = positive_or(mass, 1.0)
    sizes = x.flatten(-2).nan_to_num(0, 0, 0).abs().maximum(floor)
    if not (sizes > 2**_WIDEST_GAP * floor).any():
        return x
    powers, order = sizes.log2().sort()
    gaps = powers.diff(prepend=floor.log2().expand_as(powers[..., :1]))
    wide = gaps.exp2() * torch.finfo(dtype).eps > 1
    cuts = torch.where(wide, (gaps - _WIDEST_GAP).floor().relu(), 0.0).cumsum(-1)
    return x * (-cuts).exp2().scatter(-1, order, (-cuts).exp2()).unflatten(-1, x.shape[-2:])


def _mass_factor(sizes: Tensor, cutoff: Tensor, mass: Tensor) -> Tensor:
    """The factor by which the set must grow to be near the scores that are not masked."""
    largest = torch.where(sizes <= cutoff, sizes, 0.0).amax(-1, keepdim=True)
    return divide(largest, mass).clamp(min=1)


@search.as_operation(_empty_results)
def transport_plan(x: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The projection max(x − uᵢ − vⱼ, 0) and its support, by damped Newton steps on u and v."""
    dtype, (m, n) = x.dtype, x.shape[-2:]
    x, rows, columns = x.double(), rows.double(), columns.double()
    mass = rows.sum(-1, keepdim=True)
    columns = columns * divide(mass, columns.sum(-1, keepdim=True))
    wanted, x = join([rows, columns]), _with_narrowed_gaps(x, mass, dtype)
    # Steps act on x − uᵢ − vⱼ itself, so large dual variables add no rounding error to the plan.
    x = x - find_threshold(x, rows.unsqueeze(-1)).nan_to_num(torch.nan, 0, 0)
    x = x - find_threshold(x.mT, columns.unsqueeze(-1)).mT
    # For a distant x this is nearly a linear program, on which Newton's method is slow. So start
    # with larger sums, whose set is near x, and shrink them by continuation.
    sizes, cutoff = x.nan_to_num(0, 0, 0).abs().flatten(-2), _MASKED * mass
    mass_factor = _mass_factor(sizes, cutoff, mass)
    trust_radius, distance = mass_factor * mass / (m + n), torch.zeros_like(mass_factor)
    eye = torch.eye(m + n, dtype=x.dtype, device=x.device)
    for _ in range(200 + 20 * (m + n)):
        if (needs_masked := distance > 100 * cutoff).any():
            following = torch.where(sizes > cutoff, sizes, torch.inf).amin(-1, keepdim=True)
            cutoff = torch.where(needs_masked, _MASKED * following, cutoff)
            needs_masked &= following.isfinite()
            mass_factor = torch.where(needs_masked, _mass_factor(sizes, cutoff, mass), mass_factor)
            trust_radius = torch.where(needs_masked, mass_factor * mass / (m + n), trust_radius)
        plan = x.relu()
        sums = _sums(plan)
        near = norm(sums - mass_factor * wanted) < mass_factor * mass / (m + n) / 10
        mass_factor = torch.where(near, (mass_factor / 8).clamp(min=1), mass_factor)
        excess = sums - mass_factor * wanted
        running = norm(excess) > search.rounding(dtype) * mass_factor * mass
        if not running.any():
            break
        damping = divide(norm(excess), trust_radius).nan_to_num(1).clamp(1e-12, 1e12)
        system = _dual_hessian(plan.sign().nan_to_num(0)) + damping.unsqueeze(-1) * eye
        # Not LU: for a batch of large matrices, MKL's can hang after torch.set_num_threads.
        factor, failed = torch.linalg.cholesky_ex(system)
        step = torch.cholesky_solve(excess.unsqueeze(-1), factor).squeeze(-1)
        step = torch.where(failed.unsqueeze(-1) > 0, torch.nan, step)
        trial = x - _spread(step, m)
        # The dual objective falls by ⟨excess, step⟩ − bend, in a form in which nothing cancels.
        remainder = (trial.relu() - plan) ** 2 / 2 + plan * (-trial).relu().nan_to_num(posinf=0)
        ratio = remainder.sum((-2, -1)).unsqueeze(-1) / dot(excess, step)
        accepted = running & (ratio < 0.95)
        x = torch.where(accepted.unsqueeze(-1), trial, x)
        distance = distance + torch.where(accepted, step.abs().amax(-1, keepdim=True), 0.0)
        growth = torch.where(ratio < 0.55, 2.0, torch.where(ratio < 0.95, 1.0, 0.25))
        trust_radius = trust_radius * growth
    excess = _sums(plan) - wanted
    unusable = search.report_unfinished(
        (norm(excess) / mass.clamp(min=torch.finfo(dtype).tiny)).to(dtype),
        "TransportPolytope",
        "Check that the entries which are not -inf can carry the sums.",
    )
    if (inexact := ~unusable & (torch.finfo(x.dtype).eps * distance > 1e-2 * mass)).any():
        warn(
            "The projection onto the TransportPolytope may be inexact for "
            f"{name_samples(inexact.squeeze(-1))}: it needs scores so large that they round the "
            "small ones away. Scale the scores down, or mask with -inf."
        )
    support = plan > 4 * norm(excess).unsqueeze(-1) + 1e-14 * mass.unsqueeze(-1)
    plan = torch.where(unusable.unsqueeze(-1), torch.nan, plan)
    return plan.to(dtype).contiguous(), support.to(dtype).contiguous()
