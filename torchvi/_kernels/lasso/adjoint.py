"""The backward pass: one solve with the Hessian on each sample's support."""

from typing import NamedTuple

import numpy as np

from torchvi._kernels.jit import kernel
from torchvi._kernels.lasso.batch import Results, Samples, load, normalise, of
from torchvi._kernels.lasso.factor import add, clear, dot
from torchvi._kernels.lasso.support import (
    ROUNDING,
    include,
    norm_and_slope,
    sensitivities,
    solve_hessian,
    update_gradient,
    update_residual,
)
from torchvi._kernels.lasso.workspace import NOISE, PENALTY, Array, Dictionary, Workspace
from torchvi._kernels.views import viewed


class Adjoints(NamedTuple):
    """The fields of `solvers.lasso.adjoint.Adjoint`. An unfinished sample keeps its zeros."""

    v: Array
    """It has no rows if it is not wanted."""
    image: Array
    """Av."""
    residual: Array
    """y − Ax, or no rows."""
    mu: Array
    level: Array
    """The gradient in the penalty, the radius or the noise level."""
    error: Array


@kernel
def solve_adjoints(
    start: int,
    stop: int,
    matrices: Array,
    dictionary: Dictionary,
    workspace: Workspace,
    samples: Samples,
    results: Results,
    solutions: Array,
    unheld: Array,
    grad: Array,
    adjoints: Adjoints,
) -> None:
    """Solve for a range of samples, given x and the gradient in it. See `solve_samples`.

    `unheld` marks the zeros of x that can move. It has no rows if there are none.
    """
    A, w, data = viewed(dictionary), viewed(workspace), viewed(samples)
    found, out, m, n = viewed(results), viewed(adjoints), len(A.rows), len(w.scores)
    for i in range(start, stop):
        if not found.residual[i] < np.inf:
            continue
        if len(matrices):
            normalise(matrices[i - start], dictionary)
        unit, penalty = load(A, w, data, i), found.penalty[i]
        x, w.state.factor_by_gram = solutions[i], False
        wanted = 0
        for j in range(n):
            if x[j] != 0:
                include(A, w, j, x[j] / (unit * A.scale[j]))
                wanted += 1
        if len(out.residual):  # Rounding x to float32 spoils a small residual.
            w.state.penalty = penalty / unit
            update_gradient(A, w)
            solve_hessian(w)
            add(w.x, 1.0, w.direction, w.state.size)
        for j in range(n if len(unheld) else 0):
            if unheld[i, j] and (w.state.size < m or w.state.l2 > 0):
                place = w.state.size
                include(A, w, j, 0.0)
                w.signs[place] = 0.0
                wanted += 1
        condition = sensitivities(A, w)[0]
        out.error[i] = ROUNDING * condition * condition if w.state.size == wanted else np.inf
        k, v = w.state.size, w.direction
        along = w.saved
        clear(along, k)
        slope = norm_and_slope(w)[1]
        for place in range(k):
            j = w.support[place]
            along[place], w.gradient[place] = v[place], grad[i, j] * A.scale[j]
        rate = dot(along, w.gradient, k)
        binds = data.form != PENALTY and penalty > 0 and slope > 0
        out.mu[i] = mu = rate / slope if binds else 0.0
        if data.form == PENALTY:
            out.level[i] = -rate
        elif data.form != NOISE:
            out.level[i] = mu
        elif binds:
            out.level[i] = -mu * of(data.level, i) / penalty
        elif slope > 0:  # From an exact fit, the noise level is the penalty times √slope.
            out.level[i] = -rate / np.sqrt(slope)

        solve_hessian(w)
        clear(w.column, m)
        for place in range(k):
            j, entry = w.support[place], v[place] - mu * along[place]
            add(w.column, entry, A.columns[j], m)
            if len(out.v):
                out.v[i, j] = entry * A.scale[j]
        for row in range(m):
            out.image[i, row] = w.column[row]
        if len(out.residual):
            y = of(data.y, i)
            for row in range(m):  # A row that is left out has a residual too, unless it is NaN.
                known = np.isfinite(y[row])
                w.y[row], w.row_weights[row] = (y[row] / unit, 1.0) if known else (0.0, 0.0)
            update_residual(A, w)
            for row in range(m):
                out.residual[i, row] = w.residual[row] * unit
