"""The support: adding and removing columns, and minimising over those that it has."""

import numpy as np

from torchvi._kernels.jit import routine
from torchvi._kernels.lasso.factor import delete, dot, solve_lower, solve_upper
from torchvi._kernels.lasso.workspace import Array, Dictionary, Workspace

# The least curvature, along a unit vector, that a factor from float32 or float64 products can show.
GRAM_CURVATURE, EXACT_CURVATURE = 1e-5, 1e-13
# The rounding in a float64 correlation, relative to ‖y‖ + ‖x‖₁.
ROUNDING = 1e-15


@routine
def products(A: Dictionary, w: Workspace, j: int, out: Array) -> float:
    """Write the Hessian's entries between column j and the support. Return its diagonal entry."""
    m, ridge = len(w.y), w.state.l2 * A.scale[j] * A.scale[j]
    if w.state.factor_by_gram:
        for i in range(w.state.size):
            out[i] = A.gram[j, w.support[i]]
        return A.gram[j, j] + ridge
    for row in range(m):
        w.column[row] = w.row_weights[row] * A.columns[j, row]
    for i in range(w.state.size):
        out[i] = dot(A.columns[w.support[i]], w.column, m)
    return dot(A.columns[j], w.column, m) + ridge


@routine
def append(w: Workspace, j: int, value: float, sign: float, pivot: float) -> None:
    """Add column j, whose row of the factor is in place but for its diagonal entry."""
    k = w.state.size
    w.support[k], w.x[k], w.factor[k, k] = j, value, 1 / np.sqrt(pivot)
    w.signs[k] = sign if w.state.positive or w.weights[j] > 0 else 0.0
    w.bounds[j], w.state.size = np.inf, k + 1


@routine
def include(A: Dictionary, w: Workspace, j: int, value: float) -> bool:
    """Add column j at a given value, unless there is no room or it depends on the support."""
    k = w.state.size
    row = w.factor[k]
    diagonal = products(A, w, j, row)
    solve_lower(w.factor, row, k)
    pivot = diagonal - dot(row, row, k)
    least = GRAM_CURVATURE if w.state.factor_by_gram else EXACT_CURVATURE
    if not pivot > least * diagonal or k + 1 == len(w.x):
        w.bounds[j] = w.state.penalty * w.weights[j]
        return False
    append(w, j, value, -1.0 if value < 0 else 1.0, pivot)
    return True


@routine
def refactor(A: Dictionary, w: Workspace) -> None:
    """Factor the support anew from float64 products, and use those from here on."""
    size, w.state.size, w.state.factor_by_gram = w.state.size, 0, False
    for i in range(size):
        include(A, w, w.support[i], w.x[i])


@routine
def advance(w: Workspace, length: float) -> tuple[float, bool]:
    """Move x along `direction` by `length`, or until an entry reaches zero, which is then removed.

    Returns how far x moved, and whether it was stopped. `gradient` loses the same entry.
    """
    k, place = w.state.size, np.int64(-1)
    for i in range(k):
        rate = -w.signs[i] * w.direction[i]
        if rate > 0 and w.signs[i] * w.x[i] <= length * rate:
            length, place = max(w.signs[i] * w.x[i], 0.0) / rate, i
    if length == np.inf:
        return length, False
    for i in range(k):
        w.x[i] += length * w.direction[i]
    if place >= 0:
        j = w.support[place]
        w.bounds[j] = w.state.penalty * w.weights[j]
        for i in range(place, k - 1):
            w.support[i], w.signs[i] = w.support[i + 1], w.signs[i + 1]
            w.x[i], w.gradient[i] = w.x[i + 1], w.gradient[i + 1]
        delete(w.factor, place, k)
        w.state.size, w.state.steps = k - 1, w.state.steps + 1
    return length, place >= 0


@routine
def solve_hessian(w: Workspace) -> float:
    """direction ← H⁻¹ gradient. Returns their inner product."""
    k = w.state.size
    for i in range(k):
        w.direction[i] = w.gradient[i]
    solve_lower(w.factor, w.direction, k)
    product = dot(w.direction, w.direction, k)
    solve_upper(w.factor, w.direction, k)
    return product


@routine
def set_penalty(w: Workspace, penalty: float) -> None:
    w.state.penalty = penalty
    for j in range(len(w.bounds)):
        w.bounds[j] = penalty * w.weights[j] if w.weights[j] < np.inf else np.inf
    for i in range(w.state.size):
        w.bounds[w.support[i]] = np.inf


@routine
def norm_and_slope(w: Workspace) -> tuple[float, float]:
    """The weighted norm of x, and ⟨s, H⁻¹s⟩ for s = weights · signs.

    It leaves s in `gradient`, and H⁻¹s in `direction`.
    """
    for i in range(w.state.size):
        w.gradient[i] = w.weights[w.support[i]] * w.signs[i]
    return dot(w.gradient, w.x, w.state.size), solve_hessian(w)


@routine
def newton_step(w: Workspace) -> float:
    """Cancel `gradient`, removing the entries that reach zero. Returns ‖AΔx‖, or inf if any do."""
    moved = 0.0
    while True:
        product = solve_hessian(w)
        length, stopped = advance(w, 1.0)
        if not stopped:
            return moved + np.sqrt(product)
        moved = np.inf
        for i in range(w.state.size):
            w.gradient[i] *= 1 - length


@routine
def update_residual(A: Dictionary, w: Workspace) -> None:
    m, r = len(w.y), w.residual
    for row in range(m):
        r[row] = w.y[row]
    for i in range(w.state.size):
        j, value = w.support[i], w.x[i]
        for row in range(m):
            r[row] -= value * A.columns[j, row]
    misfit = 0.0
    for row in range(m):
        misfit += w.row_weights[row] * r[row] * r[row]
        r[row] *= w.row_weights[row]
    w.state.misfit = misfit


@routine
def update_gradient(A: Dictionary, w: Workspace) -> float:
    """Compute the residual and the objective's negative gradient. Returns its largest entry."""
    update_residual(A, w)
    largest = gap = 0.0
    for i in range(w.state.size):
        j = w.support[i]
        ridge = w.state.l2 * A.scale[j] * A.scale[j] * w.x[i]
        bound = w.state.penalty * w.weights[j] * w.signs[i]
        w.gradient[i] = entry = dot(A.columns[j], w.residual, len(w.y)) - ridge - bound
        largest, gap = max(largest, abs(entry)), gap + abs(entry * w.x[i])
    w.state.gap = gap
    return largest


@routine
def magnitude(w: Workspace) -> float:
    """‖y‖ + ‖x‖₁, which bounds the terms that a correlation is summed from."""
    total = 1.0
    for i in range(w.state.size):
        total += abs(w.x[i])
    return total


@routine
def refine(A: Dictionary, w: Workspace) -> float:
    """Minimise over the support to rounding. Returns the error left in the gradient, or inf."""
    previous = np.inf
    for _ in range(50):
        error, rounding = update_gradient(A, w), ROUNDING * magnitude(w)
        if error <= rounding:
            return rounding
        if error < previous / 4:
            previous = error if newton_step(w) < np.inf else np.inf
        elif w.state.factor_by_gram:
            refactor(A, w)
            previous = np.inf
        else:
            return error if error <= 100 * rounding else np.inf
    return np.inf
