"""A regularised interior-point method, finished on the active set.

The step is Mehrotra's (On the implementation of a primal-dual interior point method, 1992). The
proximal terms of `kkt.factor` let it take dependent rows, a singular P and an empty interior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import dot, join
from torchvi.engine.method import IterativeMethod
from torchvi.engine.parameters import Parameters
from torchvi.engine.solution import Status
from torchvi.engine.states import where_state
from torchvi.engine.stopping import Termination
from torchvi.problems.base import Form, Iterate
from torchvi.problems.qp.balanced import BalancedQP
from torchvi.problems.qp.kkt import RIGID, Active, factor
from torchvi.problems.qp.problem import QP
from torchvi.problems.qp.system import System, nearly_dependent
from torchvi.solvers.qp.candidates import TRUSTED, Candidate, best_of, equilibrated_form
from torchvi.solvers.qp.central_path import Path, StandardForm, centre, lengths, peak

# The compliance of a variable whose bounds are equal.
_PINNED = 1e-12
_TO_BOUNDARY = 0.995
# The most that x grows in a step, so that a ray is tested before it overflows.
_GROWTH = 1e4
# The active set is tried once the mean product of slack and multiplier is this share of its unit.
_POLISH_AT = 1e-3
# A point stops improving once so many tests in a row leave more than that share of its error.
_STALLS, _PROGRESS = 2, 0.8
# From this step on, no step goes past the least duality gap along it.
_DAMPED_FROM = 12
# A path that is unfinished at this step begins again if x has that share of a level beyond it.
_WIDEN_FROM, _NEAR = 30, 0.1


class State(NamedTuple):
    form: StandardForm
    path: Path
    ratio: Tensor
    """The size of the multipliers over that of x."""
    width: Tensor
    """The length of x for which the path was begun."""
    least: Tensor
    """A length that x reaches, unless it is zero."""
    best: Candidate
    """The best point at any stopping test so far."""
    shown: Candidate | None
    """The answer, straight after a stopping test. Otherwise that is the path's point."""
    stalls: Tensor
    """How many tests in a row have hardly improved on `best`."""
    warm: bool = False
    """Whether a step has been taken."""


class InteriorPoint(IterativeMethod[BalancedQP, State]):
    """Solves a quadratic program with one factorisation a sample and step."""

    takes = (BalancedQP,)
    check_every = 3
    certifies_always = True
    in_float64 = True

    def prepare(self, problem: QP, point: Iterate, warm: bool) -> Form[BalancedQP]:
        return equilibrated_form(problem, point, warm)

    def start(self, problem: BalancedQP, point: Iterate, p: Parameters) -> State:
        form, given = StandardForm.of(problem.data), Candidate.unmeasured(point)
        least, width = lengths(problem.system, form, torch.zeros_like(given.error))
        path, stalls = Path(point.x, form.level, form.level), torch.zeros_like(given.error)
        # The start is no candidate: far out on a ray, it could pass for a solution.
        best = Candidate.unmeasured(Iterate(*map(torch.zeros_like, point)))
        return State(form, path, width, width, least.expand_as(width), best, given, stalls)

    def step(self, problem: BalancedQP, state: State, p: Parameters) -> State:
        system, form = problem.system, state.form
        if p.index == 0:  # Here, so that samples which `init` has solved are spared it.
            path, ratio = centre(system, form, state.width)
            return state._replace(path=path, ratio=ratio, shown=None, warm=True)
        path = _predict_and_correct(system, form, state.path, state.ratio, p.index >= _DAMPED_FROM)
        ratio = peak(join([form.q, system.P.matvec(path.x)])) / peak(join([path.x, state.least]))
        return state._replace(path=path, ratio=ratio.where(ratio > 0, state.ratio), shown=None)

    def adapt(self, problem: BalancedQP, state: State, p: Parameters) -> State:
        form, (x, slack, dual) = state.form, state.path
        points = [self.answer(problem, state), Iterate(*state.best[:2])]
        unit = state.ratio * peak(join([x, state.least])) ** 2 * form.inequalities
        if (dot(slack, dual) <= _POLISH_AT * unit).any():
            points.insert(1, problem.polished(points[0], _active(form, state), state.ratio))
        iterate, best = best_of(problem, points, self.options)
        # A point that meets the user's tolerance is also taken once steps no longer improve on it.
        stalls = (state.stalls + 1) * (best.error > _PROGRESS * state.best.error)
        # Certificates need the iterate itself.
        shown = where_state((best.miss <= 0).squeeze(-1), best, iterate)
        state = state._replace(best=best, shown=shown, stalls=stalls)
        return _widened(problem.system, state) if p.index >= _WIDEN_FROM else state

    def steps_between_tests(self, state: State) -> int:
        return self.check_every if state.warm else 2 * self.check_every

    def tested(self, problem: BalancedQP, state: State) -> Termination:
        assert state.shown is not None
        exact, stalled = state.best.error <= TRUSTED, state.stalls >= _STALLS
        status, residual = state.shown.termination(exact | stalled)
        if stalled.any() and problem.system.equalities > 1:
            doubtful = ~exact.squeeze(-1) & nearly_dependent(problem.system, problem.eps)
            status = status.masked_fill(doubtful & (status == Status.CONVERGED), Status.INACCURATE)
        return Termination(status, residual)

    def answer(self, problem: BalancedQP, state: State) -> Iterate:
        if state.shown is None:
            return Iterate(state.path.x, -state.form.split(state.path.dual)[0])
        return Iterate(state.shown.x, state.shown.multiplier)


def _active(form: StandardForm, state: State) -> Active:
    """The equalities, and the inequalities whose multiplier outweighs their slack."""
    tight = (state.path.dual > state.ratio * state.path.slack) | (form.present > form.inequality)
    rows, lower, upper = form.split(tight)
    return Active(lower, upper, rows)


def _widened(system: System, state: State) -> State:
    """Begin a wider path for the samples that near a level which was taken to mean "no bound"."""
    levels, reached = state.form.level.abs(), peak(state.path.x)
    if not (outgrown := ((levels > state.width) & (reached > _NEAR * levels)).any(-1)).any():
        return state
    _, width = lengths(system, state.form, reached)
    path, ratio = centre(system, state.form, width)
    return where_state(outgrown, state._replace(path=path, ratio=ratio, width=width), state)


def _predict_and_correct(
    system: System, form: StandardForm, path: Path, ratio: Tensor, damped: bool
) -> Path:
    x, slack, dual = path
    row, lower, upper = form.split(dual)
    descent = lower - upper - system.P.matvec(x) - form.q - system.C.rmatvec(row)
    shortfall = (slack + form.shortfall(system, x)) * form.present
    inverse = form.inequality / form.others.addcmul(dual, form.inequality)
    compliance = form.released.addcmul(slack * inverse, ratio).clamp(max=RIGID)
    rows = row.shape[-1]
    stiffness = (compliance[..., rows:] + _PINNED).reciprocal()
    solve = factor(system, ratio, torch.add(*stiffness.chunk(2, -1)), compliance[..., :rows])
    stiffness, divisors = stiffness * ratio, join([slack + form.others, inverse.reciprocal()])

    def direction(product: Tensor) -> tuple[Path, Tensor]:
        """Newton's step toward feasibility that lowers slack · dual by `product`, and its reach."""
        target = shortfall.addcmul(product, inverse, value=-1)
        below, above = (stiffness * target[..., rows:]).chunk(2, -1)
        dx, dy = solve(below - above + descent, -target[..., :rows])
        bounds = stiffness * (target[..., rows:] + join([-dx, dx]))
        change = join([-dy, bounds]) * form.present
        way = Path(dx, -product.addcmul(slack, change) * inverse, change)
        shrinking = (join(way[1:]) / divisors).amin(-1, keepdim=True)
        return way, (-shrinking).clamp(min=_TO_BOUNDARY).reciprocal()

    products = slack * dual
    gap = products.sum(-1, keepdim=True)
    affine, t = direction(products)
    t = t.clamp(max=1)
    predicted = dot(slack.addcmul(t, affine.slack), dual.addcmul(t, affine.dual))
    centring = (predicted / gap).nan_to_num(0.0).clamp(0, 1) ** 3
    correction = t * affine.slack * affine.dual
    way, t = direction((products + correction).addcdiv(centring * gap, form.inequalities, value=-1))
    length = peak(x)
    t = (_TO_BOUNDARY * t).minimum((_GROWTH * length / peak(way.x)).where(length > 0, 1.0))
    # Unlike a linear program's, the gap is convex along the step. Steps past its minimum can cycle.
    if damped:
        fall, rise = (
            gap * (1 - centring) + correction.sum(-1, keepdim=True),
            dot(way.slack, way.dual),
        )
        t = t / (2 * t * rise / fall).where(fall > 0, 1.0).clamp(min=1)
    # A sample whose factor has failed takes no step.
    here = join(path)
    moved = here.addcmul(t, join(way))
    moved = moved.where(peak(moved) < torch.inf, here)
    return Path(*moved.split([x.shape[-1], slack.shape[-1], slack.shape[-1]], -1))
