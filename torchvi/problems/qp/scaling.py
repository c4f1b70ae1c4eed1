"""Units for the variables and the constraints in which a program's matrices have entries near 1."""

import torch
from torch import Tensor

from torchvi._core.tensors import concrete
from torchvi._core.vectors import join
from torchvi.operators.dense import Dense
from torchvi.problems.qp.entries import Explicit, entrywise, largest, scaled, stacked

_PASSES = 20
# Entries this far below the largest of their row are taken for rounded zeros.
_NOISE = 1e-14


def balancing(diagonal: Tensor, C: Explicit) -> tuple[Tensor, Tensor]:
    """The diagonals of D and E that balance DPD and ECD.

    A semidefinite P is represented by the root of its `diagonal`, as one more row of C. The result
    is nearly the same whatever the units of the variables, the constraints and the objective.
    """
    root = diagonal.abs().sqrt()
    M = entrywise(stacked([C, Dense(root.unsqueeze(-2))]), torch.abs, root)
    e, d = _ruiz(M, *_geometric(M, root))
    return d, e[..., :-1]


def _geometric(M: Explicit, like: Tensor) -> tuple[Tensor, Tensor]:
    """Curtis and Reid's scaling: least squares on the logarithms of the nonzero entries."""
    rows, ones = _or_one(largest(M)[0]).reciprocal(), like.new_ones(M.shape[1])
    M = scaled(M, rows, ones)
    pattern = entrywise(M, lambda t: (t > _NOISE).to(t.dtype), like)
    logs = entrywise(M, lambda t: t.where(t > _NOISE, 1.0).log(), like)
    row_sum, row_count = logs.matvec(ones), -pattern.matvec(ones).clamp(min=1)
    each = torch.ones_like(row_sum)
    column_sum, column_count = logs.rmatvec(each), -pattern.rmatvec(each).clamp(min=1)
    u = torch.zeros_like(column_sum)
    for _ in range(_PASSES):
        v = (row_sum + pattern.matvec(u)) / row_count
        better = (column_sum + pattern.rmatvec(v)) / column_count
        moving = ((better - u).abs() > 0.1).any(-1, keepdim=True)
        if concrete(moving) and not moving.any():
            break
        u = better.where(moving, u)
    return rows * v.exp(), u.exp()


def _ruiz(M: Explicit, e: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
    """Ruiz's scaling, after which the largest entry of each row and column is near 1."""
    e = e / _or_one(largest(scaled(M, e, d))[0])
    for _ in range(_PASSES):
        peaks = _or_one(join(largest(scaled(M, e, d))))
        uneven = (peaks < 0.5).any(-1, keepdim=True)
        if concrete(uneven) and not uneven.any():
            break
        by_row, by_column = peaks.sqrt().where(uneven, 1.0).split(M.shape, -1)
        e, d = e / by_row, d / by_column
    return e, d


def _or_one(sizes: Tensor) -> Tensor:
    return sizes + (sizes == 0)
