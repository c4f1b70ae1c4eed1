"""Newton's method on the active set, and the adjoint solve.

On the central path H has entries near s / z. Where s and z are complementary it has their limits, 0
for a row that holds and infinity for one that is released. The same matrix then gives Newton's
step, which for linear rows is exact, and the derivative of the solution.
`_kernels/conic/polish.py` is the same method, compiled.
"""

from typing import NamedTuple

from torch import Tensor

from torchvi._core.vectors import divide, join
from torchvi._kernels.conic import constants
from torchvi._kernels.conic.constants import DIRECTIONS, EXACT, RELEASED
from torchvi.engine.states import where_state
from torchvi.problems.base import Iterate
from torchvi.solvers.qp.central_path import Point, StandardForm, peak
from torchvi.solvers.qp.cone_scaling import Block
from torchvi.solvers.qp.kkt import Newton


class Best(NamedTuple):
    """The best complementary point so far."""

    point: Point
    error: Tensor
    """Its largest relative residual."""
    largest: Tensor
    """Its largest residual in the user's units."""
    change: Tensor
    """The relative length of Newton's step from there."""


def polish(form: StandardForm, point: Point, best: Best, running: Tensor) -> tuple[Best, Tensor]:
    """Take Newton's steps from a point, and keep the best. A final one ends a sample's run."""
    n, d, trying, before = form.n, form.problem.system.units(point.x)[0], running, best.error
    for count in range(constants.ROUNDS):
        point = _separate(form, point, settled=count > 0)
        found = form.problem.optimality(Iterate(point.x, -form.split(point.z)[2]))
        error, largest = (peak(t) for t in (found.relative, found.residual.value))
        better = trying & (error < best.error)
        best = where_state(better.squeeze(-1), Best(point, error, largest, error * 0), best)
        running = running & ~(better & (error <= EXACT))
        trying = trying & running & (better | (error < before / 2) | (count < constants.PATIENCE))
        if not trying.any():
            break

        (R, D, X), length = found.scales, peak(join([point.x, form.least]))
        weights = join([D, join([X, X, R]).maximum(1e-8 * length)]).reciprocal()
        residual = form.residual(point)[0]
        du, pull, _ = _hold(form, point).solve(residual, weights, EXACT / 10, DIRECTIONS)
        dx, dz = du[..., :n], du[..., n:]
        change = peak(d * dx) / peak(d * (point.x.abs() + constants.CANCELLED * form.least))
        best, before = best._replace(change=change.where(better, best.change)), error
        final = better & (error <= constants.TRUSTED) & (change <= constants.SETTLED)
        if count:  # However short the step, x may move far once it has released a row.
            lowest = ((point.z + dz) * form.heads).amin(-1, keepdim=True)
            running = running & ~(final & (lowest >= -EXACT * point.ratio * length))
        if not (trying := trying & running).any():
            break

        # What the step cancels is zero, which no relative test could tell from noise.
        noise, moved = EXACT * peak(join([dx, dz / point.ratio])), join([point.x, point.z]) + du
        least = join([noise.expand_as(dx), (noise * point.ratio).expand_as(dz)])
        moved = moved * (moved.abs() > least.maximum(constants.CANCELLED * du.abs()))
        point = Point(moved[..., :n], point.s - pull * form.unequal, moved[..., n:], point.ratio)
    return best, running


def _separate(form: StandardForm, point: Point, settled: bool) -> Point:
    """Make a point complementary. Of each s and z, the one that outweighs the other stays.

    Once `settled`, a cone with both on its boundary weighs them alike, which rounds neither away.
    """
    (x, s, z, ratio), cones = point, form.cones
    if cones and settled:
        of_s, of_z = cones.head(cones.of(s)), cones.head(cones.of(z))
        ratio = cones.into(ratio.expand_as(s), (of_z / of_s).where((of_s > 0) & (of_z > 0), ratio))
    excess = z - ratio * s
    z, s = z.where(form.equal, form.slack(excess)), form.slack(-excess) / ratio
    lower, upper, _ = form.split(form.present & (s == 0))
    x = form.problem.lb.where(lower, form.problem.ub.where(upper, x))
    # A released row has whatever slack x leaves it.
    room = form.room(x)
    left = room.clamp(min=constants.LEAST_SLACK) * ((s > 0) & (room >= 0))
    return Point(x, cones.into(left, cones.of(s)) if cones else left, z, point.ratio)


def _hold(form: StandardForm, point: Point) -> Newton:
    """Factor the Newton matrix of a complementary point."""
    block, H = None, RELEASED * ((point.s > 0) | ~form.present).double()
    if cones := form.cones:
        s, z = cones.head(cones.of(point.s)), cones.head(cones.of(point.z))
        square = (s / z).where(z > 0, RELEASED) * (s > 0)
        block = Block(square, ((s <= 0) | (z <= 0)).double(), cones.of(point.s))
    return Newton(form.problem, point.ratio, H, block)


def solve_adjoint(form: StandardForm, point: Point, right: Tensor) -> tuple[Tensor, ...]:
    """The solution of [P Bᵀ; B −H] v = right at a solution, and its two relative residuals."""
    newton, counted = _hold(form, point), form.present & (point.s == 0)
    if cones := form.cones:
        s, z = cones.head(cones.of(point.s)), cones.head(cones.of(point.z))
        counted = cones.into(counted, (s == 0) | (z > 0))
    weights = join([point.ratio.reciprocal().expand_as(point.x), counted])
    right = right.where(weights > 0, 0.0)
    size = peak(right * weights)
    du, _, left = newton.solve(right, weights, EXACT * size, constants.ADJOINT_STEPS)
    length, error = peak(du[..., : form.n]), peak(left * weights)
    linear = (left * weights)[..., form.n : left.shape[-1] - (cones.rows if cones else 0)]
    # The regularisation magnifies a part of `right` that has no solution, so solve without it.
    if (again := error > constants.TRUSTED * size + EXACT * length).any():
        better, _, rest = newton.solve(right - left, weights, EXACT * size, constants.ADJOINT_STEPS)
        du, error = better.where(again, du), peak((left + rest) * weights).where(again, error)
    return du * (weights > 0), divide(error, size), divide(peak(linear), size + length)
