"""The kernel: each sample is brought to unit scale, solved and written out."""

from typing import Any, NamedTuple

import numpy as np

from torchvi._kernels.jit import kernel, routine
from torchvi._kernels.lasso.descent import descend
from torchvi._kernels.lasso.levels import meet_level
from torchvi._kernels.lasso.support import empty_support, include, sensitivities, set_penalty
from torchvi._kernels.lasso.workspace import NOISE, RADIUS, Array, Dictionary, Workspace
from torchvi._kernels.views import viewed

# An x whose image is below this fraction of ‖y‖ counts as zero, which has no relative error.
_NEGLIGIBLE = 1e-9


class Samples(NamedTuple):
    """The data in float64. Each array has a row for each sample, or one that all share."""

    y: Array
    level: Array
    weights: Array
    l2: Array
    row_weights: Array
    """At most 1."""
    form: int
    positive: bool


class Results(NamedTuple):
    x32: Array
    x64: Array
    """The solution is in one of these two, so that one compiled kernel serves both precisions."""
    dual: Array
    """The multiplier of the noise level. It has no columns in the other forms."""
    penalty: Array
    """The penalty that has the same solution."""
    residual: Array
    """The duality gap, or the excess over a noise level. It is infinite for a sample that was not
    finished, and NaN for data that are not finite."""
    scale: Array
    """½‖y‖², or for a noise level ‖y‖."""
    error: Array
    """An estimate of the relative error in x. It is infinite if a column ties with the support."""
    steps: Array


@routine
def of(array: Array, i: int) -> Any:
    """The data of sample i."""
    return array[min(i, len(array) - 1)]


@kernel
def normalise(matrix: Array, A: Dictionary) -> bool:
    """Fill a `Dictionary`, but for its Gram matrix. Returns whether the matrix is finite."""
    (m, n), (columns, rows, scale, _) = matrix.shape, A
    for j in range(n):
        scale[j] = 0
    for row in range(m):
        for j in range(n):
            scale[j] += matrix[row, j] * matrix[row, j]
    finite = True
    for j in range(n):
        finite = finite and scale[j] < np.inf
        scale[j] = 1 / np.sqrt(scale[j]) if scale[j] > 0 else 0.0
    for row in range(m):
        for j in range(n):
            rows[row, j] = matrix[row, j] * scale[j]
    for block in range(0, n, 16):  # So that the rows that are read stay in the cache.
        for j in range(np.uint32(block), np.uint32(min(block + 16, n))):
            for row in range(m):
                columns[j, row] = matrix[row, j] * scale[j]
    return finite


@routine
def load(A: Dictionary, w: Workspace, data: Samples, i: int) -> float:
    """Put sample i into the workspace, with an empty support. Returns ‖y‖, or 1 for 0, or NaN."""
    y, row_weights = of(data.y, i), of(data.row_weights, i)
    weights, state = of(data.weights, i), w.state
    square = 0.0
    for row in range(len(y)):
        w.row_weights[row] = row_weights[row]
        w.y[row] = entry = y[row] if row_weights[row] != 0 else 0.0
        square += row_weights[row] * entry * entry
    unit = np.sqrt(square) if square != 0 else 1.0
    for row in range(len(y)):
        w.y[row] *= 1 / unit
    undefined = 0
    for j in range(len(weights)):
        w.weights[j] = weights[j] * A.scale[j] if A.scale[j] > 0 else np.inf
        undefined += weights[j] != weights[j]
    empty_support(w)
    state.steps = 0
    state.penalty = state.gap = 0.0
    state.l2, state.positive = of(data.l2, i), data.positive
    state.screen_by_gram = state.factor_by_gram = len(A.gram) > 0 and 1e-25 < unit < 1e25
    finite = unit + state.l2 + of(data.level, i) < np.inf
    return unit if finite and not undefined else np.nan


@kernel
def solve_samples(
    start: int,
    stop: int,
    matrices: Array,
    dictionary: Dictionary,
    workspace: Workspace,
    samples: Samples,
    results: Results,
    first: Array,
    init: Array,
    rtol: float,
    exact_fit: Array | None,
) -> None:
    """Solve a range of samples.

    Args:
        matrices: A for each sample of the range, or for none if `dictionary` holds a shared A.
        first: Aᵀy in float32, if A has its Gram matrix. It may be the same array as `results.x32`.
        init: the starting points, or none.
        exact_fit: each sample's tolerances for `meet_level`. None if the level is a penalty,
            and then the search for a level is not even compiled.
    """
    A, w, data, out = viewed(dictionary), viewed(workspace), viewed(samples), viewed(results)
    for i in range(start, stop):
        finite = not len(matrices) or normalise(matrices[i - start], dictionary)
        unit = load(A, w, data, i)
        if not finite or np.isnan(unit):
            out.residual[i] = np.nan
            continue
        if w.state.screen_by_gram:
            for j in range(len(w.first)):
                w.first[j] = first[i, j] * np.float32(1 / unit)
        if len(init):
            _warm_start(A, w, init[i], unit)
        level = of(data.level, i) / unit
        if exact_fit is None:
            set_penalty(w, level)
            finished = descend(A, w, w.state.size > 0, rtol)
        else:
            finished = meet_level(A, w, data.form, level, rtol, of(exact_fit, i), out.dual[i])
        _write(A, w, data.form, level, unit, out, i)
        if finished:
            _report(A, w, data.form, level, unit, out, i)


@routine
def _warm_start(A: Dictionary, w: Workspace, x: Array, unit: float) -> None:
    """Take the support and the values of x, unless it is not sparse."""
    count = 0
    for j in range(len(x)):
        count += x[j] != 0
    for j in range(len(x) if count <= w.state.capacity else 0):
        allowed = w.weights[j] < np.inf and (x[j] > 0 or not w.state.positive)
        if allowed and 0 < abs(x[j]) < np.inf:
            include(A, w, j, x[j] / (unit * A.scale[j]))


@routine
def _write(
    A: Dictionary, w: Workspace, form: int, level: float, unit: float, out: Results, i: int
) -> None:
    """Write sample i in the user's units. Even if it is unfinished, it is within its radius."""
    size, single = 0.0, len(out.x32) > 0
    for j in range(len(w.scores) if single else 0):
        out.x32[i, j] = 0
    for place in range(w.state.size):
        size += w.weights[w.support[place]] * abs(w.x[place])
    for place in range(w.state.size):
        j, value = w.support[place], w.x[place] if w.signs[place] * w.x[place] >= 0 else 0.0
        outside = form == RADIUS and size > level and w.weights[j] > 0
        value *= (level / size if outside else 1.0) * unit * A.scale[j]
        if single:
            out.x32[i, j] = value
        else:
            out.x64[i, j] = value
    out.penalty[i], out.steps[i] = w.state.penalty * unit, w.state.steps


@routine
def _report(
    A: Dictionary, w: Workspace, form: int, level: float, unit: float, out: Results, i: int
) -> None:
    """Write the residual of a finished sample, and the estimate of its error."""
    state, misfit = w.state, np.sqrt(w.state.misfit)
    out.residual[i] = max(misfit - level, 0.0) * unit if form == NOISE else state.gap * unit * unit
    out.scale[i] = unit if form == NOISE else unit * unit / 2
    size, (condition, gain) = 0.0, sensitivities(A, w)
    for place in range(state.size):
        entry = (abs(w.x[place]) + _NEGLIGIBLE) * A.scale[w.support[place]]
        size += entry * entry
    error = gain * (state.distance + condition * state.rounding) / np.sqrt(size) if size else 0.0
    # If y is fitted and no penalty ranks the fits, every column ties, and none can do better.
    free = state.size == 0 or (state.penalty == 0 and form != NOISE)
    out.error[i] = np.inf if state.tied and not (free and misfit <= 4 * state.rounding) else error
