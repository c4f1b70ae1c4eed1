"""The constraints as an interior-point method sees them, and where its path begins."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import join, positive_or
from torchvi.problems.qp.kkt import RIGID, factor
from torchvi.problems.qp.optimality import Vectors
from torchvi.problems.qp.system import System

# Levels belong together unless a gap of this factor parts them.
_GAP = 1e3


class StandardForm(NamedTuple):
    """The objective's q, and all constraints as one list, B x̂ ≥ level with B = [−Ĉ; I; −I]."""

    q: Tensor
    level: Tensor
    present: Tensor
    """1 unless the level is infinite."""
    inequality: Tensor
    """1 where the constraint is present and has a slack. An equality has a free multiplier."""
    others: Tensor
    """1 − inequality."""
    released: Tensor
    """The compliance that releases the constraints which are not present."""
    inequalities: Tensor
    """The number of inequalities, or 1 if there are none."""

    @classmethod
    def of(cls, data: Vectors) -> "StandardForm":
        pinned = data.lb == data.ub
        level = join([-data.upper, data.lb, -data.ub.masked_fill(pinned, torch.inf)])
        equal = join([data.lower > -torch.inf, pinned, torch.zeros_like(pinned)])
        present = (level > -torch.inf).double()
        inequality = present.masked_fill(equal, 0.0)
        count = inequality.sum(-1, keepdim=True).clamp(min=1)
        released = RIGID * (1 - present)
        return cls(
            data.q, level.nan_to_num(0, 0, 0), present, inequality, 1 - inequality, released, count
        )

    def split(self, v: Tensor) -> tuple[Tensor, ...]:
        """The entries that belong to the rows, the lower bounds and the upper bounds."""
        n = self.q.shape[-1]
        return v.split([v.shape[-1] - 2 * n, n, n], -1)

    def unmet(self) -> Tensor:
        """The levels of the constraints that x = 0 violates, and 0 for the others."""
        return (self.level * self.others).addcmul(self.level.relu(), self.inequality)

    def shortfall(self, system: System, x: Tensor) -> Tensor:
        """level − Bx."""
        return self.level + join([system.C.matvec(x), -x, x])


class Path(NamedTuple):
    """A point near the central path, or a direction from one."""

    x: Tensor
    slack: Tensor
    dual: Tensor


def lengths(system: System, form: StandardForm, reached: Tensor) -> tuple[Tensor, Tensor]:
    """The least length at which x could be stopped, unless at 0, and its likely length.

    That is the top of the group of levels in which x is expected to end, given a length that it has
    `reached`. Levels far below it are rounded zeros or margins, and a start as narrow as those
    fails. Levels far above it mean "no bound", and a start as wide as those leaves x and y far out
    wherever they are not unique. Of the groups that x can end in, the one nearest to 1 is taken.
    """
    # The lengths at which each constraint, and the curvature, would stop x. 0 if never.
    stops = join([form.level.abs(), (peak(form.q) / _slope(system)).nan_to_num(0.0, 0.0)])
    least = positive_or(stops.masked_fill(stops == 0, torch.inf).amin(-1, keepdim=True), 1.0)
    stops = stops.minimum(positive_or(peak(form.level), torch.inf))
    plainest = stops.gather(-1, stops.log().abs().argmin(-1, keepdim=True))
    sizes = stops.maximum(peak(join([plainest, form.unmet(), reached]))).sort().values
    beyond = (sizes > _GAP * sizes.roll(1, -1)).cumsum(-1) > 0
    return least, positive_or(peak(sizes.masked_fill(beyond, 0.0)), 1.0)


def centre(system: System, form: StandardForm, length: Tensor) -> tuple[Path, Tensor]:
    """A first point, from a least-squares compromise that ignores constraints which 0 meets."""
    ratio = positive_or(_slope(system).maximum(peak(form.q) / length), 1.0)
    weight = form.inequality.addcmul(form.present, form.others, value=1e4).clamp(min=1e-4)
    (row, lower, upper), (g, low, high) = form.split(weight), form.split(form.unmet())
    solve = factor(system, ratio, lower + upper, row.reciprocal())
    x = solve(ratio * (lower * low - upper * high) - form.q, -g).x
    shortfall = form.shortfall(system, x)
    length = peak(join([x, shortfall.relu() * form.present, length]))
    slack = length - shortfall.clamp(max=0)
    return Path(x, slack * form.inequality, ratio * length**2 / slack * form.inequality), ratio


def peak(v: Tensor) -> Tensor:
    """The size of the largest entry."""
    return torch.linalg.vector_norm(v, torch.inf, -1, keepdim=True)


def _slope(system: System) -> Tensor:
    """How fast the terms of Px grow with x."""
    return system.abs_P.matvec(system.columns.new_ones(system.P.shape[0])).mean(-1, keepdim=True)
