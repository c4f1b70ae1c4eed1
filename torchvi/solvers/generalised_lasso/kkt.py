"""The linear system of a Newton step on a generalised LASSO.

    [ AᵀA + diagonal       Dᵀ     ] [Δx]
    [       D         −(cI + uuᵀ) ] [Δp]

has a number c and a vector u for each group. Eliminating Δp would square the condition number of D,
which for second differences is the square of their count already. So LU factors it whole.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sparse
import torch
from numpy.typing import NDArray
from scipy.sparse.linalg import splu
from torch import Tensor

from torchvi._core.batching import batch_shape, can_select
from torchvi._core.linalg.krylov import Linear
from torchvi._core.linalg.lu import lu_inverse
from torchvi._core.vectors import join, positive_or
from torchvi.operators.algebra import Composition
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Identity
from torchvi.operators.filters import FiniteDifference, PlanarDifference
from torchvi.operators.sparse import Sparse
from torchvi.problems.generalised_lasso.problem import Fit

# The most entries of an operator that is written out, and of the dense matrices of a whole batch.
_WRITTEN_OUT, _ENTRIES = 2**22, 2**26
# Beside a dense factorisation's multiplications, the price of a sparse one's, and of each row.
_SPARSE_PRICE, _ROW_PRICE = 30, 5000
# The least diagonal, as a fraction of AᵀA's. It keeps rounding from moving x along a null space.
_DAMPING = 1e-12
# The least c in units of ‖D‖² / ‖A‖², and the one to use if dependent rows of D made that fail.
_COMPLIANCES = 1e-20, 1e-13


class KKT:
    """The part of the matrix that does not change, for a batch shaped like `x`."""

    curvatures: Tensor
    """The diagonal of AᵀA."""

    def __init__(self, problem: Fit, x: Tensor) -> None:
        self.batch, self.groups = x.shape[:-1], problem.conjugate(x)
        self.lipschitz, self.gain = problem.gains(x)
        self.ridge = 0.0 if problem.data.l2 is None else problem.data.read("l2", x)

    def factor(self, diagonal: Tensor, c: Tensor, u: Tensor) -> Linear:
        """Solve with the matrix, for right-hand sides `(*batch, n + rows)`. Failure gives NaN."""
        curvatures = positive_or(self.curvatures + self.ridge, self.lipschitz)
        diagonal, unit = (
            diagonal + self.ridge + _DAMPING * curvatures,
            self.gain**2 / self.lipschitz,
        )
        c, sizes = self.groups.spread(c), self.groups.spread(self.groups.sum(u * u))
        # A huge row that became a pivot for another column would drown the rest in its rounding.
        scale = join([curvatures + diagonal, unit + c + sizes]).rsqrt()
        for least in _COMPLIANCES:
            solve = self._factor(join([diagonal, -c - least * unit]), u, scale)
            if solve(scale).isfinite().all():
                break
        return lambda b: scale * solve(scale * b)

    def _factor(self, diagonal: Tensor, u: Tensor, scale: Tensor) -> Linear:
        raise NotImplementedError


class DenseKKT(KKT):
    """Factors each sample's matrix on the data's device."""

    def __init__(self, problem: Fit, x: Tensor) -> None:
        super().__init__(problem, x)
        data, D = problem.data, problem.transform.to_dense(x)
        A, n, rows = data.A.to_dense(x), problem.size, D.shape[-2]
        A = A if data.row_weights is None else data.root(x).unsqueeze(-1) * A
        batch = torch.broadcast_shapes(A.shape[:-2], D.shape[:-2])
        self.matrix = K = x.new_zeros(*batch, n + rows, n + rows)
        K[..., :n, :n], K[..., n:, :n], K[..., :n, n:] = A.mT @ A, D, D.mT
        self.curvatures = K.diagonal(dim1=-2, dim2=-1)[..., :n]
        self.together = self.groups.spread(self.groups.sum(torch.eye(rows).to(x)))

    def _factor(self, diagonal: Tensor, u: Tensor, scale: Tensor) -> Linear:
        K, rows = self.matrix + diagonal.diag_embed(), u.shape[-1]
        K[..., -rows:, -rows:] -= self.together * u.unsqueeze(-1) * u.unsqueeze(-2)
        return lu_inverse(K.mul_(scale.unsqueeze(-1)).mul_(scale.unsqueeze(-2)))


class SparseKKT(KKT):
    """Factors the whole batch as one block-diagonal matrix, by SuperLU on the host."""

    def __init__(self, problem: Fit, x: Tensor, A: sparse.csr_array, D: sparse.csr_array) -> None:
        super().__init__(problem, x)
        count, (rows, self.n) = self.batch.numel(), D.shape
        A, D = (sparse.hstack([M, sparse.csr_array((M.shape[0], rows))]) for M in (A, D))
        D = sparse.vstack([sparse.csr_array((self.n, self.n + rows)), D])
        A, D = (sparse.kron(sparse.eye(count), M, format="csr") for M in (A, D))
        weights = problem.data.weighted(x.new_ones(problem.data.A.shape[0]))
        self.matrix = A.T @ sparse.diags(self._flat(weights)) @ A + D + D.T
        self.curvatures = torch.from_numpy(self.matrix.diagonal()).view(*self.batch, -1)[
            ..., :-rows
        ]
        groups = self.groups.sum(x.new_zeros(rows)).shape[-1]
        owners = self.groups.spread(torch.arange(count * groups).view(*self.batch, groups))
        # U has each group's u in a column, and no entries in the rows of x.
        lengths = self._flat(torch.arange(self.n + rows) >= self.n)
        self.pattern = self._flat(owners), np.concatenate([[0], lengths.cumsum()])

    def _flat(self, values: Tensor) -> NDArray[Any]:
        return values.expand(*self.batch, -1).flatten().numpy()

    def _factor(self, diagonal: Tensor, u: Tensor, scale: Tensor) -> Linear:
        U = sparse.csr_array((self._flat(u), *self.pattern))
        K = sparse.csc_array(self.matrix + sparse.diags(self._flat(diagonal)) - U @ U.T)
        units = self._flat(scale)
        K.data *= units[K.indices] * np.repeat(units, np.diff(K.indptr))
        try:
            factor = splu(K, relax=1, panel_size=1)
        except RuntimeError:
            return lambda b: b * torch.nan
        return lambda b: torch.from_numpy(factor.solve(self._flat(b))).view(b.shape)


def cheapest(problem: Fit, like: Tensor) -> tuple[float, Callable[[Fit, Tensor], KKT]]:
    """The multiplications of one sample's factorisation, and the kind of matrix that takes them."""
    A, D = problem.data.A, problem.transform
    size = problem.size + D.shape[0]
    entries = batch_shape(problem).numel() * size**2 + math.prod(A.shape)
    work = size**3 / 3 if entries <= _ENTRIES else math.inf
    if like.is_cpu and (B := _as_sparse(A)) is not None and (E := _as_sparse(D)) is not None:
        # The cost of a band, since the ordering seldom does worse than the given one.
        band = size / problem.size * max(_bandwidth(B), _bandwidth(E), 1)
        if (banded := size * (_SPARSE_PRICE * band**2 + _ROW_PRICE)) < work:
            return banded, partial(SparseKKT, A=B, D=E)
    return work, DenseKKT


def _bandwidth(matrix: sparse.csr_array) -> int:
    """That of its Gram matrix."""
    starts = matrix.indptr[:-1][np.diff(matrix.indptr) > 0]
    ends = (f.reduceat(matrix.indices, starts) for f in (np.maximum, np.minimum))
    return int(np.subtract(*ends).max(initial=0))


def _as_sparse(operator: LinearOperator) -> sparse.csr_array | None:
    """The matrix of an operator that all samples share, if it is cheap to get."""
    if batch_shape(operator):
        return None
    if isinstance(operator, Identity):
        return sparse.csr_array(operator.scale * sparse.eye(operator.shape[0]))
    if isinstance(operator, Sparse):
        places = operator.rows.numpy(), operator.columns.numpy()
        return sparse.csr_array((operator.values.detach().double().numpy(), places), operator.shape)
    if isinstance(operator, FiniteDifference):
        return _differences(operator)
    if isinstance(operator, Composition):
        left, right = _as_sparse(operator.left), _as_sparse(operator.right)
        return None if left is None or right is None else left @ right
    small = can_select(operator) and math.prod(operator.shape) <= _WRITTEN_OUT
    if isinstance(operator, Dense) or small:
        return sparse.csr_array(operator.to_dense().detach().double().numpy())
    return None


def _differences(D: FiniteDifference) -> sparse.csr_array:
    planes = []
    for axis, size in enumerate(D.grid):
        factors = [sparse.eye(n) for n in D.grid]
        factors[axis] = sparse.diags([np.arange(size) < size - 1], [0], dtype=float) @ (
            sparse.eye(size, k=1) - sparse.eye(size)
        )
        planes.append(reduce(sparse.kron, factors))
    if isinstance(D, PlanarDifference):
        rows = [
            sparse.kron(plane, pick) for plane in planes for pick in np.eye(D.channels)[:, None]
        ]
        return sparse.csr_array(sparse.vstack(rows))
    order = np.arange(D.shape[0]).reshape(len(planes), -1).T.ravel()
    return sparse.csr_array(sparse.vstack(planes))[order]
