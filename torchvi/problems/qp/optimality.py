"""The stopping test of a quadratic program, and the proofs that it has no solution.

All of it is in equilibrated units. Write C = [A; G] and c = (b, h). At a point x with the
multiplier y, let s = c − Cx, z = −y and r = Px + q + Cᵀz. Each row and each column is measured by
its own terms, so that none can hide behind a larger one:

    row i      R = |c| + |C||x|               column j      D = |q| + |P||x| + |C|ᵀ|z|
    its z      Z = 1 / (|C| D⁻¹)              its x         X = |x| + FLOOR · mean |x|

Z is the size at which a multiplier matters to some column. These relative residuals must be small:

    equality      s / R
    inequality    min(s / R, z / Z)
    cone          ŝ − Π(ŝ − ẑ), where ŝ = s / R and ẑ = z / Z, with one R and Z for the cone
    variable      median((x − lb) / X, r / D, (x − ub) / X)

The terms of an equation with no constant can all vanish at a solution. Its scale therefore gains
FLOOR times the usual size of x, or of the objective's slope. A constant below NOISE times that size
counts as none.

For a large x or z the terms cancel, so a relative test would pass any such point. So |C||x| counts
only up to FARTHEST times the length that the data explain, and the duality gap is tested against
GAP times |q|ᵀ|x| + |xᵀPx|.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.linalg.krylov import Linear
from torchvi._core.vectors import divide, dot, join, norm, positive_or
from torchvi._kernels.conic.constants import FARTHEST, FLOOR, GAP, NOISE
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.certificates import (
    descends,
    is_farkas_vector,
    slack,
    support_of_box,
    without_small_entries,
)
from torchvi.problems.qp.cones import Cones
from torchvi.problems.qp.system import System

# Rounding leaves first-order steps in float32 no room for a lower floor than this.
_FLOOR = {torch.float32: 0.2, torch.float64: FLOOR}


class Optimality(NamedTuple):
    """The residuals at a point: those of the rows, of the variables, and the gap."""

    relative: Tensor
    """Each over its scale."""
    residual: Residual
    """In the user's units."""
    tight: Tensor
    """The rows whose multiplier outweighs their slack. For a cone, see `weight`."""
    lower: Tensor
    """The variables that rest on their lower bound."""
    upper: Tensor
    weight: Tensor
    """Z / R, which turns a slack into the units of a multiplier."""
    scales: tuple[Tensor, Tensor, Tensor]
    """R, D and X."""


class Equilibrated(NamedTuple):
    """A program in the units of its `system`."""

    system: System
    q: Tensor
    c: Tensor
    lb: Tensor
    ub: Tensor
    equal: Tensor
    """Which rows are equalities."""
    cones: Cones | None
    eps: float
    """The rounding error of the user's data."""

    def optimality(
        self,
        point: Iterate,
        reference_scale: Tensor | None = None,
        products: tuple[Linear, Linear, Linear] | None = None,
    ) -> Optimality:
        """Measure a point.

        Args:
            products: those with P̂, Ĉ and Ĉᵀ, to use for the errors in place of the system's own.
        """
        system, cones, (x, y) = self.system, self.cones, point
        hessian, matvec, rmatvec = products or (system.P.matvec, system.C.matvec, system.C.rmatvec)
        curvature, s, z = hessian(x), self.c - matvec(x), -y
        r, above, below = curvature + self.q - rmatvec(y), x - self.lb, x - self.ub
        with torch.no_grad():
            R, Z, D, X, size, rounding = self._scales(point, reference_scale)
            lower, upper = r * X >= above * D, r * X <= below * D
            tight, weight = self.equal | (s / R <= z / Z), Z / R
        by_row, row_scale = s.where(tight, z), R.where(tight, Z)
        products_by_row = z * s.nan_to_num(0.0, 0.0)
        if cones is not None:
            own, own_z, own_weight = map(cones.of, (s, z, weight))
            by_row = cones.into(by_row, own - cones.project(own - own_z / own_weight))
            row_scale = cones.into(row_scale, cones.of(R))
            tight = cones.into(tight, torch.ones_like(cones.of(tight)))
            summed = cones.total(cones.of(products_by_row))
            products_by_row = cones.into(products_by_row, summed - cones.tail(summed))
        fixed = lower | upper
        by_column = above.where(lower, below.where(upper, r))

        # At x = 0 the gap and the objective both vanish, so their slopes are compared.
        reach = x.abs() + ~x.any(-1, keepdim=True)
        distance = above.where(r > 0, below).abs().minimum(reach)
        gap = join([r * distance, products_by_row]).abs().sum(-1, keepdim=True)
        paid = dot(self.q.detach().abs(), size)
        gap = (gap + rounding) * (paid > 0)  # Otherwise the objective may vanish with the gap.
        objective = GAP * (paid + dot(curvature, x).detach().abs()) + torch.finfo(x.dtype).tiny

        d, e = system.units(x)
        units = join([e.reciprocal().where(tight, e), d.where(fixed, d.reciprocal()), paid * 0 + 1])
        value = join([by_row, by_column, gap]).abs()
        scale = join([row_scale, X.where(fixed, D), objective])
        residual = Residual(value * units, scale * units)
        return Optimality(value / scale, residual, tight, lower, upper & ~lower, weight, (R, D, X))

    def _scales(self, point: Iterate, reference_scale: Tensor | None) -> tuple[Tensor, ...]:
        """R, Z, D and X, the size of x in the gap, and the rounding error of the gap."""
        (x, y), P, C, cones = point, self.system.abs_P, self.system.abs_C, self.cones
        floor, info = _FLOOR[x.dtype], torch.finfo(x.dtype)
        tiny, q, c, z = info.tiny**0.5, self.q.abs(), self.c.abs().nan_to_num(0.0, 0.0), y.abs()
        size = x.abs() if reference_scale is None else x.abs().maximum(reference_scale.abs())
        length, curved, pushed = size.mean(-1, keepdim=True), P.matvec(size), C.rmatvec(z)

        # A variable on its bound has no error, so a huge cost on it excuses nothing.
        free = (x != self.lb) & (x != self.ub)
        counted = size + free * positive_or(floor * length, 1.0)
        cheapest = q.masked_fill(q == 0, torch.inf).amin(-1, keepdim=True)
        slope = dot(counted, q + curved) / counted.sum(-1, keepdim=True)
        slope = positive_or(slope, positive_or(cheapest, 1.0))
        slope = slope + z.sum(-1, keepdim=True) / max(z.shape[-1], 1)
        D = q + curved + pushed + (q <= NOISE * slope) * (floor * slope)

        longest = join([c, self.lb, self.ub]).abs().nan_to_num(0.0, 0.0).amax(-1, keepdim=True)
        farthest = FARTHEST * (longest + dot(self.q, x).abs() / cheapest).where(
            longest > 0, info.max
        )
        usual = length.minimum(farthest)
        R = c + C.matvec(size).minimum(farthest) + (c <= NOISE * usual) * (floor * usual) + tiny
        inverse = C.matvec(D.reciprocal()) + slope.reciprocal()
        if cones is not None:
            R, inverse = (cones.into(v, cones.largest(cones.of(v))) for v in (R, inverse))
        X = size + (floor * length + tiny)
        return R, inverse.reciprocal(), D, X, counted, info.eps * dot(counted, pushed)

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        """Whether y, or its change, is a Farkas vector."""
        system, tolerance = self.system, self._tolerance(point.x)
        z = torch.stack([-point.multiplier, earlier.multiplier - point.multiplier])
        z = without_small_entries(divide(z, norm(z)), tolerance)
        y = -z.where(self.equal, self.in_cones(z)) * self.c.isfinite()
        direction, sizes = system.C.rmatvec(y), system.abs_C.rmatvec(y.abs())
        support = support_of_box(direction, sizes, self.lb, self.ub, point.x, tolerance)
        return is_farkas_vector(y, self.c.nan_to_num(0.0, 0.0), [support], tolerance).any(0)

    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        """Whether the objective falls for ever along x, or its change, with nothing in the way.

        Far out on such a ray, rounding hides whether x is feasible. That takes another solve.
        """
        system, cones, tolerance = self.system, self.cones, self._tolerance(point.x)
        ray = torch.stack([point.x, point.x - earlier.x])
        ray = ray * self.ub.where(ray > 0, self.lb).isinf()
        ray = without_small_entries(divide(ray, norm(ray)), tolerance)
        curvature, s = system.P.matvec(ray), -system.C.matvec(ray) * self.c.isfinite()
        terms, row_terms = system.abs_P.matvec(ray.abs()), system.abs_C.matvec(ray.abs())
        if cones is not None:
            row_terms = cones.into(row_terms, cones.largest(cones.of(row_terms)))
        # The curvature is of second order in the ray's error, so it must vanish to within rounding.
        flat = dot(ray, curvature) <= 2 * self.eps * dot(ray.abs(), terms)
        excess = s - self.in_cones(s) * ~self.equal
        kept = join([curvature, excess]).abs() <= tolerance * join([terms, row_terms])
        return (descends(self.q, ray, tolerance) & flat & kept.all(-1, keepdim=True)).any(0)

    def in_cones(self, v: Tensor) -> Tensor:
        """The nearest vector whose last entries are in the cones, and whose others are ≥ 0."""
        cones = self.cones
        return v.relu() if cones is None else cones.into(v.relu(), cones.project(cones.of(v)))

    def _tolerance(self, like: Tensor) -> float:
        """Iterates from a factorisation are accurate enough to be held to a stricter standard."""
        return max(1e-10, 10 * self.eps) if self.system.explicit else slack(like)
