"""The loops over all columns. They run in float32 and have no branches, so that they vectorise."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from torchvi._kernels.jit import integer, never_inline, routine
from torchvi._kernels.lasso.support import magnitude
from torchvi._kernels.lasso.workspace import Array, Dictionary, Workspace

# The low bits of a score make way for those of its index, so that one maximum finds both.
_INDEX_BITS = 0xFFF


@routine
def correlate(A: Dictionary, w: Workspace) -> float:
    """scores ← Aᵀ residual. Returns a bound on their rounding.

    Without the Gram matrix, the residual must be up to date.
    """
    m, n, count = len(A.rows), len(w.scores), integer(0)
    if w.state.screen_by_gram:
        matrix, terms, count = A.gram, magnitude(w), w.state.size
        for j in range(n):
            w.scores[j] = w.first[j]
        for i in range(count):
            w.picks[i], w.coefficients[i] = w.support[i], -w.x[i]
    else:
        matrix, terms = A.rows, np.sqrt(w.state.misfit)
        for j in range(n):
            w.scores[j] = 0
        for row in range(m):
            w.picks[count], w.coefficients[count] = row, w.residual[row]
            count += w.residual[row] != 0
    for i in range(count, count + 3):
        w.picks[i], w.coefficients[i] = 0, 0
    _add_rows(matrix, w.picks, w.coefficients, count, w.scores)
    return 6e-8 * (4 + np.sqrt(m) / 2) * terms


@routine
def _add_rows(matrix: Array, picks: Array, coefficients: Array, count: int, out: Array) -> None:
    for i in range(0, count, 4):
        a, b, c, d = coefficients[i], coefficients[i + 1], coefficients[i + 2], coefficients[i + 3]
        p, q, r, s = picks[i], picks[i + 1], picks[i + 2], picks[i + 3]
        for j in range(len(out)):
            out[j] += a * matrix[p, j] + b * matrix[q, j] + c * matrix[r, j] + d * matrix[s, j]


@routine
def subtract_bounds(scores: Array, bounds: Array, positive: bool) -> None:
    """Turn correlations into the amounts by which they exceed their bounds."""
    mirror = np.float32(1 if positive else -1)
    for j in range(len(scores)):
        score, mirrored = scores[j], mirror * scores[j]
        scores[j] = (score if score > mirrored else mirrored) - bounds[j]


@routine
def best(scores: Array, offset: float) -> int:
    """The place of the largest score, to three digits, or −1 if all are below −offset."""
    never_inline()
    shift, top = np.float32(offset), np.int32(-1)
    for j in range(len(scores)):
        key = _key(scores[j] + shift, j)
        top = key if key > top else top
    if top >= 0:
        for j in range(top & _INDEX_BITS, len(scores), _INDEX_BITS + 1):
            if _key(scores[j] + shift, j) == top:
                return j
    return -1


@intrinsic
def _key(_: Any, score: Any, j: Any) -> Any:
    """Positive floats are ordered as their bits are, and a maximum of integers vectorises."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        int32 = context.get_value_type(numba.int32)
        high = builder.and_(builder.bitcast(arguments[0], int32), int32(~_INDEX_BITS))
        low = builder.and_(builder.trunc(arguments[1], int32), int32(_INDEX_BITS))
        return builder.or_(high, low)

    return numba.int32(numba.float32, numba.int64), build
