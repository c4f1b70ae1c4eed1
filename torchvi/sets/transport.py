"""Matrices with given row and column sums."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.tensors import Array, require
from torchvi._core.vectors import divide, dot, join, norm, times
from torchvi.sets import search
from torchvi.sets.base import Set
from torchvi.sets.threshold import find_threshold


class TransportPolytope(Set):
    """The matrices {X ≥ 0 : X1 = row_sums, Xᵀ1 = column_sums}.

    With sums of 1 they are the doubly stochastic matrices. A score of −inf is masked: it gets 0.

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
        supply, demand = (sums.double().sum(-1) for sums in (self.row_sums, self.column_sums))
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
        if not search.needs_slope(x, rows, columns):
            return point
        # Near x, the projection is the one onto the matrices with these sums and this support.
        moved = support * x.nan_to_num(0, 0, 0)
        inverse = torch.linalg.pinv(_curvature(support).double(), hermitian=True).to(x.dtype)
        prices = times(inverse, _sums(moved) - join([rows, columns]))
        return search.with_slope(point, moved - support * _spread(prices, x.shape[-2]))


def _sums(plan: Tensor) -> Tensor:
    return torch.cat([plan.sum(-1), plan.sum(-2)], -1)


def _spread(prices: Tensor, m: int) -> Tensor:
    """uᵢ + vⱼ, from the prices of the m rows followed by those of the columns."""
    return prices[..., :m, None] + prices[..., None, m:]


def _curvature(support: Tensor) -> Tensor:
    top = torch.cat([support.sum(-1).diag_embed(), support], -1)
    return torch.cat([top, torch.cat([support.mT, support.sum(-2).diag_embed()], -1)], -2)


def _empty_results(x: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    shape = torch.broadcast_shapes(x.shape, rows.unsqueeze(-1).shape, columns.unsqueeze(-2).shape)
    return x.new_empty(shape), x.new_empty(shape)


@search.as_operation(_empty_results)
def transport_plan(x: Tensor, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The projection max(x − uᵢ − vⱼ, 0) and its support, by damped Newton steps on u and v."""
    dtype, (m, n) = x.dtype, x.shape[-2:]
    x, rows, columns = x.double(), rows.double(), columns.double()
    mass = rows.sum(-1, keepdim=True)
    columns = columns * divide(mass, columns.sum(-1, keepdim=True))
    wanted = join([rows, columns])
    # Steps act on x − uᵢ − vⱼ itself, so large prices cost the plan no digits.
    x = x - find_threshold(x, rows.unsqueeze(-1)).nan_to_num(torch.nan, 0, 0)
    x = x - find_threshold(x.mT, columns.unsqueeze(-1)).mT
    # Far from the set, this is nearly a linear program. A much larger set is near: start there.
    spread = x.nan_to_num(0, 0, 0).abs().amax((-2, -1)).unsqueeze(-1)
    boost = divide(spread, mass).clamp(min=1)
    reach = boost * mass / (m + n)
    eye = torch.eye(m + n, dtype=x.dtype, device=x.device)
    for _ in range(200 + 20 * (m + n)):
        plan = x.relu()
        sums = _sums(plan)
        near = norm(sums - boost * wanted) < boost * mass / (m + n) / 10
        boost = torch.where(near, (boost / 8).clamp(min=1), boost)
        excess = sums - boost * wanted
        running = norm(excess) > search.rounding(dtype) * boost * mass
        if not running.any():
            break
        damping = divide(norm(excess), reach).nan_to_num(1).clamp(1e-12, 1e12)
        system = _curvature(plan.sign().nan_to_num(0)) + damping.unsqueeze(-1) * eye
        # Not LU: for a batch of large matrices, MKL's can hang after torch.set_num_threads.
        factor, failed = torch.linalg.cholesky_ex(system)
        step = torch.cholesky_solve(excess.unsqueeze(-1), factor).squeeze(-1)
        step = torch.where(failed.unsqueeze(-1) > 0, torch.nan, step)
        trial = x - _spread(step, m)
        # The dual objective falls by ⟨excess, step⟩ − bend, in a form in which nothing cancels.
        bend = (trial.relu() - plan) ** 2 / 2 + plan * (-trial).relu().nan_to_num(posinf=0)
        ratio = bend.sum((-2, -1)).unsqueeze(-1) / dot(excess, step)
        x = torch.where((running & (ratio < 0.95)).unsqueeze(-1), trial, x)
        reach = reach * torch.where(ratio < 0.55, 2.0, torch.where(ratio < 0.95, 1.0, 0.25))
    excess = _sums(plan) - wanted
    lost = search.report_unfinished(
        (norm(excess) / mass.clamp(min=torch.finfo(dtype).tiny)).to(dtype),
        "TransportPolytope",
        "Check that the entries which are not -inf can carry the sums.",
    )
    support = plan > 4 * norm(excess).unsqueeze(-1) + 1e-14 * mass.unsqueeze(-1)
    plan = torch.where(lost.unsqueeze(-1), torch.nan, plan)
    return plan.to(dtype).contiguous(), support.to(dtype).contiguous()
