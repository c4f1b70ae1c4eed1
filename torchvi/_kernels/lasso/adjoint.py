"""The backward pass: one solve with the Hessian on each sample's support."""

from typing import NamedTuple

import numpy as np

from torchvi._kernels.jit import kernel
from torchvi._kernels.lasso.batch import Results, Samples, load, normalise, of
from torchvi._kernels.lasso.factor import add, clear, dot
from torchvi._kernels.lasso.support import include, norm_and_slope, solve_hessian, update_residual
from torchvi._kernels.lasso.workspace import (
    NOISE,
    PENALTY,
    UNFINISHED,
    Array,
    Dictionary,
    Workspace,
)
from torchvi._kernels.views import viewed


class Adjoints(NamedTuple):
    """What the gradients are made of. A sample without an answer keeps its zeros.

    With s = weights · signs, v solves Hv = g − μs. Where a radius or a noise level binds, μ makes
    ⟨s, v⟩ = 0, and otherwise it is 0.
    """

    v: Array
    """It has no rows if it is not wanted."""
    image: Array
    """Av."""
    residual: Array
    """y − Ax, or no rows."""
    mu: Array
    level: Array
    """The gradient in the penalty, the radius or the noise level."""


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
    grad: Array,
    adjoints: Adjoints,
) -> None:
    """Solve for a range of samples, given x and the gradient in it. See `solve_samples`."""
    A, w, data = viewed(dictionary), viewed(workspace), viewed(samples)
    found, out, m, n = viewed(results), viewed(adjoints), len(A.rows), len(w.scores)
    for i in range(start, stop):
        if found.status[i] > UNFINISHED:
            continue
        if len(matrices):
            normalise(matrices[i - start], dictionary)
        unit, penalty = load(A, w, data, i), found.penalty[i]
        x, w.state.factor_by_gram = solutions[i], False
        for j in range(n):
            if x[j] != 0:
                include(A, w, j, x[j] / (unit * A.scale[j]))
        if not data.positive:  # An entry that nothing holds at zero can leave it.
            for j in range(n):
                free = w.weights[j] == 0 or (penalty == 0 and data.form == PENALTY)
                if free and x[j] == 0 and w.weights[j] < np.inf:
                    include(A, w, j, 0.0)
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
