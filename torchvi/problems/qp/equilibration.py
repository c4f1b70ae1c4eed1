"""Units for the variables and the constraints in which a program's matrices have entries near 1.

Least squares on the logarithms gives nearly the same result whatever the user's units. Ruiz's
method then brings the largest entry of each row and column near 1. A semidefinite P is represented
by the root of its diagonal, as one more row. The rows of a cone share one unit, so that it stays a
cone. `_kernels/conic/equilibration.py` does the same in the compiled method.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvi._core.tensors import concrete
from torchvi._core.vectors import join
from torchvi.operators.dense import Dense
from torchvi.problems.qp.cones import Cones
from torchvi.problems.qp.entries import Explicit, entrywise, largest, scaled, stacked

_PASSES = 20
# Entries this far below the largest of their row are taken for rounded zeros.
_NOISE = 1e-14


def equilibrate(diagonal: Tensor, C: Explicit, cones: Cones | None) -> tuple[Tensor, Tensor]:
    """The diagonals of D and E that equilibrate DPD and ECD, given the `diagonal` of P."""
    root = diagonal.abs().sqrt()
    M = entrywise(stacked([Dense(root.unsqueeze(-2)), C]), torch.abs, root)

    def pooled(v: Tensor, how: Callable[[Cones, Tensor], Tensor] = Cones.total) -> Tensor:
        return v if cones is None else cones.into(v, how(cones, cones.of(v)))

    def peaks(e: Tensor, d: Tensor) -> Tensor:
        by_row, by_column = largest(scaled(M, e, d))
        found = join([pooled(by_row, Cones.largest), by_column])
        return found + (found == 0)

    # Curtis and Reid, On the automatic scaling of matrices for Gaussian elimination, 1972.
    rows, ones, each = M.shape[0], root.new_ones(M.shape[1]), root.new_ones(M.shape[0])
    e = peaks(each, ones)[..., :rows].reciprocal()
    even = scaled(M, e, ones)
    pattern = entrywise(even, lambda t: (t > _NOISE).to(t.dtype), root)
    logs = entrywise(even, lambda t: t.where(t > _NOISE, 1.0).log(), root)
    row_sum, row_count = logs.matvec(ones), -pooled(pattern.matvec(ones)).clamp(min=1)
    column_sum, column_count = logs.rmatvec(each), -pattern.rmatvec(each).clamp(min=1)
    u = torch.zeros_like(column_sum)
    for _ in range(_PASSES):
        v = pooled(row_sum + pattern.matvec(u)) / row_count
        better = (column_sum + pattern.rmatvec(v)) / column_count
        moving = ((better - u).abs() > 0.1).any(-1, keepdim=True)
        if concrete(moving) and not moving.any():
            break
        u = better.where(moving, u)

    # Ruiz, A scaling algorithm to equilibrate both rows and columns norms in matrices, 2001.
    e, d = e * v.exp(), u.exp()
    e = e / peaks(e, d)[..., :rows]
    for _ in range(_PASSES):
        found = peaks(e, d)
        uneven = (found < 0.5).any(-1, keepdim=True)
        if concrete(uneven) and not uneven.any():
            break
        by_row, by_column = found.sqrt().where(uneven, 1.0).split(M.shape, -1)
        e, d = e / by_row, d / by_column
    return d, e[..., 1:]
