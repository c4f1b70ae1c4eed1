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

from torchvi._core.vectors import dot, join, positive_or
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.qp.kkt import Active
from torchvi.problems.qp.matrices import Matrices
from torchvi.problems.qp.system import System, Vectors

# The share that counts of terms which cancel, and of the size at which a zero would matter.
_SHARE = {torch.float32: 0.2, torch.float64: 1e-2}
# They count up to so many times the objective's terms, or the length that the data explain.
_MOST_WORK, _MOST_LENGTH = 30.0, 4.0
# A constant this far below the typical size is taken for a rounded zero.
_NOISE = 1e-14


class Balance(NamedTuple):
    """The optimality conditions at a point, and the sizes to measure them by, in balanced units."""

    data: Vectors
    units: tuple[Tensor, Tensor]
    x: Tensor
    y: Tensor
    excess: Tensor
    """Cx − (b, h)."""
    pull: Tensor
    """Px + q − Cᵀy, which the bounds must absorb."""
    extent: Tensor
    """The size of each entry of `excess`."""
    force: Tensor
    """The size of each entry of `pull`."""
    length: Tensor
    """The size of each entry of x."""
    price: Tensor
    """The size of each entry of y."""
    work: Tensor
    """The size of the objective's terms, or of their slopes at the origin."""
    origin: Tensor
    """Whether x is zero, with no reference_scale to give it a size."""

    def residual(self) -> Residual:
        """Each error and its scale, in the user's units: primal, dual, and then the gap."""
        data, (d, e), x, y = self.data, self.units, self.x, self.y
        violation = (self.excess * data.binding).maximum(-self.excess * data.equal)
        outside = (data.lb - x).maximum(x - data.ub).relu()
        # Only a constraint with no room to spare may have a multiplier.
        below, above, behind = self._room()
        unheld = self.pull.minimum(below).maximum(-above)
        unearned = y.maximum(-behind) * ~data.equal
        distance = (x - data.lb).where(self.pull > 0, data.ub - x).minimum(x.abs())
        gap = dot(y.abs(), self.excess.abs()) + dot(self.pull.abs(), distance.abs())
        gap = join([unheld, unearned]).abs().sum(-1, keepdim=True).where(self.origin, gap)
        value = join([violation / e, outside * d, unheld / d, unearned * e, gap]).abs()
        scale = join([self.extent / e, self.length * d, self.force / d, self.price * e, self.work])
        return Residual(value, scale)

    def active(self) -> Active:
        """The constraints whose multiplier outweighs their room."""
        below, above, behind = self._room()
        lower, rows = self.pull >= below, self.data.equal | (-self.y >= behind)
        return Active(lower, (-self.pull >= above) & ~lower, rows)

    def _room(self) -> tuple[Tensor, Tensor, Tensor]:
        """How far the lower and upper bounds and the inequalities are, in units of multipliers."""
        data, tiny = self.data, torch.finfo(self.x.dtype).tiny
        reach = (self.length / (self.force + tiny)).clamp(tiny, 1 / tiny)
        give = (self.extent / (self.price + tiny)).clamp(tiny, 1 / tiny)
        slack = (-self.excess).relu() + torch.where(data.binding, 0.0, torch.inf).to(give)
        return (self.x - data.lb).relu() / reach, (data.ub - self.x).relu() / reach, slack / give

    def ratio(self) -> Tensor:
        """The size of y over that of x."""
        return positive_or(_mean(self.force) / _mean(self.length), 1.0)


def balance(
    matrices: Matrices, system: System, vectors: Vectors, point: Iterate, reference_scale: Tensor
) -> Balance:
    """Measure a point. The errors come from the user's matrices, and the sizes from `system`."""
    (d, e), share = system.units(point.x), _SHARE[point.x.dtype]
    data, x = vectors.scaled(d, e), point.x / d
    curvature = d * matrices.curvature(point.x)
    # Where the objective is flat, any feasible point is a solution whose multiplier is zero.
    slope = (curvature.abs() + data.q.abs()).detach()
    multiplier = point.multiplier * (_mean(slope) > 0)
    y, push = multiplier / e, d * matrices.push(multiplier)
    excess, pull = e * matrices.image(point.x) - data.rhs, curvature + data.q - push
    with torch.no_grad():
        P, C = system.magnitudes(x)
        size, q, rhs = x.abs().maximum((reference_scale / d).abs()), data.q.abs(), data.rhs.abs()
        terms = P.matvec(size) + C.rmatvec(y.abs())
        forces = q + terms
        by_row, by_column = _sensitivity(rhs, C.matvec(size)), _sensitivity(q, terms)
        span = 1 / (1 / _mean(size) + C.rmatvec(by_row) + P.matvec(by_column))
        forces = forces + P.matvec(span)
        worth = 1 / (1 / _mean(forces) + C.matvec(by_column))
        length, price = size + share * span, y.abs() + share * worth
        cancelled = share * (forces + C.rmatvec(worth))
        origin = _mean(size) == 0
        # Far out, everything cancels. The data and the objective limit how much of that counts.
        most_length = _MOST_LENGTH * _explained_length(data, x)
        counted = size.minimum(most_length) + share**2 * span + origin
        work = dot(curvature, x).abs() + dot(q, counted)
        most_work = torch.where(_mean(q) > 0, _MOST_WORK * work, torch.inf)
        work = work + dot(cancelled, length + origin).minimum(most_work)
        extent, force = rhs + C.matvec(length.minimum(most_length)), slope + push.abs() + cancelled
    return Balance(data, (d, e), x, y, excess, pull, extent, force, length, price, work, origin)


def _sensitivity(constant: Tensor, terms: Tensor) -> Tensor:
    """1 / size for the equations whose constant keeps their terms from vanishing, and else 0."""
    return (constant > _NOISE * _mean(terms)) / (constant + terms + torch.finfo(terms.dtype).tiny)


def _explained_length(data: Vectors, x: Tensor) -> Tensor:
    """The largest constant in the constraints, and the length that ⟨q, x⟩ could have taken."""
    bound = join([data.lb, data.ub]).abs().nan_to_num(0.0, 0.0).amax(-1, keepdim=True)
    stated = join([data.rhs.abs(), bound]).amax(-1, keepdim=True)
    gentlest = 1 / data.q.abs().reciprocal().nan_to_num(0.0, 0.0).amax(-1, keepdim=True)
    return positive_or(stated, torch.inf) + dot(data.q, x).abs() / gentlest


def _mean(v: Tensor) -> Tensor:
    return v.mean(-1, keepdim=True)
