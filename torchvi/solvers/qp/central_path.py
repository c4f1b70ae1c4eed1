"""Where the central path begins, and Mehrotra's predictor and corrector along it.

The step is from Mehrotra, On the implementation of a primal-dual interior point method, 1992. The
regularisation makes it a proximal step, so that it takes dependent rows, a singular P and an empty
interior. `_kernels/conic/path.py` is the same method, compiled.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import dot, join, positive_or
from torchvi._kernels.conic import constants
from torchvi._kernels.conic.constants import EQUALITY_WEIGHT, RELEASED, TO_BOUNDARY
from torchvi.problems.qp.optimality import Equilibrated
from torchvi.solvers.qp import cone_scaling
from torchvi.solvers.qp.kkt import Newton


class Point(NamedTuple):
    x: Tensor
    s: Tensor
    z: Tensor
    ratio: Tensor
    """The size of z over that of x."""


class StandardForm:
    """All constraints as one list, Bx + s = c with B = [−I; I; C], and the sizes that they imply.

    Args:
        spread: constants and costs that are this many times the usual are expected not to matter.
    """

    def __init__(self, problem: Equilibrated, spread: float) -> None:
        self.problem, self.cones, self.n = problem, problem.cones, problem.q.shape[-1]
        q, pinned = problem.q, problem.lb == problem.ub  # One equality stands for both bounds.
        c = join([-problem.lb, problem.ub.masked_fill(pinned, torch.inf), problem.c])
        self.equal, self.present = join([pinned, pinned & False, problem.equal]), c < torch.inf
        self.unequal, self.c = self.present & ~self.equal, c.nan_to_num(0.0, 0.0, 0.0)
        self.heads = self.unequal.double()
        if cones := self.cones:
            self.heads = cones.into(self.heads, cones.indices(c)[2].double())
        self.degree = self.heads.sum(-1, keepdim=True).clamp(min=1)

        # What must matter: the part of c that x = 0 violates, and of q that no bound can absorb.
        self.unmet, (lower, upper, _) = self.c - self.slack(self.c), self.split(self.unequal)
        self.q_size, self.c_size = q.abs(), self.c.abs()
        self.cost = _usual(self.q_size, q * ~lower.where(q > 0, upper), spread**2)
        self.large = self.cost.sign() / constants.LARGE_MULTIPLIER
        self.slope = problem.system.abs_P.matvec(q.new_ones(self.n)).mean(-1, keepdim=True)
        curved = positive_or(self.cost / self.slope, 0.0)  # The length at which P would stop x.
        stops = join([self.c_size, curved.minimum(positive_or(peak(self.c), torch.inf))])
        self.length = positive_or(_usual(stops, self.unmet, spread), 1.0)
        stops = join([stops, curved, self.length])
        self.least = stops.masked_fill(stops == 0, torch.inf).amin(-1, keepdim=True)

    def split(self, v: Tensor) -> tuple[Tensor, ...]:
        """The entries that belong to the lower bounds, the upper bounds and the rows."""
        return v.split([self.n, self.n, v.shape[-1] - 2 * self.n], -1)

    def slack(self, v: Tensor) -> Tensor:
        """The projection of v onto the cones."""
        return self.problem.in_cones(v) * self.unequal

    def room(self, x: Tensor) -> Tensor:
        """c − Bx."""
        return (self.c - join([-x, x, self.problem.system.C.matvec(x)])) * self.present

    def residual(self, point: Point) -> tuple[Tensor, Tensor]:
        """(−q − Px − Bᵀz, c − Bx − s), and Px."""
        system, (lower, upper, rows) = self.problem.system, self.split(point.z)
        curvature = system.P.matvec(point.x)
        descent = lower - upper - curvature - self.problem.q - system.C.rmatvec(rows)
        return join([descent, self.room(point.x) - point.s]), curvature


def _usual(sizes: Tensor, needed: Tensor, spread: float) -> Tensor:
    """The top of the usual group of `sizes`.

    The group begins at the size nearest to 1, or at the largest that is `needed`, and ends at the
    first gap wider than `spread`. A start far below it fails. A start far above it leaves x and z
    far out wherever they are not unique, and their rounding then hides the rest.
    """
    top = sizes.gather(-1, sizes.log().abs().argmin(-1, keepdim=True)).maximum(peak(needed))
    for _ in range(constants.HOPS):
        top = top.maximum(peak(sizes * (sizes <= spread * top)))
    return top


def begin(form: StandardForm, batch: torch.Size) -> Point:
    """A least-squares compromise between the objective and the constraints, inside the cones."""
    q, cones = form.problem.q, form.cones
    ratio = positive_or(form.slope.maximum(form.cost / form.length), 1.0).expand(*batch, 1)
    weight = EQUALITY_WEIGHT * form.equal.double() + form.unequal + 1 / EQUALITY_WEIGHT
    huge = q * (form.q_size > form.cost)
    newton = Newton(form.problem, ratio, (ratio * weight).reciprocal())
    x = newton.solve(join([huge - q, form.unmet]))[0][..., : form.n]
    s = form.slack(room := form.room(x))
    margin = peak(join([x, room - s, form.length]))
    product, s = ratio * margin**2, s + margin * form.heads
    z = (product / s).where(form.unequal, 0.0)
    if cones:
        own = cones.of(s) + cones.of(form.heads * (s - margin))
        s, z = cones.into(s, own), cones.into(z, product * cone_scaling.inverse(cones, own))
    # A bound absorbs a huge cost from the start.
    push = join([huge, -huge, torch.zeros_like(form.problem.c)]).relu() * form.unequal
    return Point(x, (product / push).where(push > 0, s), z + push, ratio)


def measure(form: StandardForm, point: Point) -> tuple[Point, Tensor, Tensor]:
    """The point with its ratio renewed, its residual and its relative distance from a solution."""
    residual, curvature = form.residual(point)
    length, large = peak(join([point.x, form.least])), point.z[..., 2 * form.n :] * form.large
    slope = peak(join([curvature, form.cost, large]))
    ratio = (slope / length).where(slope > 0, point.ratio)
    slope = ratio * length
    error = peak(residual / join([slope + form.q_size, length + form.c_size]))
    # The gap tells which constraints hold. Newton's method removes what residuals are left.
    gap = dot(point.s, point.z) / (form.degree * slope * length)
    return point._replace(ratio=ratio), residual, gap.maximum(1e4 * error**2)


def step(
    form: StandardForm, point: Point, residual: Tensor, moving: Tensor, damped: Tensor
) -> Point:
    """The next point of the `moving` samples."""
    (x, s, z, ratio), cones, n = point, form.cones, form.n
    inverse = z.reciprocal().where(form.unequal, 0.0)
    block = cone_scaling.scale(cones, cones.of(s), cones.of(z)) if cones else None
    H = (s * inverse).where(form.present, RELEASED)
    newton, both, gap = Newton(form.problem, ratio, H, block), torch.stack([s, z]), dot(s, z)
    partners, dual, primal = both.flip(0), residual[..., :n], residual[..., n:]

    def direction(target: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Newton's step with ds + H dz = −target, and the reciprocal of the step to the boundary.

        A step of t changes the gap by t² · rise − t · fall.
        """
        du, pull, _ = newton.solve(join([dual, primal + target]))
        way = torch.stack([-(target + pull) * form.unequal, du[..., n:] * form.present])
        shrinkage = (-way / both).where(form.unequal, 0.0)
        if cones:
            own = cone_scaling.shrinkage(cones, cones.of(both), cones.of(way))
            shrinkage = cones.into(shrinkage, own)
        rise, fall = dot(*way), -dot(partners, way).sum(0)
        return du[..., :n], way, shrinkage.amax((0, -1)).unsqueeze(-1), fall, rise

    # The predictor aims at s ∘ z = 0, and how near it comes decides the centring.
    _, (ds, dz), shrinkage, fall, rise = direction(s)
    t = shrinkage.clamp(min=1).reciprocal()
    centre = (1 - t * (fall - t * rise) / gap).nan_to_num(0.0).clamp(0, 1) ** 3 * gap / form.degree
    correction = (t * ds * dz - centre) * inverse
    if cones and block:
        of_z, ds, dz = map(cones.of, (z, t * ds, dz))
        own = cone_scaling.correction(cones, block.axis, of_z, ds, dz, centre)
        correction = cones.into(correction, own)
    dx, way, shrinkage, fall, rise = direction(s + correction)

    t = TO_BOUNDARY / shrinkage.clamp(min=TO_BOUNDARY)
    t = t.minimum(constants.GROWTH * peak(join([x, form.least])) / peak(dx))
    # Unlike a linear program's, the gap is convex along the step. Steps past its minimum can cycle.
    t = t.minimum(fall / (2 * rise)).where(damped & (fall > 0) & (rise > 0), t)
    here = join([x, s, z])
    moved = here.addcmul(t, join([dx, *way]))
    moved = moved.where(moving & (peak(moved) < torch.inf), here)  # Else the factor has failed.
    x, s, z = moved.split([n, s.shape[-1], s.shape[-1]], -1)
    return Point(x, s, z, ratio)


def peak(v: Tensor) -> Tensor:
    """The size of the largest entry."""
    return torch.linalg.vector_norm(v, torch.inf, -1, keepdim=True)
