"""Where the central path begins, and Mehrotra's predictor and corrector along it."""

import math

from torchvi._kernels.conic import cones
from torchvi._kernels.conic.constants import (
    DAMPED_FROM,
    EQUALITY_WEIGHT,
    GROWTH,
    HOPS,
    LARGE_MULTIPLIER,
    PROGRESS,
    RELEASED,
    ROUNDED_CURVATURE,
    STALLS,
    TO_BOUNDARY,
)
from torchvi._kernels.conic.equilibration import apply_units, equilibrate
from torchvi._kernels.conic.linear import (
    add_terms,
    clear,
    factor,
    peak,
    regularise,
    set_residual,
    set_slack_step,
    solve,
    substitute,
)
from torchvi._kernels.conic.polish import separate
from torchvi._kernels.conic.vectorised import (
    Lanes,
    Vector,
    anywhere,
    fabs,
    larger,
    smaller,
    where,
)
from torchvi._kernels.conic.workspace import Workspace
from torchvi._kernels.jit import integer, kernel, never_inline, routine


@kernel
def begin(w: Workspace, spread: float) -> None:
    """Equilibrate the data, test that P is semidefinite, and find the first point.

    Constants and costs more than `spread` times the usual are expected not to matter.
    """
    equilibrate(w)
    apply_units(w)
    slope = _test_convexity(w)

    # The part of c that x = 0 violates, and the part of q that no bound can absorb.
    unmet = w.right
    _nearest_slack(w, w.constant)
    for i in range(w.first_extra):
        unmet[i] = w.constant[i] - w.trial_s[i]
    for e in range(w.bounds_start, w.cones_start):
        j = w.columns[e]
        absorbed = w.unequal[w.rows[e]] * w.values[e] * w.constant[j] > 0.0
        unmet[j] = where(absorbed, 0.0, unmet[j])
    cost = _usual(w, integer(0), w.n, spread * spread, 0.0 * slope)
    curved = where(slope > 0.0, cost / slope, 0.0)  # The length at which P would stop x.
    length = _usual(w, w.n, w.first_extra, spread, curved)
    length, least = where(length > 0.0, length, 1.0), where(curved > 0.0, curved, math.inf)
    for i in range(w.n, w.first_extra):
        least = smaller(least, where(w.constant[i] == 0.0, math.inf, fabs(w.constant[i])))
    ratio = larger(slope, cost / length)
    w.ratio[0] = ratio = where(ratio > 0.0, ratio, 1.0)
    w.cost[0], w.least[0] = cost, smaller(least, length)

    # A least-squares compromise between the objective and the constraints.
    for j in range(w.n):
        w.right[j] = where(fabs(w.constant[j]) > cost, 0.0, w.constant[j])
    for i in range(w.n, w.first_extra):
        weight = EQUALITY_WEIGHT * w.equal[i] + w.unequal[i] + 1.0 / EQUALITY_WEIGHT
        w.diagonal[i] = -1.0 / (ratio * weight)
    regularise(w)
    factor(w)
    substitute(w, w.u)
    clear(w.s)
    set_residual(w, w.u, w.s)
    _nearest_slack(w, w.residual)
    length = larger(length, peak(w.u, integer(0), w.n))
    for i in range(w.n, w.first_extra):
        length = larger(length, fabs(w.residual[i] - w.trial_s[i]))
    _centre(w, length, ratio * length * length)


@routine
def _test_convexity(w: Workspace) -> Lanes:
    """Set `convex`, with every row released. Returns how fast the terms of Px grow with x."""
    sizes, slope, dominant = w.terms, 0.0, True
    clear(sizes)
    clear(w.c)
    for i in range(w.size):
        w.b[i], w.diagonal[i], w.shift[i] = 1.0, 0.0 if i < w.n else -RELEASED, -1.0
    add_terms(w, integer(0), w.C_start, w.b, sizes)
    for e in range(w.C_start):
        if w.rows[e] == w.columns[e]:
            w.c[w.rows[e]] += 4.0 * w.values[e]
    floor = 1e-6 * peak(sizes, integer(0), w.n)
    for j in range(w.n):
        slope, dominant = slope + sizes[j], dominant & (w.c[j] >= sizes[j])
        w.shift[j] = where(floor > 0.0, ROUNDED_CURVATURE * (sizes[j] + floor), 1.0)
    if anywhere(~dominant):  # Otherwise Gershgorin's theorem has settled it.
        dominant = factor(w)
    w.convex[0] = where(dominant, 1.0, 0.0)
    return slope / w.n


@routine
def _nearest_slack(w: Workspace, v: Vector) -> None:
    """Set `trial_s` to the projection of v onto the cones."""
    never_inline()
    for i in range(w.size):
        w.trial_u[i], w.trial_s[i] = 0.0, v[i] * w.unequal[i]
    separate(w, integer(0))


@routine
def _usual(w: Workspace, start: int, stop: int, spread: float, another: Lanes) -> Lanes:
    """The top of the usual group of sizes among these constants and `another`.

    The group begins at the size nearest to 1, or at the largest that must matter, which `right`
    holds, and ends at the first gap wider than `spread`.
    """
    never_inline()
    largest = peak(w.constant, start, stop)
    top = another = where(largest > 0.0, smaller(another, largest), another)
    for i in range(start, stop):
        size = fabs(w.constant[i])
        top = where(size + 1.0 / size < top + 1.0 / top, size, top)
    top = larger(top, peak(w.right, start, stop))
    for _ in range(HOPS):
        reach = spread * top
        top = larger(top, where(another <= reach, another, 0.0))
        for i in range(start, stop):
            size = fabs(w.constant[i])
            top = larger(top, where(size <= reach, size, 0.0))
    return top


@routine
def _centre(w: Workspace, margin: Lanes, product: Lanes) -> None:
    """Put s at a margin inside the cones, and z where s ∘ z is the same for every row."""
    for i in range(w.n, w.first_cone):
        w.s[i] = (w.trial_s[i] + margin) * w.unequal[i]
        w.u[i] = where(w.unequal[i] > 0.0, product / w.s[i], 0.0)
    for e in range(w.bounds_start, w.cones_start):  # A bound absorbs a huge cost from the start.
        i, push = w.rows[e], w.values[e] * w.constant[w.columns[e]]
        huge = push * w.unequal[i] > w.cost[0]
        w.u[i], w.s[i] = where(huge, w.u[i] + push, w.u[i]), where(huge, product / push, w.s[i])
    for k in range(len(w.heads) - 1):
        head = w.heads[k]
        for i in range(head, w.heads[k + 1]):
            w.s[i] = w.trial_s[i]
        w.s[head] = 2.0 * w.s[head] + margin
        root = cones.root_det(w, k, w.s)
        for i in range(head, w.heads[k + 1]):
            w.u[i] = w.s[i] * (product if i == head else -product) / (root * root)


@kernel
def follow(w: Workspace, goal: float, max_steps: float, calls: int) -> bool:
    """Step until each running sample is within `goal` of a solution, stalls or reaches its limit.

    Returns False if that takes more than `calls` steps, so that Ctrl-C gets its turn.
    """
    for _ in range(calls):
        distance, gap, degree = _measure(w)
        moving = (w.running[0] > 0.0) & (w.steps[0] < max_steps) & (w.stalls[0] < STALLS)
        moving = moving & (distance > goal)
        if not anywhere(moving):
            return True
        better = distance < PROGRESS * w.lowest[0]
        w.stalls[0] = where(moving, where(better, 0.0, w.stalls[0] + 1.0), w.stalls[0])
        w.lowest[0] = where(moving & better, distance, w.lowest[0])
        _step(w, moving, gap, degree, 1e-14 + 1e-3 * smaller(distance, 1e-2))
        w.steps[0] += where(moving, 1.0, 0.0)
    return False


@routine
def _measure(w: Workspace) -> tuple[Lanes, Lanes, Lanes]:
    """The relative distance from a solution, the duality gap and the number of its terms."""
    set_residual(w, w.u, w.s)
    length = larger(peak(w.u, integer(0), w.n), w.least[0])
    slope = larger(peak(w.curvature, integer(0), w.n), w.cost[0])
    large = peak(w.u, w.first_row, w.first_extra) / LARGE_MULTIPLIER
    slope = larger(slope, where(w.cost[0] > 0.0, large, 0.0))
    w.ratio[0] = where(slope > 0.0, slope / length, w.ratio[0])
    slope, distance, gap, degree = w.ratio[0] * length, 0.0, 0.0, len(w.heads) - 1.0
    for i in range(w.first_extra):
        w.weights[i] = 1.0 / ((slope if i < w.n else length) + fabs(w.constant[i]))
        distance = larger(distance, fabs(w.residual[i]) * w.weights[i])
        gap += w.s[i] * w.u[i]
    for i in range(w.n, w.first_cone):
        degree += w.unequal[i]
    for i in range(w.first_extra, w.size):
        w.weights[i] = 0.0
    degree = larger(degree, 1.0)
    # The gap tells which constraints hold. Newton's method removes what residuals are left.
    return larger(1e4 * distance * distance, gap / (degree * slope * length)), gap, degree


@routine
def _step(w: Workspace, moving: Lanes, gap: Lanes, degree: Lanes, accuracy: Lanes) -> None:
    for i in range(w.n, w.first_cone):
        w.diagonal[i] = where(w.unequal[i] > 0.0, -w.s[i] / w.u[i], RELEASED * (w.equal[i] - 1.0))
    for k in range(len(w.heads) - 1):
        cones.scale(w, k)
    regularise(w)
    factor(w)

    # The predictor aims at s ∘ z = 0, and how near it comes decides the centring.
    for i in range(w.size):
        w.target[i], w.right[i] = w.s[i], w.residual[i] + w.s[i]
    substitute(w, w.du)
    shrinkage, fall, rise = _examine(w)
    t = 1.0 / larger(shrinkage, 1.0)
    left = where(gap > 0.0, smaller(larger(1.0 - t * (fall - t * rise) / gap, 0.0), 1.0), 0.0)
    centre = left * left * left * gap / degree

    for i in range(w.n, w.first_cone):
        w.target[i] += where(w.unequal[i] > 0.0, (t * w.ds[i] * w.du[i] - centre) / w.u[i], 0.0)
    for k in range(len(w.heads) - 1):
        cones.correct(w, k, t, centre)
    for i in range(w.size):
        w.right[i] = w.residual[i] + w.target[i]
    solve(w, 1.0, accuracy, integer(4))
    shrinkage, fall, rise = _examine(w)

    t = TO_BOUNDARY / larger(shrinkage, TO_BOUNDARY)
    length = larger(peak(w.u, integer(0), w.n), w.least[0])
    t = smaller(t, GROWTH * length / peak(w.du, integer(0), w.n))
    # Unlike a linear program's, the gap is convex along the step. Steps past its minimum can cycle.
    damped = (w.steps[0] >= DAMPED_FROM) & (fall > 0.0) & (rise > 0.0)
    t = where(damped, smaller(t, 0.5 * fall / rise), t)
    moving = moving & (fabs(fall) + fabs(rise) < math.inf)  # Otherwise the factor has failed.
    for i in range(w.first_extra):
        w.u[i] += where(moving, t * w.du[i], 0.0)
        w.s[i] += where(moving, t * w.ds[i], 0.0)


@routine
def _examine(w: Workspace) -> tuple[Lanes, Lanes, Lanes]:
    """Complete the direction.

    Returns the reciprocal of the step to the boundary, and the two numbers with which a step of t
    changes the gap by t² · rise − t · fall.
    """
    never_inline()
    set_slack_step(w)
    shrinkage = fall = rise = 0.0
    for i in range(w.n, w.first_cone):
        w.du[i] *= w.equal[i] + w.unequal[i]
        own = larger(-w.ds[i] * w.u[i], -w.du[i] * w.s[i]) / (w.s[i] * w.u[i])
        shrinkage = larger(shrinkage, own)
    for k in range(len(w.heads) - 1):
        shrinkage = larger(shrinkage, cones.shrinkage(w, k, w.s, w.ds))
        shrinkage = larger(shrinkage, cones.shrinkage(w, k, w.u, w.du))
    for i in range(w.first_extra):
        fall -= w.s[i] * w.du[i] + w.u[i] * w.ds[i]
        rise += w.ds[i] * w.du[i]
    return shrinkage, fall, rise
