"""The arrays that the kernel works on."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from torchvi._kernels.lanes import WIDTH

Array: TypeAlias = NDArray[Any]

PENALTY, RADIUS, NOISE = 0, 1, 2

_STATE = np.dtype(
    [
        ("size", np.int64),  # Of the support.
        ("capacity", np.int64),
        ("used", np.int64),  # The largest size since the support was last empty.
        ("steps", np.int64),
        ("max_steps", np.int64),
        ("penalty", np.float64),
        ("l2", np.float64),
        ("misfit", np.float64),  # ‖y − Ax‖², when the residual was last computed.
        ("gap", np.float64),  # The duality gap, when the gradient was last computed.
        ("rounding", np.float64),  # The error that may be left in that gradient.
        ("distance", np.float64),  # ‖AΔx‖ for any further move that x is known to need.
        ("tied", np.bool_),  # Whether a column outside the support may be at its bound.
        ("positive", np.bool_),
        ("screen_by_gram", np.bool_),  # Whether correlations come from the Gram matrix.
        ("factor_by_gram", np.bool_),  # Whether the factor's entries do.
    ],
    align=True,
)


def _zeros(rows: int, size: int) -> Array:
    """Rows of at least `size` entries, each of which starts a line of the cache."""
    stride = -(-size // WIDTH) * WIDTH
    flat = np.zeros(rows * stride + WIDTH)
    start = -flat.ctypes.data // flat.itemsize % WIDTH
    return flat[start : start + rows * stride].reshape(rows, stride)


class Dictionary(NamedTuple):
    """A with unit columns."""

    columns: Array
    """Its transpose in float64, `(n, m)`, with each row padded by zeros."""
    rows: Array
    """Itself in float32, `(m, n)`."""
    scale: Array
    """What each column of A was multiplied by, `(n,)`. It is 0 for a zero column."""
    gram: Array
    """Its Gram matrix in float32, or an empty matrix."""

    @classmethod
    def empty(cls, m: int, n: int) -> "Dictionary":
        rows, gram = np.empty((m, n), np.float32), np.empty((0, 0), np.float32)
        return cls(_zeros(n, m), rows, np.empty(n), gram)


class Workspace(NamedTuple):
    """One sample's data and iterate. A thread uses it for one sample after another."""

    state: Any
    flag: Array
    """Set at Ctrl-C."""
    # One entry for each row.
    y: Array
    row_weights: Array
    residual: Array
    """row_weights · (y − Ax)."""
    column: Array
    # One entry for each column.
    weights: Array
    bounds: Array
    """penalty · weights in float32, and infinity on the support."""
    first: Array
    """Aᵀy in float32."""
    scores: Array
    """By how much each column's correlation with the residual exceeds its bound."""
    # One entry for each member of the support.
    support: Array
    signs: Array
    """The sign that an entry must keep, or 0 if it is free."""
    x: Array
    gradient: Array
    direction: Array
    saved: Array
    spare: Array
    factor: Array
    """W, where WᵀW is the inverse of the support's Hessian."""
    # The rows of a matrix that are to be added up, and their coefficients.
    picks: Array
    coefficients: Array

    @classmethod
    def empty(cls, m: int, n: int, capacity: int, flag: Array) -> "Workspace":
        """Room for a support of up to `capacity` columns."""
        k, longest, state = capacity + 1, max(capacity, m) + 4, np.zeros(1, _STATE)[0]
        state["capacity"] = capacity
        by_row, by_member = _zeros(4, m), _zeros(6, k)
        by_column = np.empty(n), *np.empty((3, n), np.float32)
        support, factor = np.empty(k, np.int64), _zeros(k + 3, k)
        picks = np.empty(longest, np.int64), np.empty(longest, np.float32)
        return cls._make([state, flag, *by_row, *by_column, support, *by_member, factor, *picks])
