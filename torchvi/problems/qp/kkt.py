"""Direct solves with the optimality system of a quadratic program, in float64."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from torchvi._core.linalg.krylov import Linear
from torchvi._core.vectors import join, norm, times
from torchvi.operators.diagonal import Diagonal
from torchvi.operators.sparse import Sparse
from torchvi.problems.base import Iterate
from torchvi.problems.qp.system import System

# Added to both diagonals, so that dependent rows and flat directions leave the matrix regular.
_REGULARISATION = 1e-10
# A stiffness that holds a variable still, or a compliance that releases a row.
RIGID = 1e80
# Refinement stops after so many steps, after one that is this small beside the answer, or after
# one that is still that share of the last, as it is if the system has no solution.
_REFINEMENTS, _REFINED, _STALLED = 6, 1e-7, 0.95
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


def factor(system: System, ratio: Tensor, stiffness: Tensor, compliance: Tensor) -> Solve:
    """Return (f, g) ↦ (x, y), where (P + stiffness) x − Cᵀy = f and Cx + compliance · y = g.

    Both additions are diagonal, and are given in units of `ratio`, the size of y over that of x.
    The factor is that of a regularised matrix.
    """
    stiffness, compliance = stiffness + _REGULARISATION, compliance + _REGULARISATION
    invert = _sparse if isinstance(system.C, Sparse) else _dense
    invert = _diagonal if isinstance(system.P, Diagonal) else invert
    inverse, sizes = invert(system, ratio, stiffness, compliance), system.C.shape[::-1]
    tight = compliance <= 1
    give = compliance.reciprocal().masked_fill(tight, 0.0)

    def solve(f: Tensor, g: Tensor) -> Iterate:
        # A loose row gives way by itself first, or its large g would drown the rows it pivots on.
        given = g * give
        right = join([system.C.rmatvec(given).addcdiv(f, ratio), g * tight])
        answer = inverse(right)
        if isinstance(system.C, Sparse):  # Its factor is hardly pivoted, and needs refining.
            x, y = answer.split(sizes, -1)
            top = system.P.matvec(x) / ratio + (stiffness - _REGULARISATION) * x
            bottom = system.C.matvec(x) - (compliance - _REGULARISATION) * y
            answer = answer + inverse(right - join([top + system.C.rmatvec(y), bottom]))
        x, y = answer.split(sizes, -1)
        return Iterate(x, ratio * (given - y))

    return solve


def factor_on(system: System, ratio: Tensor, active: Active) -> Solve:
    """Return (f, g) ↦ (x, y), with Px − Cᵀy = f on the free variables and Cx = g on active rows.

    The other entries of x and y are zero. Each refinement of the regularised answer is a proximal
    step toward the true system. So where that is singular, the answer is a solution near zero, or a
    long vector if there is none.
    """
    fixed, loose = active.fixed, ~active.rows
    inner = factor(system, ratio, *(RIGID * mask.double() for mask in (fixed, loose)))

    def solve(f: Tensor, g: Tensor) -> Iterate:
        x, y = inner(f.masked_fill(fixed, 0.0), g.masked_fill(loose, 0.0))
        last = norm(join([x * ratio, y]))
        goal = _REFINED * last
        for _ in range(_REFINEMENTS):
            rest = (f - system.P.matvec(x) + system.C.rmatvec(y)).masked_fill(fixed, 0.0)
            dx, dy = inner(rest, (g - system.C.matvec(x)).masked_fill(loose, 0.0))
            x, y, step = x + dx, y + dy, norm(join([dx * ratio, dy]))
            if not ((step > goal) & (step < _STALLED * last)).any():
                break
            last = step
        return Iterate(x.masked_fill(fixed, 0.0), y.masked_fill(loose, 0.0))

    return solve


def _diagonal(system: System, ratio: Tensor, stiffness: Tensor, compliance: Tensor) -> Linear:
    """The same inverse for a diagonal P. It eliminates x, and factors the rows' Gram matrix."""
    C = system.C.to_dense(ratio)
    weight = (system.P.read("entries", ratio) / ratio + stiffness).reciprocal()
    lu, pivots = _lu((C * weight.unsqueeze(-2)) @ C.mT + compliance.diag_embed())

    def inverse(right: Tensor) -> Tensor:
        f, g = right.split(system.C.shape[::-1], -1)
        y = torch.linalg.lu_solve(lu, pivots, (times(C, weight * f) - g).unsqueeze(-1)).squeeze(-1)
        return join([weight * (f - times(C.mT, y)), y])

    return inverse


def _dense(system: System, ratio: Tensor, stiffness: Tensor, compliance: Tensor) -> Linear:
    """The inverse of [P/ratio + stiffness, Cᵀ; C, −compliance], by one LU factorisation a sample.

    Of many rows, all but the stiffest are eliminated first. To eliminate those too would drown P.
    """
    (rows, n), batch = system.C.shape, ratio.shape[:-1]
    C, count = system.C.to_dense(ratio), min(rows, n + n // 2 + 8)
    K = ratio.new_zeros(*batch, n + count, n + count)
    K[..., :n, :n] = system.P.to_dense(ratio) / ratio.unsqueeze(-1)
    tight = C
    if count < rows:
        weight = (compliance := compliance.expand(*batch, rows)).reciprocal()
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
