"""The constraints as an interior-point method sees them, and where its path begins."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, join, positive_or
from torchvi.problems.qp.kkt import factor
from torchvi.problems.qp.system import System, Vectors

# Levels belong together unless a gap of this factor parts them.
_GAP = 1e3


class Sides(NamedTuple):
    """All constraints as one list, B x̂ ≥ level with B = [−Ĉ; I; −I], in float64."""

    q: Tensor
    level: Tensor
    equal: Tensor
    """1 where the constraint is an equality, so that it has no slack and a free multiplier."""
    barred: Tensor
    """1 where it is an inequality. An infinite bound is neither."""

    @classmethod
    def of(cls, data: Vectors) -> "Sides":
        pinned = data.lb == data.ub
        equal = join([data.equal, pinned, torch.zeros_like(pinned)])
        finite = join([data.binding, data.lb.isfinite(), data.ub.isfinite() & ~pinned])
        level = torch.where(finite, join([-data.rhs, data.lb, -data.ub]), 0.0)
        return cls(data.q, level, equal.double(), (finite & ~equal).double())

    def split(self, v: Tensor) -> tuple[Tensor, ...]:
        """The entries that belong to the rows, the lower bounds and the upper bounds."""
        n = self.q.shape[-1]
        return v.split([v.shape[-1] - 2 * n, n, n], -1)

    def unmet(self) -> Tensor:
        """The levels of the constraints that x = 0 violates, and 0 for the others."""
        return self.level * self.equal + self.level.relu() * self.barred

    def values(self, system: System, x: Tensor) -> Tensor:
        return join([-system.C.matvec(x), x, -x]) - self.level


class Path(NamedTuple):
    """A point near the central path, or a direction from one."""

    x: Tensor
    slack: Tensor
    dual: Tensor


def likely_length(system: System, sides: Sides, reached: Tensor) -> Tensor:
    """The top of the group of levels in which x is expected to end, given a length it `reached`.

    Levels far below it are rounded zeros or margins, and a start as narrow as those fails. Levels
    far above it mean "no bound", and a start as wide as those leaves x and y far out wherever they
    are not unique. Of the groups that x can end in, the one nearest to 1 is taken.
    """
    stops = _stops(system, sides).minimum(positive_or(peak(sides.level), torch.inf))
    plainest = stops.gather(-1, stops.log().abs().argmin(-1, keepdim=True))
    sizes = stops.maximum(peak(join([plainest, sides.unmet(), reached]))).sort().values
    beyond = (sizes > _GAP * sizes.roll(1, -1)).cumsum(-1) > 0
    return positive_or(peak(sizes * ~beyond), 1.0)


def least_length(system: System, sides: Sides) -> Tensor:
    """The nearest to 0 that x could be stopped, unless at 0 itself."""
    nearest = positive_or(_stops(system, sides), torch.inf).amin(-1, keepdim=True)
    return positive_or(nearest, 1.0)


def centre(system: System, sides: Sides, length: Tensor) -> tuple[Path, Tensor]:
    """A first point, from a least-squares compromise that ignores constraints which 0 meets."""
    present, wanted = sides.equal + sides.barred, sides.unmet()
    ratio = positive_or(_slope(system, length).maximum(peak(sides.q) / length), 1.0)
    weight = ratio * (1e4 * sides.equal + sides.barred + 1e-4 * (1 - present))
    (row, lower, upper), (g, low, high) = sides.split(weight), sides.split(wanted)
    solve = factor(system, ratio, lower + upper, 1 / row, refinements=0)
    x = solve(lower * low - upper * high - sides.q, -g).x
    values = sides.values(system, x)
    length = peak(join([x, (-values).relu() * present, length]))
    slack = (values.relu() + length) * sides.barred
    return Path(x, slack, divide(ratio * length**2, slack)), ratio


def peak(v: Tensor) -> Tensor:
    """The size of the largest entry."""
    return v.abs().amax(-1, keepdim=True)


def _stops(system: System, sides: Sides) -> Tensor:
    """The lengths at which each constraint, and the curvature, would stop x. 0 if never."""
    return join([sides.level.abs(), positive_or(peak(sides.q) / _slope(system, sides.q), 0.0)])


def _slope(system: System, like: Tensor) -> Tensor:
    """How fast the terms of Px grow with x."""
    ones = like.new_ones(system.P.shape[0])
    return system.magnitudes(like)[0].matvec(ones).mean(-1, keepdim=True)
