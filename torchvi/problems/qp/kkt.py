"""Direct solves with the optimality system of a quadratic program, in float64."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from torchvi._core.linalg.krylov import Linear
from torchvi._core.vectors import join, times
from torchvi.operators.sparse import Sparse
from torchvi.problems.base import Iterate
from torchvi.problems.qp.system import System

# Added to both diagonals, so that dependent rows and flat directions leave the matrix regular.
_REGULARISATION = 1e-10
# A stiffness that holds a variable still, or a compliance that releases a row.
RIGID = 1e80
# SuperLU keeps a diagonal pivot down to this share of its column. More pivoting means more fill.
_PIVOT = 1e-7
# After torch.set_num_threads, MKL hangs on a batch of matrices much larger than this.
_BATCHED_LU = 140

Solve = Callable[[Tensor, Tensor], Iterate]


class Active(NamedTuple):
    """Which variables rest on their lower and upper bounds, and which rows hold with equality."""

    lower: Tensor
    upper: Tensor
    rows: Tensor

    @property
    def fixed(self) -> Tensor:
        return self.lower | self.upper


def factor(
    system: System, ratio: Tensor, stiffness: Tensor, compliance: Tensor, refinements: int
) -> Solve:
    """Return (f, g) ↦ (x, y), where (P + stiffness) x − Cᵀy = f and Cx + compliance · y = g.

    Both additions are diagonal. `ratio` is the size of y over that of x. The factor is that of a
    regularised matrix, and each refinement is a proximal step toward the true system. So where that
    is singular, the answer is a solution near zero, or a long vector if there is none.
    """
    stiffness, compliance = (
        (stiffness / ratio).clamp(max=RIGID),
        (compliance * ratio).clamp(max=RIGID),
    )
    sizes, loose = [stiffness.shape[-1], compliance.shape[-1]], compliance > 1
    invert = _sparse if isinstance(system.C, Sparse) else _dense
    inverse = invert(system, ratio, stiffness + _REGULARISATION, compliance + _REGULARISATION)

    def solve(f: Tensor, g: Tensor) -> Iterate:
        # A loose row gives way by itself first, or its large g would drown the rows it pivots on.
        given = (g / compliance).where(loose, 0.0)
        right = join([f / ratio + system.C.rmatvec(given), g * ~loose])
        answer = inverse(right)
        for _ in range(refinements):
            x, y = answer.split(sizes, -1)
            top = system.P.matvec(x) / ratio + stiffness * x + system.C.rmatvec(y)
            answer = answer + inverse(right - join([top, system.C.matvec(x) - compliance * y]))
        x, y = answer.split(sizes, -1)
        return Iterate(x, ratio * (given - y))

    return solve


def factor_on(system: System, ratio: Tensor, active: Active) -> Solve:
    """`factor` for an active set: x is zero where it is fixed, and y on the other rows."""
    fixed, rows = active.fixed.double(), active.rows.double()
    inner = factor(system, ratio, RIGID * ratio * fixed, RIGID / ratio * (1 - rows), refinements=4)

    def solve(f: Tensor, g: Tensor) -> Iterate:
        x, y = inner(f * (1 - fixed), g * rows)
        return Iterate(x * (1 - fixed), y * rows)

    return solve


def _dense(system: System, ratio: Tensor, stiffness: Tensor, compliance: Tensor) -> Linear:
    """The inverse of [P/ratio + stiffness, Cᵀ; C, −compliance], by one LU factorisation a sample.

    Of many rows, all but the stiffest are eliminated first. To eliminate those too would drown P.
    """
    (rows, n), batch = system.C.shape, stiffness.shape[:-1]
    C, count = system.C.to_dense(ratio), min(rows, n + n // 2 + 8)
    K = ratio.new_zeros(*batch, n + count, n + count)
    K[..., :n, :n] = system.P.to_dense(ratio) / ratio.unsqueeze(-1)
    tight = C
    if count < rows:
        weight = 1 / compliance
        compliance, kept = compliance.topk(count, largest=False)
        weight = weight.scatter(-1, kept, 0.0)
        tight = C.expand(*batch, rows, n).take_along_dim(kept.unsqueeze(-1), -2)
        K[..., :n, :n] += C.mT @ (weight.unsqueeze(-1) * C)
    K[..., n:, :n], K[..., :n, n:] = tight, tight.mT
    K.diagonal(dim1=-2, dim2=-1).add_(join([stiffness, -compliance]))
    lu, pivots = _lu(K.mT)

    def whole(right: Tensor) -> Tensor:
        return torch.linalg.lu_solve(lu, pivots, right.unsqueeze(-1)).squeeze(-1)

    def condensed(right: Tensor) -> Tensor:
        f, g = right.split([n, rows], -1)
        x, y = whole(join([f + times(C.mT, weight * g), g.gather(-1, kept)])).split([n, count], -1)
        return join([x, (weight * (times(C, x) - g)).scatter(-1, kept, y)])

    return condensed if count < rows else whole


def _lu(K: Tensor) -> tuple[Tensor, Tensor]:
    if not K.is_cpu or K.shape[-1] <= _BATCHED_LU:
        return torch.linalg.lu_factor_ex(K)[:2]
    pivots = K.new_empty(K.shape[:-1], dtype=torch.int32)
    for index in np.ndindex(*K.shape[:-2]):
        K[index], pivots[index], _ = torch.linalg.lu_factor_ex(K[index])
    return K, pivots


def _sparse(system: System, ratio: Tensor, stiffness: Tensor, compliance: Tensor) -> Linear:
    """The same inverse by SuperLU on the host. A large system is never pivoted out of its order."""
    P, C = system.P, system.C
    assert isinstance(P, Sparse)
    assert isinstance(C, Sparse)
    n, size = C.shape[1], sum(C.shape)
    each = torch.arange(size, device=ratio.device)
    order = np.arange(size) if system.order is None else system.order.numpy()
    place = np.argsort(order)
    i = place[torch.cat([P.rows, C.rows + n, C.columns, each]).cpu().numpy()]
    j = place[torch.cat([P.columns, C.columns, C.rows + n, each]).cpu().numpy()]
    values = join([P.values / ratio, C.values, C.values, stiffness, -compliance])
    ordering, pivoting = ("MMD_AT_PLUS_A", _PIVOT) if system.order is None else ("NATURAL", 0.0)

    def inverse_of(entries: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        matrix = scipy.sparse.csc_matrix((entries, (i, j)), (size, size))
        try:
            return splu(matrix, ordering, pivoting, options={"SymmetricMode": True}).solve
        except RuntimeError:  # Rounding has made it singular. This sample takes no step.
            return lambda right: right * np.nan

    inverses = [inverse_of(entries) for entries in values.reshape(-1, len(i)).cpu().numpy()]

    def inverse(right: Tensor) -> Tensor:
        pairs = zip(inverses, right.reshape(-1, size).cpu().numpy(), strict=True)
        answers = np.stack([solve(vector[order])[place] for solve, vector in pairs])
        return torch.from_numpy(answers).to(right).reshape(right.shape)

    return inverse
