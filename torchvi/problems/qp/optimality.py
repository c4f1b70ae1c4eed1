"""How far a point is from solving a quadratic program.

Each row and each variable is tested against its own terms, so none can hide behind a larger one.
Those terms may all vanish, so an entry of x or y also counts with a share of the size at which it
would begin to matter to some equation. The duality gap is tested against the objective, so that an
iterate on its way to infinity excuses nothing.

Nothing in the data tells how near to zero is near enough for the whole of x, since a bound may be
as loose as it likes. So x = 0 is tested as a point of its own, at which the gap and the objective
both vanish, and their slopes are compared instead.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.linalg.krylov import Linear
from torchvi._core.vectors import dot, join, positive_or
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.qp.kkt import Active
from torchvi.problems.qp.system import System

# The share that counts of terms which cancel, and of the size at which a zero would matter.
_SHARE = {torch.float32: 0.2, torch.float64: 1e-2}
# They count up to so many times the objective's terms, or the length that the data explain.
_MOST_OBJECTIVE, _MOST_LENGTH = 30.0, 4.0
# A constant this far below the typical size is taken for a rounded zero.
_NOISE = 1e-14


class Vectors(NamedTuple):
    """The vectors of a quadratic program in balanced units, and the sizes that they imply."""

    q: Tensor
    rhs: Tensor
    """(b, h), with zero in place of an infinite h."""
    lower: Tensor
    """(b, −inf), which bounds Cx from below."""
    upper: Tensor
    """(b, h)."""
    lb: Tensor
    ub: Tensor
    longest: Tensor
    """The largest finite constant in the constraints, or inf if all are zero."""
    flattest: Tensor
    """The reciprocal of the smallest nonzero entry of q."""
    units: Tensor
    """The user's unit for each residual."""

    @classmethod
    def of(
        cls, q: Tensor, lower: Tensor, upper: Tensor, lb: Tensor, ub: Tensor, d: Tensor, e: Tensor
    ) -> "Vectors":
        """Balance the user's vectors by the diagonals `d` and `e` of a `System`."""
        q, lower, upper, lb, ub = q * d, lower * e, upper * e, lb / d, ub / d
        longest = join([upper, lb, ub]).detach().abs().nan_to_num(0.0, 0.0).amax(-1, keepdim=True)
        flattest = q.detach().abs().reciprocal().nan_to_num(0.0, 0.0).amax(-1, keepdim=True)
        units = join([e.reciprocal(), d, d.reciprocal(), e, torch.ones_like(d[..., :1])])
        rhs, longest = upper.nan_to_num(0.0, 0.0), longest.masked_fill(longest == 0, torch.inf)
        return cls(q, rhs, lower, upper, lb, ub, longest, flattest, units)


class Optimality(NamedTuple):
    """The optimality conditions at a point, and the sizes to measure them by, in balanced units."""

    data: Vectors
    x: Tensor
    y: Tensor
    values: Tensor
    """Cx."""
    reduced: Tensor
    """The reduced gradient Px + q − Cᵀy, which the bounds' multipliers must equal."""
    value_scale: Tensor
    reduced_scale: Tensor
    x_scale: Tensor
    y_scale: Tensor
    objective_scale: Tensor
    """The size of the objective's terms, or of their slopes at the origin."""
    origin: Tensor
    """Whether x is zero, with no reference scale to give it a size."""

    def residual(self) -> Residual:
        """Each error and its scale, in the user's units: primal, dual, and then the gap."""
        data, x, y, reduced = self.data, self.x, self.y, self.reduced
        violation = self.values - self.values.clamp(data.lower, data.upper)
        # Only a constraint with no room to spare may have a multiplier.
        below, above, behind = self._room()
        unbalanced = reduced.clamp(-above, below)
        misplaced = y.maximum(-behind) * data.lower.isneginf()
        distance = (x - data.lb.where(reduced > 0, data.ub)).abs().minimum(x.abs())
        products = join([y * (self.values - data.rhs), reduced * distance])
        gap = _total(join([misplaced, unbalanced])).where(self.origin, _total(products))
        value = join([violation, x - x.clamp(data.lb, data.ub), unbalanced, misplaced, gap])
        scales = [self.value_scale, self.x_scale, self.reduced_scale, self.y_scale]
        return Residual(
            value.abs() * data.units, join([*scales, self.objective_scale]) * data.units
        )

    def active(self) -> Active:
        """The constraints whose multiplier outweighs their room."""
        below, above, behind = self._room()
        lower, rows = self.reduced >= below, self.data.lower.isfinite() | (-self.y >= behind)
        return Active(lower, (-self.reduced >= above) & ~lower, rows)

    def _room(self) -> tuple[Tensor, Tensor, Tensor]:
        """How far the lower and upper bounds and the inequalities are, in units of multipliers."""
        data, tiny = self.data, torch.finfo(self.x.dtype).tiny
        primal = join([self.x_scale, self.x_scale, self.value_scale])
        dual = join([self.reduced_scale, self.reduced_scale, self.y_scale])
        distance = join([self.x - data.lb, data.ub - self.x, data.upper - self.values]).relu()
        room = distance / (primal / (dual + tiny)).clamp(tiny, 1 / tiny)
        below, above, behind = room.split([self.x.shape[-1]] * 2 + [self.y.shape[-1]], -1)
        return below, above, behind

    def ratio(self) -> Tensor:
        """The size of y over that of x."""
        return positive_or(_mean(self.reduced_scale) / _mean(self.x_scale), 1.0)


def optimality(
    system: System,
    data: Vectors,
    point: Iterate,
    reference_scale: Tensor | None = None,
    products: tuple[Linear, Linear, Linear] | None = None,
) -> Optimality:
    """Measure a point in balanced units.

    Args:
        products: those with P̂, Ĉ and Ĉᵀ, to use for the errors in place of the system's own.
    """
    hessian, matvec, rmatvec = products or (system.P.matvec, system.C.matvec, system.C.rmatvec)
    x, share, P, C = point.x, _SHARE[point.x.dtype], system.abs_P, system.abs_C
    curvature, q, rhs = hessian(x), data.q.detach().abs(), data.rhs.detach().abs()
    # Where the objective is flat, any feasible point is a solution whose multiplier is zero.
    slope = curvature.detach().abs() + q
    y = point.multiplier * slope.any(-1, keepdim=True)
    values, reaction = matvec(x), rmatvec(y)
    reduced = curvature + data.q - reaction
    with torch.no_grad():
        size, abs_y = x.detach().abs(), y.detach().abs()
        size = size if reference_scale is None else size.maximum(reference_scale.abs())
        terms, typical = P.matvec(size) + C.rmatvec(abs_y), _mean(size)
        by_row, by_column = _sensitivity(rhs, C.matvec(size)), _sensitivity(q, terms)
        # The sizes at which each entry of x, and then of y, would begin to matter.
        x_floor = (typical.reciprocal() + C.rmatvec(by_row) + P.matvec(by_column)).reciprocal()
        terms = terms + q + P.matvec(x_floor)
        y_floor = (_mean(terms).reciprocal() + C.matvec(by_column)).reciprocal()
        x_scale, y_scale = size.add(x_floor, alpha=share), abs_y.add(y_floor, alpha=share)
        cancelled, origin = share * (terms + C.rmatvec(y_floor)), typical == 0
        # Far out, everything cancels. The data and the objective limit how much of that counts.
        most_length = _MOST_LENGTH * data.longest.addcmul(dot(data.q, x).abs(), data.flattest)
        counted = size.minimum(most_length).add(x_floor, alpha=share**2) + origin
        objective = dot(curvature, x).abs() + dot(q, counted)
        most = (_MOST_OBJECTIVE * objective).where(data.flattest > 0, torch.inf)
        objective = objective + dot(cancelled, x_scale + origin).minimum(most)
        scales = rhs + C.matvec(x_scale.minimum(most_length)), slope + reaction.abs() + cancelled
    return Optimality(data, x, y, values, reduced, *scales, x_scale, y_scale, objective, origin)


def _sensitivity(constant: Tensor, terms: Tensor) -> Tensor:
    """1 / size for the equations whose constant keeps their terms from vanishing, and else 0."""
    return (constant + terms).reciprocal().where(constant > _NOISE * _mean(terms), 0.0)


def _mean(v: Tensor) -> Tensor:
    return v.mean(-1, keepdim=True)


def _total(v: Tensor) -> Tensor:
    return torch.linalg.vector_norm(v, 1, -1, keepdim=True)
