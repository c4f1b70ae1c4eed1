"""Solving at one penalty: columns enter while their correlation exceeds its bound."""

import numpy as np

from torchvi._kernels.jit import inlined, is_set, routine
from torchvi._kernels.lanes import WIDTH, fma, load, splat, total
from torchvi._kernels.lasso.factor import dot
from torchvi._kernels.lasso.screening import best, correlate, subtract_bounds
from torchvi._kernels.lasso.support import (
    EXACT_CURVATURE,
    GRAM_CURVATURE,
    ROUNDING,
    advance,
    append,
    newton_step,
    products,
    refactor,
    refine,
    solve_hessian,
    update_gradient,
    update_residual,
)
from torchvi._kernels.lasso.workspace import Dictionary, Workspace

_ENTERED, _SKIPPED, _NEEDS_FLOAT64, _FAILED = 0, 1, 2, 3
# One screening serves further columns while they have this fraction of the best score, and until so
# many have lost that fraction of their own to the columns that entered before them.
_FURTHER, _MISSES, _KEPT = 0.5, 2, 0.6
# A Newton step with a factor from the Gram matrix leaves at most this fraction of the error.
_CONTRACTION = 1e-7 / GRAM_CURVATURE


@inlined
def descend(A: Dictionary, w: Workspace, precise: bool, accuracy: float) -> bool:
    """Minimise at the state's penalty. Returns whether that succeeded.

    Args:
        precise: whether to work from float64 residuals at once. If not, x must be optimal on its
            support, and the Gram matrix serves for as long as it can.
        accuracy: the relative error in x that may be left. With inf, an answer from the Gram
            matrix is not checked.
    """
    state = w.state
    for _ in range(state.max_steps + 10):
        precise = precise or not state.factor_by_gram
        noise = refine(A, w) if precise else 0.0
        if noise == np.inf:
            return False
        rounding = correlate(A, w)
        subtract_bounds(w.scores, w.bounds, state.positive)
        state.rounding, state.distance, state.tied = noise, 0.0, False
        j = best(w.scores, 2 * rounding + 4 * noise)
        if j >= 0:
            outcome = _admit(A, w, j, rounding, noise)
            if outcome == _FAILED:
                return False
            if outcome == _NEEDS_FLOAT64:
                refactor(A, w)
            if outcome != _SKIPPED:
                continue
        if precise or accuracy == np.inf:
            return True
        # One step of refinement shows whether rounding has mattered.
        update_gradient(A, w)
        if newton_step(w) <= rounding and j < 0:
            change, k = w.direction, state.size
            if dot(change, change, k) <= accuracy * accuracy * dot(w.x, w.x, k):
                state.gap *= _CONTRACTION
                state.distance = _CONTRACTION * rounding
                return True
        precise = True
    return False


@inlined
def _admit(A: Dictionary, w: Workspace, j: int, rounding: float, noise: float) -> int:
    """Let column j enter, which has the best score, and then others whose score is near it.

    `rounding` bounds the error in the scores, and `noise` that in a float64 correlation. A `noise`
    of 0 means that correlations come from the Gram matrix.
    """
    top, outcome, misses = w.scores[j], _SKIPPED, 0
    while True:
        if j < 0 or misses >= _MISSES or not w.scores[j] > rounding + 4 * noise:
            j = _worst(A, w, rounding, noise) if noise > 0 and outcome == _SKIPPED else -1
            if j < 0:
                return outcome
        result = _try(A, w, j, _KEPT * w.scores[j] if outcome == _ENTERED else 0.0, noise)
        if result > _SKIPPED:
            return result
        outcome, misses = min(outcome, result), misses + (result == _SKIPPED)
        j = best(w.scores, -_FURTHER * top)


@routine
def _worst(A: Dictionary, w: Workspace, rounding: float, noise: float) -> int:
    """Of the columns that float32 cannot rule out, the one that violates most in float64, or −1."""
    worst, most, doubtful = -1, 4 * noise, 0
    for j in range(len(w.scores)):
        if w.scores[j] > -2 * rounding - 4 * noise:
            correlation = dot(A.columns[j], w.residual, len(w.y))
            size = correlation if w.state.positive else abs(correlation)
            violation, doubtful = size - w.state.penalty * w.weights[j], doubtful + 1
            if violation > most:
                worst, most = j, violation
            elif violation <= 4 * noise:
                w.scores[j] = -np.inf
                if violation > -4 * noise and not w.state.tied:
                    w.state.tied = not _is_repeated(A, w, j)
    if 8 * doubtful > len(w.scores):  # From the residual, rounding shrinks as the fit improves.
        w.state.screen_by_gram = False
    return worst


@routine
def _is_repeated(A: Dictionary, w: Workspace, j: int) -> bool:
    """Whether the support has a copy of column j. A tie with it says nothing about the error."""
    m, own = len(w.y), A.columns[j]
    for i in range(w.state.size):
        other, squares = A.columns[w.support[i]], splat(0.0)
        sign = splat(-1.0 if dot(own, other, m) > 0 else 1.0)
        for row in range(0, m, WIDTH):
            difference = fma(sign, load(other, row), load(own, row))
            squares = fma(difference, difference, squares)
        if total(squares) <= ROUNDING * ROUNDING:
            return w.state.l2 == 0
    return False


@inlined
def _try(A: Dictionary, w: Workspace, j: int, least: float, noise: float) -> int:
    """Let column j enter if, at the present x, it exceeds its bound by more than `least`."""
    w.scores[j], diagonal = -np.inf, 0.0
    if noise > 0:
        correlation = dot(A.columns[j], w.residual, len(w.y))
    else:
        diagonal = products(A, w, j)
        correlation = w.first[j] - dot(w.gradient, w.x, w.state.size)
    sign = -1.0 if correlation < 0 and not w.state.positive else 1.0
    violation = sign * correlation - w.state.penalty * w.weights[j]
    if not violation > max(least, 4 * noise):
        return _SKIPPED
    if noise > 0:
        diagonal = products(A, w, j)
    outcome = _enter(w, j, sign, violation, diagonal, noise)
    if noise > 0 and outcome == _ENTERED:
        update_residual(A, w)
    return outcome


@routine
def _enter(
    w: Workspace, j: int, sign: float, violation: float, diagonal: float, noise: float
) -> int:
    """Raise entry j from zero while the support stays optimal, until j is optimal too.

    `gradient` holds the column's products with the support. Entries that reach zero on the way
    leave, so a column that depends on the support replaces one of its members.
    """
    state, value, d = w.state, 0.0, w.direction
    while state.steps < state.max_steps and not is_set(w.flag):
        k = state.size
        pivot = max(diagonal - solve_hessian(w), 0.0)
        length = 1 + dot(d, d, k)
        if state.factor_by_gram and not pivot > GRAM_CURVATURE * diagonal * length:
            return _NEEDS_FLOAT64
        if value == 0 and violation <= 4 * noise * np.sqrt(length * (k + 1)):
            state.tied = True
            return _SKIPPED
        step, stopped = advance(w, -sign, violation / pivot if pivot > 0 else np.inf)
        if not stopped:
            if not pivot > EXACT_CURVATURE * diagonal * length or k == state.capacity:
                return _FAILED
            append(w, j, value + sign * step, sign, pivot)
            state.steps += 1
            return _ENTERED
        value, violation = value + sign * step, violation - step * pivot
    return _FAILED
