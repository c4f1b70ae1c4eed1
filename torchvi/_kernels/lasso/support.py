"""The support: adding and removing columns, and minimising over those that it has."""

import numpy as np

from torchvi._kernels.jit import integer, never_inline, routine
from torchvi._kernels.lanes import WIDTH, fma, load, negatives, splat, store
from torchvi._kernels.lasso.factor import add, clear, delete, dot, extend, solve
from torchvi._kernels.lasso.workspace import Dictionary, Workspace

# The least curvature, along a unit vector, that a factor from float32 or float64 products can show.
GRAM_CURVATURE, EXACT_CURVATURE = 1e-5, 1e-13
# The rounding in a float64 correlation, relative to ‖y‖ + ‖x‖₁.
ROUNDING = 1e-15


@routine
def products(A: Dictionary, w: Workspace, j: int) -> float:
    """gradient ← the Hessian's entries between column j and the support. Returns its own entry."""
    m, out, ridge = len(w.y), w.gradient, w.state.l2 * A.scale[j] * A.scale[j]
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
    """Add column j. `direction` holds H⁻¹ times its products with the support."""
    k = w.state.size
    extend(w.factor, w.direction, pivot, k)
    w.support[k], w.x[k] = j, value
    w.signs[k] = sign if w.state.positive or w.weights[j] > 0 else 0.0
    w.bounds[j], w.state.size = np.inf, k + 1
    w.state.used = max(w.state.used, k + 1)


@routine
def include(A: Dictionary, w: Workspace, j: int, value: float) -> None:
    """Add column j at a given value, unless there is no room or it depends on the support."""
    never_inline()
    diagonal = products(A, w, j)
    pivot = diagonal - solve_hessian(w)
    least = GRAM_CURVATURE if w.state.factor_by_gram else EXACT_CURVATURE
    if pivot > least * diagonal and w.state.size < w.state.capacity:
        append(w, j, value, -1.0 if value < 0 else 1.0, pivot)
    else:
        w.bounds[j] = w.state.penalty * w.weights[j]


@routine
def empty_support(w: Workspace) -> None:
    k, w.state.size, w.state.used = w.state.used, 0, 0
    for i in range(k):
        clear(w.factor[i], k)
    for vector in (w.x, w.signs, w.gradient, w.direction):
        clear(vector, k)


@routine
def refactor(A: Dictionary, w: Workspace) -> None:
    """Factor the support anew from float64 products, and use those from here on."""
    never_inline()
    size, w.state.factor_by_gram = w.state.size, False
    for i in range(size):
        w.saved[i] = w.x[i]
    empty_support(w)
    for i in range(size):
        include(A, w, w.support[i], w.saved[i])


@routine
def advance(w: Workspace, sign: float, length: float) -> tuple[float, bool]:
    """Move x along ±`direction` by `length`, or until an entry reaches zero, which is then removed.

    Returns how far x moved, and whether it was stopped. `gradient` loses the same entry.
    """
    k, place = w.state.size, integer(-1)
    for block in range(0, k, WIDTH):
        moved = fma(splat(sign * min(length, 1e200)), load(w.direction, block), load(w.x, block))
        if negatives(fma(moved, load(w.signs, block), splat(0.0))):
            for i in range(block, block + WIDTH):
                rate, room = -sign * w.signs[i] * w.direction[i], w.signs[i] * w.x[i]
                if (rate > 0) & (room <= length * rate):
                    length, place = max(room, 0.0) / rate, i
    if length < np.inf:
        add(w.x, sign * length, w.direction, k)
    if place >= 0:
        _remove(w, place)
    return length, place >= 0


@routine
def _remove(w: Workspace, place: int) -> None:
    never_inline()
    j, last = w.support[place], w.state.size - 1
    delete(w.factor, place, last + 1, w.spare)
    w.bounds[j], w.support[place] = w.state.penalty * w.weights[j], w.support[last]
    for vector in (w.x, w.signs, w.gradient, w.direction):
        vector[place] = vector[last]
        vector[last] = 0.0
    w.state.size, w.state.steps = last, w.state.steps + 1


@routine
def solve_hessian(w: Workspace) -> float:
    """direction ← H⁻¹ gradient. Returns their inner product."""
    return solve(w.factor, w.gradient, w.direction, w.state.size)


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
        length, stopped = advance(w, 1.0, 1.0)
        if not stopped:
            return moved + np.sqrt(product)
        moved = np.inf
        for i in range(w.state.size):
            w.gradient[i] *= 1 - length


@routine
def update_residual(A: Dictionary, w: Workspace) -> None:
    never_inline()
    m, r = len(w.y), w.residual
    for row in range(m):
        r[row] = w.y[row]
    for i in range(w.state.size):
        add(r, -w.x[i], A.columns[w.support[i]], m)
    misfit = 0.0
    for row in range(m):
        misfit += w.row_weights[row] * r[row] * r[row]
        r[row] *= w.row_weights[row]
    w.state.misfit = misfit


@routine
def update_gradient(A: Dictionary, w: Workspace) -> float:
    """Compute the residual and the objective's negative gradient. Returns its largest entry."""
    never_inline()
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
def sensitivities(A: Dictionary, w: Workspace) -> tuple[float, float]:
    """Bounds on how far x moves when Ax moves by 1: with unit columns, and in the user's units."""
    never_inline()
    k, unit, user = w.state.size, 0.0, 0.0
    for block in range(0, k, WIDTH):
        squares = splat(0.0)
        for i in range(k):
            squares = fma(load(w.factor[i], block), load(w.factor[i], block), squares)
        store(w.spare, block, squares)
    for i in range(k):
        scale = A.scale[w.support[i]]
        unit, user = unit + w.spare[i], user + w.spare[i] * scale * scale
    return np.sqrt(unit), np.sqrt(user)


@routine
def refine(A: Dictionary, w: Workspace) -> float:
    """Minimise over the support to rounding. Returns the error left in the gradient, or inf."""
    never_inline()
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
