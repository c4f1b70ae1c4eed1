"""A batch of LASSOs as NumPy arrays, put in the order of their paths."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchvi import _kernels
from torchvi.engine.method import UnsuitableError
from torchvi.operators._signals import EachSignal
from torchvi.operators.base import LinearOperator
from torchvi.operators.sparse import Sparse
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers.lasso.working_set.linalg import Array, Columns
from torchvi.solvers.lasso.working_set.path import Path

# About how many multiplications a solve takes for each entry of A and each signal.
WORK_AN_ENTRY = 60


def design_of(problem: Lasso) -> tuple[LinearOperator, int]:
    """The matrix that each signal is measured by, and how many signals share a support."""
    A = problem.data.A
    return (A.inner, A.signals) if isinstance(A, EachSignal) else (A, 1)


def entries_of(A: LinearOperator) -> int:
    """How many entries of one matrix the method reads."""
    return len(A.rows) if isinstance(A, Sparse) else A.shape[0] * A.shape[1]


class Rows:
    """The distinct vectors of a tensor, and which of them each sample has."""

    def __init__(self, tensor: Tensor, batch: torch.Size) -> None:
        own = tensor.shape[:-1]
        self.values = tensor.detach().reshape(own.numel(), tensor.shape[-1]).numpy()
        self.index = np.broadcast_to(np.arange(own.numel()).reshape(own), batch).ravel()

    def __getitem__(self, sample: int) -> Array:
        return self.values[self.index[sample]].astype(np.float64, copy=False)


class Batch:
    """The data of one solve, which its backward pass uses again.

    Samples that share A, y and the row weights form a path, which runs from the sparsest solution.
    """

    def __init__(self, problem: Lasso, like: Tensor, batch: torch.Size) -> None:
        data, regulariser, one = problem.data, problem.regulariser, like.new_ones(1)
        self.operator, self.signals = A, signals = design_of(problem)
        self.form, self.positive, self.count = problem.form, regulariser.positive, batch.numel()
        values = A.read("values", like) if isinstance(A, Sparse) else A.to_dense(like).flatten(-2)
        if A is not data.A and values.ndim > 1:
            values = values.squeeze(-2)
        rows = one if data.row_weights is None else data.read("row_weights", like)
        if rows.shape[-1] > 1 and signals > 1:
            rows = rows.unflatten(-1, (-1, signals))
            if (rows.amax(-1) > rows.amin(-1)).any():
                raise UnsuitableError("the signals that share a support differ in row_weights")
            rows = rows.amax(-1)
        weights = one if regulariser.weights is None else regulariser.read("weights", like)
        l2 = 0 * one if data.l2 is None else data.read("l2", like)
        self.A, self.row_weights, self.y, self.level, self.weights, self.l2 = (
            Rows(tensor, batch)
            for tensor in (values, rows, data.target(like), problem.level(like), weights, l2)
        )
        shared = np.stack([self.y.index, self.row_weights.index, self.A.index])
        levels = self.level.values[self.level.index, 0]
        order = np.lexsort([levels if self.form == "radius" else -levels, *shared])
        self.paths = np.split(order, np.flatnonzero(np.diff(shared[:, order]).any(0)) + 1)

    def run(self, work: Callable[[int, Path], None], wanted: Array, start: Array | None) -> None:
        """Call `work(sample, path)` for each `wanted` sample whose data are finite.

        The path stands at the sample's `start`, or else where the sample before it left off.
        """

        def chunk(first: int, last: int) -> None:
            with np.errstate(all="ignore"):
                for samples in self.paths[first:last]:
                    for sample, path in self._walk(samples[wanted[samples]], start, *caches):
                        work(sample, path)

        # Neighbouring paths mostly share these. Each thread may be at a matrix of its own.
        cache = lru_cache(torch.get_num_threads())
        columns = cache(self._columns)
        caches = columns, cache(lambda A, rows, weights: self._distinct(columns(A, rows), weights))
        work_a_sample = WORK_AN_ENTRY * entries_of(self.operator) * self.signals
        _kernels.run(chunk, len(self.paths), work_a_sample * self.count / len(self.paths))

    def roots(self, sample: int) -> Array:
        """The square roots of the row weights, by which a path's A and y are multiplied."""
        return np.sqrt(self.row_weights[sample])

    def unflatten(self, vector: Array) -> Array:
        """A vector of interleaved signals, with a row for each."""
        return np.ascontiguousarray(vector.reshape(-1, self.signals).T, np.float64)

    def _walk(
        self, samples: Array, start: Array | None, columns: Any, distinct: Any
    ) -> Iterator[tuple[int, Path]]:
        path, regulariser = None, None
        for i in samples:
            design, weights = (self.A.index[i], self.row_weights.index[i]), self.weights[i]
            A, y, l2 = columns(*design), self.roots(i) * self.unflatten(self.y[i]), self.l2[i][0]
            total = A.squares.sum() + np.vdot(y, y) + l2 + self.level[i][0] + min(weights.min(), 0)
            if not np.isfinite(total):
                continue
            if start is not None or path is None or regulariser != (self.weights.index[i], l2):
                regulariser = self.weights.index[i], l2
                usable = True if l2 > 0 else distinct(*design, self.weights.index[i])
                x = (path and path.x) if start is None else self.unflatten(start[i])
                weights = np.broadcast_to(weights, A.squares.shape)
                path = Path(A, y, weights, l2, self.positive, usable, x)
            yield i, path

    def _distinct(self, A: Columns, weights: int) -> Array:
        return A.distinct(self.weights.values[weights], self.positive)

    def _columns(self, matrix: int, row_weights: int) -> Columns:
        A, (m, n) = self.operator, self.operator.shape
        values = self.A.values[matrix].astype(np.float64, copy=False)
        roots = np.sqrt(self.row_weights.values[row_weights], dtype=np.float64)
        weighted = (roots != 1).any()
        if not isinstance(A, Sparse):
            dense = roots[:, None] * values.reshape(m, n) if weighted else values.reshape(m, n)
            return Columns(dense, np.einsum("ij,ij->j", dense, dense))
        pattern = A._pattern()
        if weighted:
            values = values * np.broadcast_to(roots, m)[pattern.rows.numpy()]
        by_row = pattern.by_row.indices.numpy(), pattern.by_row.starts.numpy()
        starts, rows, order = (np.asarray(indices) for indices in pattern.by_column)
        return Columns(
            scipy.sparse.csr_array((values, *by_row), (m, n)),
            scipy.sparse.csc_array((values**2, *by_row), (n, m)) @ np.ones(m),
            scipy.sparse.csc_array((order, rows, starts), (m, n)),
        )
