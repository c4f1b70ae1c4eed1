"""Finding the penalty at which the solution has a given radius or noise level.

On one support, x is linear in the penalty λ: it grows by v = H⁻¹(weights · signs) as λ falls by 1.
With q = ⟨weights · signs, v⟩, its norm grows by q, and the misfit is a constant plus λ²q.
"""

import numpy as np

from torchvi._kernels.jit import routine
from torchvi._kernels.lasso.descent import descend
from torchvi._kernels.lasso.factor import dot
from torchvi._kernels.lasso.screening import correlate
from torchvi._kernels.lasso.support import (
    newton_step,
    norm_and_slope,
    set_penalty,
    solve_hessian,
    update_gradient,
    update_residual,
)
from torchvi._kernels.lasso.workspace import NOISE, Array, Dictionary, Workspace

# The penalty falls by at most this factor at a time, so that few columns enter only to leave again.
_FASTEST_FALL = 0.1


@routine
def meet_level(
    A: Dictionary, w: Workspace, form: int, level: float, rtol: float, exact_fit: Array, dual: Array
) -> bool:
    """Solve from the support that the workspace has. Returns whether that succeeded.

    Args:
        exact_fit: the tolerance of each row. A residual with ‖r / exact_fit‖ ≤ 1 is an exact fit.
        dual: receives the multiplier of the noise level, residual / λ.
    """
    fit = 0.0
    for row in range(len(exact_fit)):
        fit = max(fit, exact_fit[row])
    state, lightest = w.state, np.inf
    for j in range(len(w.weights)):
        lightest = min(lightest, w.weights[j] if w.weights[j] > 0 else np.inf)
    penalty = _first_penalty(A, w, lightest)
    low, high, fall, checked = -1.0, np.inf, _FASTEST_FALL, state.size > 0
    set_penalty(w, penalty)
    for _ in range(200):
        before = state.steps
        if not descend(A, w, checked, np.inf):
            return False
        if not checked and not state.factor_by_gram:
            checked, low, high = True, -1.0, np.inf
        if not checked:
            update_residual(A, w)
        size, slope = norm_and_slope(w)
        misfit = state.misfit
        excess = level * level - misfit if form == NOISE else size - level
        if excess > 0:
            low = penalty
        else:
            high = penalty

        # The penalty at which this support would meet the level.
        if slope == 0:
            target = penalty if form == NOISE and excess >= 0 else -1.0
        elif form == NOISE:
            target = np.sqrt(max(penalty * penalty + excess / slope, 0.0))
        else:
            target = penalty + excess / slope
        fits = state.l2 == 0 and misfit - penalty * penalty * slope <= 1e-3 * misfit + fit * fit
        exact = fits and slope > 0 and (level <= fit if form == NOISE else target <= 0.01 * penalty)
        met = abs(target - penalty) <= (max(rtol / 10, 1e-13) if checked else 1e-3) * penalty
        met = met or abs(excess) <= 4e-15 * (np.sqrt(misfit) if form == NOISE else size)
        if checked:
            if form == NOISE:
                _write_dual(A, w, slope, dual)
            if exact and _fit_exactly(A, w, np.inf if form == NOISE else level, exact_fit):
                state.distance = np.sqrt(state.misfit)
                return True
            if penalty == 0 and excess <= 0:
                return True
            if met:
                state.distance = abs(target - penalty) * np.sqrt(slope)
                return True
        elif exact or met or penalty == 0:
            checked, low, high = True, -1.0, np.inf
            if not met:
                continue

        if slope == 0 and not met:
            target = _entry_penalty(A, w, penalty) / 3
        elif not met:
            fall = fall * fall if state.steps == before else _FASTEST_FALL
            target = max(target, fall * penalty) if low < 0 else target
        if not met and not low < target < high:
            target = (max(low, 0.0) + high) / 2 if high < np.inf else 2 * low
        if low < 0 and target * lightest < 1e-14:
            target = 0.0
        norm_and_slope(w)
        for i in range(state.size):
            w.gradient[i] *= penalty - target
        penalty = target
        set_penalty(w, penalty)
        newton_step(w)
    return False


@routine
def _first_penalty(A: Dictionary, w: Workspace, lightest: float) -> float:
    """The penalty that a warm start implies, or else one at which only free columns enter."""
    size, _ = norm_and_slope(w)
    if size > 0:
        w.state.penalty = 0.0
        update_gradient(A, w)
        implied = dot(w.gradient, w.x, w.state.size) / size
        return max(implied, 1e-6 / lightest)
    return 1 / lightest


@routine
def _entry_penalty(A: Dictionary, w: Workspace, penalty: float) -> float:
    """The penalty below which a column with a weight would enter."""
    rounding, largest = correlate(A, w), 0.0
    for j in range(len(w.scores)):
        if w.weights[j] > 0:
            size = w.scores[j] if w.state.positive else abs(w.scores[j])
            largest = max(largest, size / w.weights[j] if size > rounding else 0.0)
    return min(largest, penalty) if largest > 0 else 1e-5 * penalty


@routine
def _write_dual(A: Dictionary, w: Workspace, slope: float, dual: Array) -> None:
    """residual / λ, or at λ = 0 its limit Av. It is zero where the noise level does not bind."""
    penalty, k = w.state.penalty, w.state.size
    for row in range(len(dual)):
        entry = w.residual[row] / penalty if slope > 0 and penalty > 0 else 0.0
        for i in range(k if penalty == 0 else 0):
            entry += w.row_weights[row] * A.columns[w.support[i], row] * w.direction[i]
        dual[row] = entry


@routine
def _fit_exactly(A: Dictionary, w: Workspace, radius: float, exact_fit: Array) -> bool:
    """Go to the limit of x as the penalty vanishes, if that has the same signs and fits y.

    Then the dual point at the present penalty proves it optimal. Otherwise x stays where it is.
    """
    state, k = w.state, w.state.size
    saved, penalty, state.penalty = w.saved, state.penalty, 0.0
    for i in range(k):
        saved[i] = w.x[i]
    for _ in range(2):
        update_gradient(A, w)
        solve_hessian(w)
        for i in range(k):
            w.x[i] += w.direction[i]
    size, negligible = 0.0, np.inf
    for row in range(len(exact_fit)):
        negligible = min(negligible, exact_fit[row] / 8)
    for i in range(k):
        if w.signs[i] * w.x[i] < 0 or abs(w.x[i]) < negligible:
            w.x[i] = 0.0
        size += w.weights[w.support[i]] * abs(w.x[i])
    for i in range(k):
        w.x[i] *= radius / size if size > radius and w.weights[w.support[i]] > 0 else 1.0
    update_residual(A, w)
    misfit = 0.0
    for row in range(len(exact_fit)):
        if w.row_weights[row] > 0:
            entry = w.residual[row] / exact_fit[row]
            misfit += entry * entry / w.row_weights[row]
    if misfit <= 1:
        return True
    for i in range(k):
        w.x[i] = saved[i]
    state.penalty = penalty
    update_residual(A, w)
    return False
