"""The compiled interior-point method, for sparse matrices and for cones. See `_kernels.conic`."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi.engine import placement
from torchvi.engine.method import Cost, Kernel, UnsuitableError
from torchvi.engine.options import ResolvedOptions
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.sparse import Sparse
from torchvi.problems.base import Iterate
from torchvi.problems.qp.convexity import refuse_indefinite
from torchvi.problems.qp.entries import Zero, is_diagonal
from torchvi.problems.qp.problem import QP
from torchvi.solvers.qp.interior_point import Found, InteriorPoint, Sensitivity

if TYPE_CHECKING:
    from torchvi._kernels.conic.pattern import Pattern, Structure

# Matrices count as sparse if they have at most this fraction of their entries.
_SPARSE = 0.1
# Beyond so many unknowns, LAPACK factors dense matrices faster.
_DENSE_UNKNOWNS = 300


class SparseInteriorPoint(Kernel[QP], InteriorPoint):
    """Factors the sparse Newton matrices of eight samples at a time, in float64 on the host."""

    records = False
    solve = InteriorPoint.solve

    def obstacle(self, problem: QP, options: ResolvedOptions) -> str | None:
        if not problem.matrices.have_entries():
            return "a matrix is an operator that cannot be written out"
        if problem.size > _DENSE_UNKNOWNS and not is_sparse(problem):
            return "the matrices are too large and dense"
        return None

    def has_run(self, problem: QP, like: Tensor, options: ResolvedOptions) -> bool:
        """Whether the driver, on coming to this method, ran it on the problem as it is."""
        pattern = problem.matrices.kept().get("pattern")
        analysed = pattern is not None and pattern.operations < math.inf
        return analysed and placement.obstacle(self, problem, like, options) is None

    def cost(self, problem: QP) -> Cost:
        if any(isinstance(M, Sparse) for M in problem.matrices.operators):
            return Cost(0, 1)  # The tensor method would make them dense.
        n = problem.size
        return Cost(batch_shape(problem).numel() * n * n * (n + 3 * problem.multipliers), 4_000)

    def run(
        self,
        problem: QP,
        start: Iterate | None,
        batch: torch.Size,
        like: Tensor,
        max_steps: int,
        record: bool,
    ) -> Found:
        from torchvi._kernels.conic.batch import Data, solve_adjoints, solve_batch
        from torchvi._kernels.conic.pattern import Structure

        def rows(t: Tensor) -> np.ndarray:
            """A row for each sample, or one for all."""
            shape = (1,) if t.shape[:-1].numel() == 1 else batch
            whole = t.reshape(t.shape[-1]) if shape == (1,) else t
            whole = whole.detach().double().expand(*shape, t.shape[-1])
            return whole.reshape(math.prod(shape), t.shape[-1]).numpy()

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).reshape(*batch, array.shape[-1])

        matrices, n, count = problem.matrices, problem.size, batch.numel()
        places, values = zip(*(_entries(M, like) for M in matrices.operators), strict=True)
        q, c, lb, ub = map(rows, problem.vectors(like))
        lower, upper = (np.flatnonzero(np.isfinite(t).any(0)) for t in (lb, ub))
        C = np.concatenate([places[1], places[2] + [[matrices.heights[0]], [0]]], 1)
        pattern = _analysed(
            problem,
            Structure(
                n, matrices.heights[0], c.shape[1], matrices.cones, places[0], C, lower, upper
            ),
        )
        data = Data.of(pattern, *map(rows, values), q, c, lb, ub)
        warm = start and np.concatenate([rows(start.x), -rows(start.multiplier)], 1)
        answers = solve_batch(pattern, data, count, warm, self.spread, max_steps)
        refuse_indefinite(tensor(answers.convex == 0).squeeze(-1))
        first_row = pattern.indices["first_row"]

        def for_user(u: np.ndarray) -> Iterate:
            u = u * answers.units
            return Iterate(tensor(u[:, :n]), tensor(0.0 - u[:, first_row:]))

        def adjoint(right: Iterate) -> Sensitivity:
            whole, bound = np.zeros_like(answers.units), np.zeros((count, n))
            whole[:, :n], whole[:, first_row:] = map(rows, right)
            v, errors = solve_adjoints(pattern, data, answers, whole)
            bound[:, lower] = -v[:, n : n + len(lower)]
            bound[:, upper] += v[:, n + len(lower) : first_row]
            parts = v[:, :n], bound, v[:, first_row:], *errors
            return Sensitivity(*map(tensor, parts))

        numbers = answers.error, answers.largest, answers.change, answers.steps
        return Found(for_user(answers.best_u), for_user(answers.u), adjoint, *map(tensor, numbers))


def is_sparse(problem: QP, fraction: float = _SPARSE) -> bool:
    """Whether the matrices are mostly zero. Of a dense batch, the first sample speaks for all."""
    n, count = problem.size, 0
    for M in problem.matrices.operators:
        if isinstance(M, Dense) and M.matrix.numel():
            count += int(M.matrix[(0,) * (M.matrix.ndim - 2)].count_nonzero())
        elif isinstance(M, Sparse):
            count += len(M.rows)
        elif not isinstance(M, Zero):
            count += n if is_diagonal(M) else math.prod(M.shape)
    return count <= fraction * n * (n + problem.multipliers)


def _entries(M: LinearOperator, like: Tensor) -> tuple[np.ndarray, Tensor]:
    """The rows and columns at which some sample has an entry, and their values."""
    if isinstance(M, Zero):
        return np.zeros((2, 0), int), like.new_zeros(0)
    if isinstance(M, Sparse):
        return np.stack([M.rows.numpy(), M.columns.numpy()]), M.read("values", like)
    if is_diagonal(M):
        return np.arange(M.shape[0])[None].repeat(2, 0), M.matvec(like.new_ones(M.shape[0]))
    flat = M.to_dense(like).detach().flatten(-2)
    places = np.flatnonzero((flat.numpy() != 0).reshape(-1, flat.shape[-1]).any(0))
    return np.stack(np.divmod(places, M.shape[1])), flat[..., torch.from_numpy(places)]


def _analysed(problem: QP, structure: "Structure") -> "Pattern":
    """The order and the factor's pattern. A layer's matrices keep them from call to call."""
    from torchvi._kernels.conic.pattern import analyse

    kept = problem.matrices.kept()
    if (pattern := kept.get("pattern")) is None or not structure.equals(pattern.structure):
        pattern = kept["pattern"] = analyse(structure)
    if pattern.operations == math.inf:
        raise UnsuitableError("the factor of these matrices would fill in too much")
    return pattern
