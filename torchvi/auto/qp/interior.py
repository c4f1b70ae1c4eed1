"""A regularised interior-point method, finished on the active set.

The step is Mehrotra's (On the implementation of a primal-dual interior point method, 1992). The
proximal terms of `newton.factor` let it take dependent rows, a singular P and an empty interior.
"""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, join, positive_or
from torchvi.auto.qp.newton import RIGID, Active, factor, factor_on
from torchvi.auto.qp.problem import QuadraticProgram
from torchvi.auto.qp.system import System, Vectors
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters
from torchvi.engine.solver import Solver
from torchvi.engine.states import where_state
from torchvi.operators.sparse import Sparse
from torchvi.problems.base import Iterate

# A bound this many times beyond the rest of the data is taken to stand for infinity at the start.
_VAST = 1e9
# The compliance of a variable whose bounds are equal.
_PINNED = 1e-12
_TO_BOUNDARY = 0.995
# The active set is tried once the relative error is below this.
_POLISH_AT = 1e-2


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

    def values(self, system: System, x: Tensor) -> Tensor:
        return join([-system.C.matvec(x), x, -x]) - self.level


class Path(NamedTuple):
    """A point near the central path, or a direction from one."""

    x: Tensor
    slack: Tensor
    dual: Tensor


class State(NamedTuple):
    x: Tensor
    multiplier: Tensor
    sides: Sides
    path: Path
    ratio: Tensor
    """The size of the multipliers over that of x."""


class InteriorPoint(Solver[QuadraticProgram, State]):
    """Solves a quadratic program with one factorisation a sample and step."""

    takes = (QuadraticProgram,)
    check_every = 3
    certifies_always = True

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__({}, options)

    def start(self, problem: QuadraticProgram, point: Iterate, p: Parameters) -> State:
        x = point.x.double()
        sides = Sides.of(problem.vectors(point.x).scaled(*problem.system.units(x)))
        blank = x.new_zeros(*x.shape[:-1], sides.level.shape[-1])
        return State(*point, sides, Path(x, blank, blank), x.new_ones(*x.shape[:-1], 1))

    def step(self, problem: QuadraticProgram, state: State, p: Parameters) -> State:
        system, sides = problem.system, state.sides
        if p.index == 0:  # Here, so that samples which `init` has solved are spared it.
            return _at(problem, state, *_centre(system, sides, state.ratio.shape[:-1]))
        path = _predict_and_correct(system, sides, state.path, state.ratio)
        sound = join(path).sum(-1).isfinite()
        path = where_state(sound, path, state.path)
        return _at(problem, state, path, _ratio(system, sides, path, state.ratio))

    def adapt(self, problem: QuadraticProgram, state: State, p: Parameters) -> State:
        """Offer the solution on the apparent active set, where it is better than the iterate."""
        error = _error(problem, Iterate(state.x, state.multiplier))
        if not (error < _POLISH_AT).any():
            return state
        polished = _polished(problem, state)
        better = (error < _POLISH_AT) & (_error(problem, polished) < error)
        x, multiplier = where_state(better, polished, Iterate(state.x, state.multiplier))
        return state._replace(x=x, multiplier=multiplier)


def _centre(system: System, sides: Sides, batch: torch.Size) -> tuple[Path, Tensor]:
    """A first point, from a least-squares compromise that ignores constraints which 0 meets."""
    present = sides.equal + sides.barred
    wanted = (sides.level * sides.equal + sides.level.relu() * sides.barred).expand(*batch, -1)
    # Too wide a start costs a few steps, and too narrow a one fails.
    stated = sides.level * (sides.level.abs() < _VAST * _largest(wanted).clamp(min=1))
    slope = system.magnitudes(wanted)[0].matvec(torch.ones_like(sides.q)).mean(-1, keepdim=True)
    length = positive_or(_largest(stated), positive_or(_largest(sides.q) / slope, 1.0))
    ratio = positive_or(slope.maximum(_largest(sides.q) / length), 1.0)
    weight = ratio * (1e4 * sides.equal + sides.barred + 1e-4 * (1 - present))
    (row, lower, upper), (g, low, high) = sides.split(weight), sides.split(wanted)
    solve = factor(system, ratio, lower + upper, 1 / row, refinements=0)
    x = solve(lower * low - upper * high - sides.q, -g).x
    values = sides.values(system, x)
    length = _largest(join([x, (-values).relu() * present, length]))
    slack = (values.relu() + length) * sides.barred
    return Path(x, slack, divide(ratio * length**2, slack)), ratio


def _predict_and_correct(system: System, sides: Sides, path: Path, ratio: Tensor) -> Path:
    (x, slack, dual), barred = path, sides.barred
    row, lower, upper = sides.split(dual)
    pull = system.P.matvec(x) + sides.q + system.C.rmatvec(row) - lower + upper
    shortfall = (slack - sides.values(system, x)) * (barred + sides.equal)
    inverse = barred / (dual * barred + (1 - barred))
    compliance = slack * inverse + (1 - barred - sides.equal) * (RIGID / ratio)
    give, *gives = sides.split(compliance)
    low, high = (1 / (t + _PINNED / ratio) for t in gives)
    # A sparse factor is hardly pivoted, and needs refining.
    solve = factor(system, ratio, low + high, give, refinements=int(isinstance(system.C, Sparse)))

    def direction(product: Tensor) -> Path:
        """Newton's step toward feasibility that changes slack · dual by `product`."""
        g, below, above = sides.split(shortfall + product * inverse)
        dx, dy = solve(low * below - high * above - pull, -g)
        change = join([-dy, low * (below - dx), high * (above + dx)]) * (barred + sides.equal)
        return Path(dx, (product - slack * change) * inverse, change)

    def reach(way: Path) -> Tensor:
        shrinking = join([way.slack / (slack + (1 - barred)), way.dual * inverse])
        return 1 / (-shrinking.amin(-1, keepdim=True)).clamp(min=_TO_BOUNDARY)

    gap, affine = dot(slack, dual), direction(-slack * dual)
    t = reach(affine).clamp(max=1)
    centring = divide(dot(slack + t * affine.slack, dual + t * affine.dual), gap).clamp(0, 1) ** 3
    target = centring * divide(gap, dot(barred, barred))
    way = direction(target - slack * dual - t * affine.slack * affine.dual)
    t = _TO_BOUNDARY * reach(way)
    return Path(*(here + t * change for here, change in zip(path, way, strict=True)))


def _ratio(system: System, sides: Sides, path: Path, before: Tensor) -> Tensor:
    force = _largest(join([sides.q, system.P.matvec(path.x)]))
    return positive_or(force / _largest(path.x), before)


def _largest(v: Tensor) -> Tensor:
    return v.abs().amax(-1, keepdim=True)


def _at(problem: QuadraticProgram, state: State, path: Path, ratio: Tensor) -> State:
    point = problem.unscaled(Iterate(path.x, -state.sides.split(path.dual)[0]), state.x)
    return State(*point, state.sides, path, ratio)


def _error(problem: QuadraticProgram, point: Iterate) -> Tensor:
    value, scale = problem.measure(point, torch.zeros_like(point.x))
    return (value / (scale + torch.finfo(scale.dtype).tiny)).amax(-1)


def _polished(problem: QuadraticProgram, state: State) -> Iterate:
    """The nearest point at which the active constraints hold exactly and the rest are released."""
    system, sides, (x, slack, dual) = problem.system, state.sides, state.path
    tight = (sides.equal > 0) | (dual > state.ratio * slack)
    (rows, lower, upper), (g, low, high) = sides.split(tight), sides.split(sides.level)
    x, y = torch.where(lower, low, torch.where(upper, -high, x)), -sides.split(dual)[0] * rows
    solve = factor_on(system, state.ratio, Active(lower, upper, rows))
    change = solve(system.C.rmatvec(y) - system.P.matvec(x) - sides.q, -g - system.C.matvec(x))
    # What the step has cancelled is zero, which no relative test could tell from its rounding.
    x, y = (
        (old + new) * ((old + new).abs() > 1e-9 * new.abs())
        for old, new in zip((x, y), change, strict=True)
    )
    return problem.unscaled(Iterate(x, y), state.x)
