"""The columns of a design, and the Hessian of the LASSO on a support."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

Array: TypeAlias = Any

EPS = float(np.finfo(np.float64).eps)
# The largest support whose Hessian is factored, and how many of a factorisation's multiplications
# take as long as one in a product with the columns.
_LARGEST_FACTORED, _FACTORING_SPEED = 4096, 20
# Conjugate gradients on top of a factorisation, and without one.
_REFINEMENTS, _MOST_ITERATIONS = 30, 2000
# A probe has entries near 1, and so about as much along any flat direction. Conjugate gradients
# cannot bring the residual down to this without finding that direction. By chance the probe may
# have much less there, which the safety factor allows for.
_PROBE_RESIDUAL, _SAFETY = 3e-3, 100.0


def sizes(x: Array) -> Array:
    """‖x[:, j]‖ for each column j."""
    return np.abs(x[0]) if len(x) == 1 else np.sqrt(np.einsum("tj,tj->j", x, x))


def inner(u: Array, v: Array) -> float:
    """⟨u, v⟩ over all signals."""
    return float(np.vdot(u, v))


def length(u: Array) -> float:
    """‖u‖ over all signals."""
    return float(np.sqrt(np.vdot(u, u)))


def probe(*shape: int) -> Array:
    """Fixed Gaussian entries. The global generator is left alone."""
    return np.random.default_rng(0).standard_normal(shape)


class Columns:
    """A matrix whose columns are cheap to take.

    Args:
        matrix: a NumPy array, or a SciPy matrix in compressed columns or rows. With many short
            columns, Aᵀr is faster in rows.
        squares: the squared length of each column.
        places: for compressed rows, the same pattern in compressed columns, whose entries say
            where each value is stored.
    """

    def __init__(self, matrix: Array, squares: Array, places: Array | None = None) -> None:
        self.matrix, self.transposed, self.squares, self.places = matrix, matrix.T, squares, places
        self.is_sparse = scipy.sparse.issparse(matrix)

    def take(self, index: Array) -> "Columns":
        """A copy of some columns, each contiguous in memory."""
        if self.places is not None:
            taken = self.places[:, index]
            taken.data = self.matrix.data[taken.data]
        elif self.is_sparse:
            taken = self.matrix[:, index]
        else:
            taken = np.ascontiguousarray(self.transposed[index]).T
        return Columns(taken, self.squares[index])

    def times(self, x: Array) -> Array:
        """Ax for each signal."""
        return (self.matrix @ x.T).T if self.is_sparse else x @ self.transposed

    def correlate(self, r: Array) -> Array:
        """Aᵀr for each signal."""
        return (self.transposed @ r.T).T if self.is_sparse else r @ self.matrix

    def compressed(self) -> tuple[Array, Array, Array]:
        """The starts, rows and values that the kernel reads, of a result of `take`."""
        matrix, (m, n) = self.matrix, self.matrix.shape
        if self.is_sparse:
            return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data
        starts = np.arange(n + 1, dtype=np.uint64) * np.uint64(m)
        return starts, np.empty(0, np.uint32), self.transposed.ravel()

    def distinct(self, weights: Array, positive: bool) -> Array:
        """Which columns to keep: of each set of parallel ones, the longest for its weight.

        Without a ridge some solution uses only those, and its Hessian is not singular for that.
        Counts of words have many such columns: all the words that only one document has.
        """
        lengths = np.sqrt(self.squares)
        keys = self.correlate(probe(1, self.matrix.shape[0]))[0] / lengths
        keys = np.where(lengths > 0, keys if positive else np.abs(keys), 0.0)
        order = np.argsort(keys)
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf) > 16 * EPS)
        counts, costs = np.diff(firsts, append=len(keys)), (weights / lengths)[order]
        cheapest = costs <= np.repeat(np.fmin.reduceat(costs, firsts), counts)
        kept = np.zeros(len(keys) + 1, bool)
        kept[np.minimum.reduceat(np.where(cheapest, order, len(keys)), firsts)] = True
        return kept[:-1] & (lengths > 0)


class Hessian:
    """H = AᵀA + ridge · I + the curvature of the norms, on the columns of a support.

    Args:
        columns: those of the support.
        ridge: the weight of ½‖x‖².
        directions: x[:, j] / ‖x[:, j]‖ for each column j, which for one signal is its sign.
        bends: the curvature of each norm across its direction, threshold / ‖x[:, j]‖.
        moving: which entries of x can move. The others are held at zero by x ≥ 0.
        damping: this fraction of the diagonal of AᵀA + ridge · I is added to H in solves.
    """

    def __init__(
        self,
        columns: Columns,
        ridge: float,
        directions: Array,
        bends: Array,
        moving: Array,
        damping: float,
    ) -> None:
        self.columns, self.directions, self.bends, self.moving = columns, directions, bends, moving
        self.ridge, self.damping, self.diagonal = ridge, damping, columns.squares + ridge
        self.scales = np.sqrt(self.diagonal)

    def times(self, v: Array) -> Array:
        """Hv, with the damping."""
        product = self.columns.correlate(self.columns.times(v))
        product += (self.ridge + self.damping * self.diagonal) * v
        if len(v) > 1:
            product += self.bends * self._across(v)
        return product * self.moving

    def solve(self, b: Array, tolerance: float) -> tuple[Array, bool]:
        """H⁻¹b, and whether its residual, divided by the `scales`, came within the tolerance.

        Conjugate gradients run until they have cost as much as a factorisation, and then use one.
        """
        (signals, k), b = b.shape, b * self.moving
        if signals > 1 or k > _LARGEST_FACTORED:
            return self._iterate(b, self._by_diagonal, tolerance, _MOST_ITERATIONS)
        entries = self.columns.matrix.size
        factoring = (k**3 / 6 + k * entries) / _FACTORING_SPEED
        if "_factor" not in self.__dict__:
            budget = int(factoring / (2 * entries + 10 * k + 1)) + 10
            v, solved = self._iterate(b, self._by_diagonal, tolerance, budget)
            if solved:
                return v, True
        return self._iterate(b, self._by_factor, tolerance, _REFINEMENTS)

    def sensitivity(self) -> tuple[float, float]:
        """How far x can move for a unit of gradient, where a gradient is divided by the `scales`.

        The first number covers every direction. The second leaves out those along which H is
        singular to rounding, where solutions are many if the gradient is zero to rounding too.
        """
        v, solved = self.solve(self.scales * probe(*self.directions.shape), _PROBE_RESIDUAL)
        if not solved:
            return np.inf, np.inf
        # ⟨v, Hv⟩ estimates the trace of the pseudo-inverse. It is summed as squares, since the
        # rounding of Hv would swamp it.
        trace = length(self.columns.times(v)) ** 2 + self.ridge * inner(v, v)
        trace += inner(self.bends, sizes(self._across(v)) ** 2)
        return _SAFETY * length(v), min(length(v), trace / self.scales.min(initial=np.inf))

    def dependent(self) -> Array:
        """The columns that are combinations of the others to rounding, if H can be factored."""
        if len(self.directions) > 1 or len(self.scales) > _LARGEST_FACTORED:
            return np.empty(0, np.int64)
        _, pivots, rank, _ = scipy.linalg.lapack.dpstrf(self._equilibrated(0.0).T)
        return pivots[rank:] - 1

    def _across(self, v: Array) -> Array:
        return v - self.directions * (self.directions * v).sum(0)

    def _by_diagonal(self, r: Array) -> Array:
        if len(r) == 1:
            return r / self.diagonal
        across = self._across(r)
        return ((r - across) / self.diagonal + across / (self.diagonal + self.bends)) * self.moving

    def _by_factor(self, r: Array) -> Array:
        solution = scipy.linalg.cho_solve(self._factor, r[0] / self.scales, check_finite=False)
        return solution / self.scales * self.moving

    @cached_property
    def _factor(self) -> Any:
        # The shift outweighs the rounding of the entries, so a singular matrix is factored too.
        matrix = self._equilibrated(self.damping + 4 * EPS * len(self.scales))
        return scipy.linalg.lapack.dpotrf(matrix.T, overwrite_a=True)[0], False

    def _equilibrated(self, shift: float) -> Array:
        """H for one signal, scaled to a diagonal of 1, plus shift · I."""
        gram = self.columns.transposed @ self.columns.matrix
        gram = (gram.toarray() if self.columns.is_sparse else gram) / self.scales
        gram /= self.scales[:, None]
        np.fill_diagonal(gram, 1 + shift)
        return gram

    def _iterate(
        self, b: Array, precondition: Callable[[Array], Array], tolerance: float, limit: int
    ) -> tuple[Array, bool]:
        """Preconditioned conjugate gradients."""
        v, r, direction, previous = np.zeros_like(b), b.copy(), np.zeros_like(b), 1.0
        for _ in range(limit):
            if length(r / self.scales) <= tolerance:
                return v, True
            z = precondition(r)
            current = inner(r, z)
            direction = z + current / previous * direction
            image, previous = self.times(direction), current
            if not (curvature := inner(direction, image)) > 0 < current:
                break
            v += current / curvature * direction
            r -= current / curvature * image
        return v, length(r / self.scales) <= tolerance
