"""A regularised interior-point method, finished on the active set.

The step is Mehrotra's (On the implementation of a primal-dual interior point method, 1992). The
proximal terms of `kkt.factor` let it take dependent rows, a singular P and an empty interior.
"""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, join, positive_or
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters
from torchvi.engine.solver import Solver
from torchvi.engine.states import where_state
from torchvi.operators.sparse import Sparse
from torchvi.problems.base import Iterate
from torchvi.problems.qp.kkt import RIGID, Active, factor, factor_on
from torchvi.problems.qp.problem import QP
from torchvi.problems.qp.system import System
from torchvi.solvers.qp.central_path import Path, Sides, centre, least_length, likely_length, peak
from torchvi.solvers.qp.origin import zeroed

# The compliance of a variable whose bounds are equal.
_PINNED = 1e-12
_TO_BOUNDARY = 0.995
# The most that x grows in a step, so that a ray is tested before it overflows float32.
_GROWTH = 1e4
# The active set is tried once the relative error is below this.
_POLISH_AT = 1e-2
# A path that is unfinished at this step begins again if x has that share of a level beyond it.
_WIDEN_FROM, _NEAR = 30, 0.1


class State(NamedTuple):
    x: Tensor
    multiplier: Tensor
    sides: Sides
    path: Path
    ratio: Tensor
    """The size of the multipliers over that of x."""
    width: Tensor
    """The length of x for which the path was begun."""
    least: Tensor
    """A length that x reaches, unless it is zero."""


class InteriorPoint(Solver[QP, State]):
    """Solves a quadratic program with one factorisation a sample and step."""

    public = False
    takes = (QP,)
    check_every = 3
    certifies_always = True

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__({}, options)

    def start(self, problem: QP, point: Iterate, p: Parameters) -> State:
        system, x = problem.system, torch.zeros_like(point.x, dtype=torch.float64)
        sides = Sides.of(problem.vectors(point.x).scaled(*system.units(x)))
        zeros = x.new_zeros(*x.shape[:-1], sides.level.shape[-1])
        width = likely_length(system, sides, x)
        least = least_length(system, sides).expand_as(width)
        return State(*point, sides, Path(x, zeros, zeros), torch.ones_like(width), width, least)

    def step(self, problem: QP, state: State, p: Parameters) -> State:
        system, sides = problem.system, state.sides
        if p.index == 0:  # Here, so that samples which `init` has solved are spared it.
            return _at(problem, state, *centre(system, sides, state.width))
        path = _predict_and_correct(system, sides, state.path, state.ratio)
        sound = join(path).sum(-1).isfinite()
        path = where_state(sound, path, state.path)
        return _at(problem, state, path, _ratio(system, state, path))

    def adapt(self, problem: QP, state: State, p: Parameters) -> State:
        x, multiplier = zeroed(problem, _best(problem, state), self.options)
        if p.index >= _WIDEN_FROM:
            state = _widened(problem.system, state)
        return state._replace(x=x, multiplier=multiplier)


def _best(problem: QP, state: State) -> Iterate:
    """The solution on the apparent active set where it is better than the iterate, or else that."""
    point, zero = Iterate(state.x, state.multiplier), torch.zeros_like(state.x)
    # On the way to x = 0 no error falls, unless it is measured against some other length.
    least = (state.least * problem.system.units(state.least)[0]).to(zero)
    if not (near := _error(problem, point, least) < _POLISH_AT).any():
        return point
    polished = _polished(problem, state)
    better = _error(problem, polished, zero) < _error(problem, point, zero)
    return where_state(near & better, polished, point)


def _widened(system: System, state: State) -> State:
    """Begin a wider path for the samples that near a level which was taken to mean "no bound"."""
    levels, reached = state.sides.level.abs(), peak(state.path.x)
    if not (outgrown := ((levels > state.width) & (reached > _NEAR * levels)).any(-1)).any():
        return state
    width = likely_length(system, state.sides, reached)
    path, ratio = centre(system, state.sides, width)
    return where_state(outgrown, state._replace(path=path, ratio=ratio, width=width), state)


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
    t = (_TO_BOUNDARY * reach(way)).minimum(positive_or(_GROWTH * peak(x) / peak(way.x), 1.0))
    return Path(*(here + t * change for here, change in zip(path, way, strict=True)))


def _ratio(system: System, state: State, path: Path) -> Tensor:
    force = peak(join([state.sides.q, system.P.matvec(path.x)]))
    return positive_or(force / peak(join([path.x, state.least])), state.ratio)


def _at(problem: QP, state: State, path: Path, ratio: Tensor) -> State:
    point = problem.unscaled(Iterate(path.x, -state.sides.split(path.dual)[0]), state.x)
    return State(*point, state.sides, path, ratio, state.width, state.least)


def _error(problem: QP, point: Iterate, reference_scale: Tensor) -> Tensor:
    value, scale = problem.measure(point, reference_scale)
    return (value / (scale + torch.finfo(scale.dtype).tiny)).amax(-1)


def _polished(problem: QP, state: State) -> Iterate:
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
