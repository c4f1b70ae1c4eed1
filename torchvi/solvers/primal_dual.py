"""The method behind `solve`: a primal–dual splitting that tunes itself.

A step is Chambolle and Pock's on the constraint, with Malitsky and Tam's reflection for f. It
needs f to be monotone and no more, and evaluates it once, inside the domains. Between stopping
tests, Anderson's method extrapolates, and each sample's penalty and step sizes are retuned.
"""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.vectors import divide, join, norm, positive_or
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters
from torchvi.engine.solver import Solver
from torchvi.engine.states import where_state
from torchvi.problems.base import Iterate
from torchvi.problems.block import Block
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._anderson import Anderson
from torchvi.solvers._coupling import measure_coupling
from torchvi.solvers._metric import Metric, metric_of
from torchvi.solvers._restarts import retuned

_MARGIN = 1.02
# Retuning erases what Anderson's method has learned. So it waits until the step count has grown by
# this factor, and ignores smaller changes of the penalty.
_RETUNING = 1.5


class Cursor(NamedTuple):
    """A point of the iteration, with what a step from it would otherwise compute again."""

    x: Tensor
    multiplier: Tensor
    reflection: Tensor
    """The last step's change in f."""
    value: Tensor
    violation: Tensor

    @classmethod
    def at(
        cls, problem: StructuredVI, x: Tensor, multiplier: Tensor, reflection: Tensor
    ) -> "Cursor":
        x = problem.project(x)
        value = join([block.field(part) for block, part in problem.each(x)])
        return cls(x, multiplier, reflection, value, problem.violation(problem.images(x)))


class Tuning(NamedTuple):
    beta: Tensor
    slopes: Tensor
    """Each block's local Lipschitz constant, `(*batch, m)`."""


class Mark(NamedTuple):
    """Where the iteration stood at an earlier step."""

    step: int
    point: Iterate
    tuning: Tuning


class State(NamedTuple):
    reached: Iterate
    cursor: Cursor
    """Where the next step starts: the point reached, or an extrapolation from it."""
    tuning: Tuning
    steepest: Tensor
    """The steepest secant of each block's f since the last retuning."""
    metric: Metric
    anderson: Anderson
    first_beta: Tensor
    last_test: Mark
    last_retuning: Mark


class PrimalDual(Solver[StructuredVI, State]):
    """Solves any problem that has a structured form, with nothing to tune."""

    public = False
    takes = (StructuredVI,)

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__({}, options)

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        cursor = Cursor.at(problem, *point, torch.zeros_like(point.x))
        point, coupling = Iterate(*cursor[:2]), measure_coupling(problem, cursor.x)
        # Where f is flat, a first step moves x by about its own length.
        pairs = zip(problem.each(cursor.x), problem.parts(cursor.value), strict=True)
        force = norm(join([block.free_norm(x, value, value) for (block, x), value in pairs]))
        flat = positive_or(force / positive_or(norm(cursor.x), 1.0), 1.0)
        flat = positive_or(1e-3 * coupling.beta * coupling.squared_norms, flat)
        tuning = Tuning(coupling.beta, positive_or(coupling.lipschitz, flat))
        mark, anderson = Mark(0, point, tuning), Anderson.begin(join(cursor[:3]), join(point))
        metric, steepest = metric_of(problem, point.x), torch.zeros_like(tuning.slopes)
        return State(point, cursor, tuning, steepest, metric, anderson, tuning.beta, mark, mark)

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        old, (beta, slopes), metric = state.cursor, state.tuning, state.metric
        vectors = (problem.parts(t) for t in (old.x, old.value, old.reflection))
        numbers = (t.split(1, -1) for t in (slopes, beta * metric.gains))
        moves = [
            _move(p, old.multiplier, *own)
            for own in zip(problem.blocks, *vectors, *numbers, strict=True)
        ]
        x, value, reflection, slopes, secants = (join(t) for t in zip(*moves, strict=True))
        violation = problem.violation(problem.images(x))
        multiplier = old.multiplier - beta * metric.H.matvec(2 * violation - old.violation)
        return state._replace(
            reached=Iterate(x, multiplier),
            cursor=Cursor(x, multiplier, reflection, value, violation),
            tuning=Tuning(beta, slopes),
            steepest=state.steepest.maximum(secants),
        )

    def adapt(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        # Leaps are fitted to the iterates, and would throw their derivatives far off.
        if self.options.mode(problem.unique) != "unrolled":
            state = _extrapolated(problem, state)
        mark = Mark(p.index, Iterate(*state.cursor[:2]), state.tuning)
        if problem.unique and p.index >= _RETUNING * state.last_retuning.step:
            state = _retuned(problem, state, p.index)
        return state._replace(last_test=mark)

    def answer(self, problem: StructuredVI, state: State) -> Iterate:
        return state.reached


def _move(
    p: Parameters,
    multiplier: Tensor,
    block: Block,
    x: Tensor,
    value: Tensor,
    reflection: Tensor,
    slope: Tensor,
    stiffness: Tensor,
) -> tuple[Tensor, ...]:
    """One block's step, shortened until its slope bounds the secant of f along it."""
    pull, rounding = value + reflection - block.A.rmatvec(multiplier), 4 * torch.finfo(x.dtype).eps

    def attempt(slope: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        step = 1 / (_MARGIN * (2 * slope + stiffness))
        new = block.prox(x - step * pull, step)
        new_value = block.field(new)
        change = new_value - value
        with torch.no_grad():
            noise = rounding * (norm(value * (change != 0)) + slope * norm(x))
            secant = divide((norm(change) - noise).relu(), norm(new - x))
        return (new, new_value, change, slope, secant), secant <= _MARGIN * slope

    return attempt(slope)[0] if block.f is None else p.backtrack(slope, 1.5, attempt)[1]


def _travelled(problem: StructuredVI, state: State, since: Mark, weights: Tensor) -> Iterate:
    """The way from a mark to the point reached, in the metric with one weight a block."""
    x, multiplier = (new - old for new, old in zip(state.reached, since.point, strict=True))
    pairs = zip(weights.sqrt().split(1, -1), problem.parts(x), strict=True)
    return Iterate(join([w * part for w, part in pairs]), state.metric.root.matvec(multiplier))


def _extrapolated(problem: StructuredVI, state: State) -> State:
    beta, slopes = state.tuning
    way = _travelled(problem, state, state.last_test, 2 * slopes + beta * state.metric.gains)
    changed = (join(state.tuning) != join(state.last_test.tuning)).any(-1, keepdim=True)
    move = join([way.x, way.multiplier / beta.sqrt()])
    leap, anderson = state.anderson.forget(changed).next(join(state.cursor[:3]), move)
    sizes = [problem.size, problem.multipliers, problem.size]
    cursor = Cursor.at(problem, *leap.split(sizes, -1))
    defined = norm(cursor.value).isfinite().squeeze(-1)  # A leap may land on a pole of f.
    return state._replace(cursor=where_state(defined, cursor, state.cursor), anderson=anderson)


@torch.no_grad()
def _retuned(problem: StructuredVI, state: State, step: int) -> State:
    """Set β so that x and λ travel equally far, and lengthen steps where f has flattened."""
    (beta, slopes), gains = state.tuning, state.metric.gains
    way = _travelled(problem, state, state.last_retuning, gains)
    better = retuned(beta, divide(norm(way.multiplier), norm(way.x)), state.first_beta, step)
    beta = torch.where(better.maximum(beta) > _RETUNING * better.minimum(beta), better, beta)
    flattened = (3 * state.steepest < slopes) & (slopes > 0.1 * beta * gains)
    gentler = torch.where(state.steepest > 0, 1.2 * state.steepest, slopes / 10)
    slopes = torch.where(flattened, gentler.maximum(slopes / 1e4), slopes)
    tuning = Tuning(beta, slopes)
    return state._replace(
        tuning=tuning,
        steepest=torch.zeros_like(slopes),
        last_retuning=Mark(step, state.reached, tuning),
    )
