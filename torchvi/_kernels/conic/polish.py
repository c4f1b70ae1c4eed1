"""Newton's method on the active set, the stopping test, and the adjoint solve.

On the central path H has entries near s / z. Where s and z are complementary it has their limits, 0
for a row that holds and infinity for one that is released. The same matrix then gives Newton's
step, which for linear rows is exact, and the derivative of the solution.
"""

import math

from torchvi._kernels.conic import cones
from torchvi._kernels.conic.constants import (
    ADJOINT_STEPS,
    CANCELLED,
    DIRECTIONS,
    EXACT,
    FARTHEST,
    FLOOR,
    GAP,
    LEAST_SLACK,
    NOISE,
    PATIENCE,
    RELEASED,
    ROUNDS,
    SETTLED,
    TRUSTED,
)
from torchvi._kernels.conic.equilibration import apply_units
from torchvi._kernels.conic.linear import (
    add_terms,
    clear,
    copy,
    factor,
    multiply,
    peak,
    regularise,
    set_residual,
    set_slack_step,
    solve,
)
from torchvi._kernels.conic.vectorised import Lanes, anywhere, fabs, larger, smaller, where
from torchvi._kernels.conic.workspace import Workspace
from torchvi._kernels.jit import integer, kernel, never_inline, routine

_EPS, _TINY = 2.0**-52, 1e-300


@routine
def separate(w: Workspace, steps: int) -> None:
    """Make the trial point complementary. Of each s and z, the one that outweighs the other stays.

    After some `steps`, a cone with both on its boundary weighs them alike, to round neither away.
    """
    never_inline()
    z, s, ratio = w.trial_u, w.trial_s, w.ratio[0]
    for i in range(w.n, w.first_cone):
        excess = z[i] - ratio * s[i]
        z[i] = where(w.equal[i] > 0.0, z[i], larger(excess, 0.0) * w.unequal[i])
        s[i] = larger(-excess, 0.0) * w.unequal[i] / ratio
    for k in range(len(w.heads) - 1):
        head = w.heads[k]
        on_boundary = (s[head] > 0.0) & (z[head] > 0.0) & (steps > 0)
        cones.separate(w, k, where(on_boundary, z[head] / s[head], ratio))


@routine
def _hold(w: Workspace) -> None:
    """Factor the Newton matrix of the trial point."""
    never_inline()
    for i in range(w.n, w.first_cone):
        held = (w.equal[i] + w.unequal[i] > 0.0) & (w.trial_s[i] == 0.0)
        w.diagonal[i] = where(held, 0.0, -RELEASED)
    for k in range(len(w.heads) - 1):
        cones.hold(w, k)
    regularise(w)
    factor(w)


@kernel
def polish(w: Workspace, warm: bool) -> None:
    """Take Newton's steps from the trial point, and keep the best. A final one ends a sample's run.

    If `warm`, only x and z are given.
    """
    u, s, trying, before = w.trial_u, w.trial_s, w.running[0] > 0.0, math.inf
    if warm:
        clear(s)
        set_residual(w, u, s)
        for i in range(w.n, w.first_extra):
            s[i] = w.residual[i] * w.unequal[i]
    clear(w.target)
    for count in range(ROUNDS):
        separate(w, count)
        error, largest = _test(w)
        better = trying & (error < w.error[0])
        copy(u, w.best_u, better)
        copy(s, w.best_s, better)
        w.error[0], w.largest[0] = (
            where(better, error, w.error[0]),
            where(better, largest, w.largest[0]),
        )
        exact = better & (error <= EXACT)
        w.change[0], w.running[0] = where(exact, 0.0, w.change[0]), where(exact, 0.0, w.running[0])
        trying = trying & ~exact & (better | (error < 0.5 * before) | (count < PATIENCE))
        if not anywhere(trying):
            break
        before = error

        _hold(w)
        copy(w.residual, w.right, w.running[0] >= 0.0)
        solve(w, 0.0, 0.0 * error + 0.1 * EXACT, integer(DIRECTIONS))
        set_slack_step(w)
        change = length = 0.0
        for j in range(w.n):
            change = larger(change, fabs(w.du[j] * w.units[j]))
            length = larger(length, (fabs(u[j]) + CANCELLED * w.least[0]) * w.units[j])
        change = change / length
        # However short the step, x may move far once it has released a row.
        noise, final = EXACT * w.ratio[0] * larger(peak(u, integer(0), w.n), w.least[0]), better
        for i in range(w.n, w.first_cone):
            final = final & (w.unequal[i] * (u[i] + w.du[i]) >= -noise)
        final = final & (error <= TRUSTED) & (change <= SETTLED) & (count > 0)
        w.change[0], w.running[0] = (
            where(better, change, w.change[0]),
            where(final, 0.0, w.running[0]),
        )
        trying = trying & ~final
        if not anywhere(trying):
            break
        _move(w)


@routine
def _move(w: Workspace) -> None:
    """Take Newton's step. What it cancels is zero, which no relative test could tell from noise."""
    u, ratio = w.trial_u, w.ratio[0]
    noise = EXACT * larger(peak(w.du, integer(0), w.n), peak(w.du, w.n, w.first_extra) / ratio)
    for i in range(w.first_extra):
        moved, least = u[i] + w.du[i], noise if i < w.n else noise * ratio
        kept = (fabs(moved) > larger(CANCELLED * fabs(w.du[i]), least)) & (
            w.diagonal[i] > -RELEASED
        )
        u[i], w.trial_s[i] = where(kept, moved, 0.0), w.trial_s[i] + w.ds[i]


@routine
def _test(w: Workspace) -> tuple[Lanes, Lanes]:
    """The largest relative residual at the trial point, and the largest in the user's units.

    This is the test of `problems/qp/optimality.py`, for s and z that are complementary. It puts x
    exactly on the bounds that hold, and leaves the reciprocal of each scale in `weights`.
    """
    u, s, n, free, scales = w.trial_u, w.trial_s, w.n, w.d, w.weights
    for j in range(n):
        free[j] = 1.0
    for e in range(w.bounds_start, w.cones_start):
        i, j = w.rows[e], w.columns[e]
        held = (w.equal[i] + w.unequal[i] > 0.0) & (s[i] == 0.0)
        u[j], free[j] = where(held, w.values[e] * w.constant[i], u[j]), where(held, 0.0, free[j])
    set_residual(w, u, s)
    for i in range(n, w.first_cone):  # A released row has whatever slack x leaves it.
        slack = s[i] + w.residual[i]
        released = (s[i] > 0.0) & (slack >= 0.0)
        s[i] = where(released, larger(slack, LEAST_SLACK), 0.0)
        w.residual[i] = where(released, 0.0, slack)
    clear(w.terms)
    clear(w.curvature_terms)
    add_terms(w, integer(0), w.C_start, u, w.curvature_terms)
    add_terms(w, w.C_start, w.cones_start, u, w.terms)

    length = linear = quadratic = dual = 0.0
    cheapest = math.inf
    for j in range(n):
        length += fabs(u[j])
        linear, quadratic = linear + w.constant[j] * u[j], quadratic + w.curvature[j] * u[j]
        cheapest = smaller(cheapest, where(w.constant[j] == 0.0, math.inf, fabs(w.constant[j])))
    for i in range(w.first_row, w.first_extra):
        dual += fabs(u[i]) / (w.first_extra - w.first_row)
    length, longest = length / n, peak(w.constant, n, w.first_extra)
    farthest = where(longest > 0.0, FARTHEST * (longest + fabs(linear) / cheapest), math.inf)

    gap = paid = slope = total = 0.0
    for j in range(n):
        size = fabs(u[j]) + free[j] * where(length > 0.0, FLOOR * length, 1.0)
        gap += size * (fabs(w.residual[j]) + _EPS * w.terms[j])
        paid, slope = paid + size * fabs(w.constant[j]), slope + size * w.curvature_terms[j]
        total += size
    slope = dual + where(paid + slope > 0.0, (paid + slope) / total, w.ratio[0] * w.least[0])
    for i in range(w.first_extra):
        constant, usual = fabs(w.constant[i]), slope if i < n else smaller(length, farthest)
        terms = w.terms[i] + w.curvature_terms[i] if i < n else smaller(w.terms[i], farthest)
        scales[i] = constant + terms + where(constant > NOISE * usual, 0.0, FLOOR * usual)
        scales[w.leader[i]] = larger(scales[w.leader[i]], scales[i])
    for i in range(w.first_row, w.first_extra):
        gap += fabs(u[i] * w.residual[i])
    error = where(paid > 0.0, gap / (GAP * (paid + fabs(quadratic))), 0.0 * gap)
    largest = 0.0
    for back in range(w.first_extra):
        i = w.first_extra - 1 - back
        scale, usual = scales[w.leader[i]], slope if i < n else larger(length, w.least[0])
        error = larger(error, fabs(w.residual[i]) / (scale + _TINY))
        largest = larger(largest, fabs(w.residual[i]) / w.units[i])
        w.weights[i] = 1.0 / larger(scale, 1e-8 * usual)
    return error, largest


@kernel
def adjoint(w: Workspace) -> None:
    """Solve for `target` at the trial point.

    It leaves the relative residual in `error`, and in `largest` that of the linear rows alone,
    over the size of the solution's part for x.
    """
    apply_units(w)
    _hold(w)
    size = 0.0
    for i in range(w.first_extra):
        w.weights[i] = 1.0 / w.ratio[0] if i < w.n else where(w.diagonal[i] > -RELEASED, 1.0, 0.0)
        w.right[i] = w.target[i] = where(w.weights[i] > 0.0, w.target[i] * w.units[i], 0.0)
        size = larger(size, fabs(w.right[i] * w.weights[i]))
    for i in range(w.first_extra, w.size):
        w.right[i] = w.weights[i] = 0.0
    again = w.ratio[0] > 0.0  # True in every lane.
    for attempt in range(2):
        solve(w, 0.0, EXACT * size, integer(ADJOINT_STEPS))
        copy(w.du, w.u, again)
        multiply(w, w.u, w.right, 0.0)
        for i in range(w.first_extra):
            w.b[i] = (w.target[i] - w.right[i]) * w.weights[i]
        left, length = peak(w.b, integer(0), w.first_extra), peak(w.u, integer(0), w.n)
        w.error[0] = left / (size + _TINY)
        if attempt == 0:
            w.largest[0] = peak(w.b, w.n, w.first_cone) / (size + length + _TINY)
        # The regularisation magnifies a part of `target` that has no solution, so solve without it.
        again = left > TRUSTED * size + EXACT * length
        if not anywhere(again):
            break
    for i in range(w.first_extra):
        w.du[i] = where(w.weights[i] > 0.0, w.u[i] * w.units[i], 0.0)
