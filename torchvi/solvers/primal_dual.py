"""The first-order method behind `solve`: a primal–dual splitting that tunes itself.

A step is Chambolle and Pock's on the constraint, with Malitsky and Tam's reflection for f. It
needs f to be monotone and no more, and evaluates it once, inside the domains. After each round of
steps, Anderson's method extrapolates, and each sample's penalty and step sizes are retuned.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.tensors import concrete
from torchvi._core.vectors import divide, join, norm, positive_or
from torchvi.engine.adjoints import Adjoint
from torchvi.engine.method import IterativeMethod
from torchvi.engine.parameters import Parameters
from torchvi.engine.states import where_state
from torchvi.problems.base import Iterate, Problem
from torchvi.problems.block import Block
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._anderson import Anderson
from torchvi.solvers._coupling import measure_coupling
from torchvi.solvers._linearised import adjoint_by_iteration
from torchvi.solvers._metric import Metric, metric_of
from torchvi.solvers._restarts import retuned
from torchvi.solvers._step_size import may_have_converged

# The factors by which a step allows for more than a known constant, and than an estimated one.
_MARGIN, _ESTIMATE_MARGIN = 1.02, 1.5
# Retuning erases what Anderson's method has learned. So it waits until the step count has grown by
# this factor, and ignores smaller changes of the penalty.
_RETUNING = 1.5


class BlockPoint(NamedTuple):
    """One block's x, with what a step from it would otherwise compute again."""

    x: Tensor
    value: Tensor
    """f(x)."""
    reflection: Tensor
    """The last step's change in f."""


class BlockStep(NamedTuple):
    """One block's step size. Each entry is `(*batch, 1)`."""

    size: Tensor
    lipschitz: Tensor
    """The local Lipschitz constant of f that the size allows for."""
    penalty: Tensor
    """β‖A‖²."""
    steepest: Tensor
    """The steepest secant of f since the last retuning."""

    @classmethod
    def of(cls, lipschitz: Tensor, penalty: Tensor, steepest: Tensor) -> "BlockStep":
        return cls(penalty.add(lipschitz, alpha=2).reciprocal(), lipschitz, penalty, steepest)


class Snapshot(NamedTuple):
    """The iteration at an earlier step."""

    step: int
    point: Iterate
    step_sizes: Tensor


class State(NamedTuple):
    blocks: list[BlockPoint]
    multiplier: Tensor
    violation: Tensor
    steps: list[BlockStep]
    beta: Tensor
    before: list[Tensor]
    """Each block's x before the last step."""
    reached: list[Tensor]
    """Each block's x after it, and then the multiplier. Extrapolation leaves these alone."""
    metric: Metric
    anderson: Anderson
    first_beta: Tensor
    last_round: Snapshot
    last_retuning: Snapshot


class PrimalDual(IterativeMethod[StructuredVI, State]):
    """Solves any problem that has a structured form, with nothing to tune."""

    takes = (StructuredVI,)

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        blocks, violation = _evaluated(problem, point.x, torch.zeros_like(point.x))
        point = point._replace(x=join([block.x for block in blocks]))
        coupling, metric = measure_coupling(problem, point.x), metric_of(problem, point.x)
        # Where f is flat, a first step moves x by about its own length.
        pairs = zip(problem.blocks, blocks, strict=True)
        f_norm = norm(join([block.free_norm(x, value, value) for block, (x, value, _) in pairs]))
        flat = positive_or(f_norm / positive_or(norm(point.x), 1.0), 1.0)
        flat = positive_or(1e-3 * coupling.beta * coupling.squared_norms, flat)
        beta = coupling.beta
        # One secant finds a typical slope of f, and the steepest is greater.
        lipschitz = _ESTIMATE_MARGIN * coupling.lipschitz.sub(coupling.known_lipschitz)
        lipschitz = positive_or(lipschitz.add(coupling.known_lipschitz, alpha=_MARGIN), flat)
        steps = _block_steps(lipschitz, beta * metric.squared_norms)
        first = Snapshot(0, point, join([step.size for step in steps]))
        anderson = Anderson.begin(join([*point, point.x]), join(point))
        before = [block.x for block in blocks]
        iterate = (
            blocks,
            point.multiplier,
            violation,
            steps,
            beta,
            before,
            [*before, point.multiplier],
        )
        return State(*iterate, metric, anderson, beta, first, first)

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        multiplier, violation = state.multiplier, state.violation
        triples = zip(problem.blocks, state.blocks, state.steps, strict=True)
        moved = [_block_step(p, multiplier, *triple) for triple in triples]
        blocks, steps = [point for point, _ in moved], [step for _, step in moved]
        if problem.multipliers:
            violation = _violation(problem, blocks)
            reflected = state.metric.H.matvec(state.violation.lerp(violation, 2.0))
            multiplier = multiplier.addcmul(state.beta, reflected, value=-1)
        before = [block.x for block in state.blocks]
        reached = [*(block.x for block in blocks), multiplier]
        return state._replace(
            blocks=blocks,
            multiplier=multiplier,
            violation=violation,
            steps=steps,
            before=before,
            reached=reached,
        )

    def adapt(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        point = reached = self.answer(problem, state)
        sizes = join([step.size for step in state.steps])
        # Extrapolation is fitted to the iterates, and would throw their derivatives far off.
        if self.options.mode(problem.unique) != "unrolled":
            state, point = _extrapolated(problem, state, reached, sizes)
        state = state._replace(last_round=Snapshot(p.index, point, sizes))
        if problem.unique and p.index >= _RETUNING * state.last_retuning.step:
            state = _retuned(problem, state, reached, p.index)
        return state

    def worth_testing(self, problem: StructuredVI, state: State, steps: int) -> bool:
        # A feasibility problem can be solved while x still moves.
        return not problem.unique or may_have_converged(
            join(state.reached[:-1]), join(state.before), steps, self.options
        )

    def answer(self, problem: StructuredVI, state: State) -> Iterate:
        return Iterate(join(state.reached[:-1]), state.reached[-1])

    def own_adjoint(self, problem: Problem, point: Iterate) -> Adjoint | None:
        return adjoint_by_iteration(PrimalDual(), problem)


def _block_steps(lipschitz: Tensor, penalties: Tensor) -> list[BlockStep]:
    zero = torch.zeros_like(lipschitz[..., :1])
    pairs = zip(lipschitz.split(1, -1), (_MARGIN * penalties).split(1, -1), strict=True)
    return [BlockStep.of(*pair, zero) for pair in pairs]


def _violation(problem: StructuredVI, blocks: Sequence[BlockPoint]) -> Tensor:
    if not problem.multipliers:
        return blocks[0].x[..., :0]
    pairs = zip(problem.blocks, blocks, strict=True)
    return problem.violation([block.A.matvec(point.x) for block, point in pairs])


def _evaluated(
    problem: StructuredVI, x: Tensor, reflection: Tensor
) -> tuple[list[BlockPoint], Tensor]:
    """The blocks at the projection of x, and the violation there."""
    pairs = zip(problem.each(problem.project(x)), problem.parts(reflection), strict=True)
    blocks = [BlockPoint(part, block.field(part), change) for (block, part), change in pairs]
    return blocks, _violation(problem, blocks)


def _block_step(
    p: Parameters, multiplier: Tensor, block: Block, point: BlockPoint, step: BlockStep
) -> tuple[BlockPoint, BlockStep]:
    """One block's step, shortened until its Lipschitz constant bounds the secant of f along it."""
    x, value, reflection = point
    if block.f is None:
        z = x.addcmul(step.size, block.A.rmatvec(multiplier))
        return point._replace(x=block.prox(z, step.size)), step
    direction, precision = value + reflection, torch.finfo(x.dtype)
    if multiplier.shape[-1]:
        direction = direction - block.A.rmatvec(multiplier)

    def moved(size: Tensor) -> tuple[BlockPoint, Tensor, Tensor]:
        new = block.prox(x.addcmul(size, direction, value=-1), size)
        change = (new_value := block.field(new)) - value
        with torch.no_grad():
            distance = norm(new - x).clamp(min=precision.tiny)
            return BlockPoint(new, new_value, change), norm(change), distance

    first = new, rise, distance = moved(step.size)
    secant = rise / distance
    clear = secant <= step.lipschitz
    if concrete(clear) and clear.all():
        return new, step._replace(steepest=step.steepest.maximum(secant))
    with torch.no_grad():  # The change in f may be mostly rounding.
        terms = norm(value * (new.reflection != 0)).addcmul(step.lipschitz, norm(x))
        noise = (4 * precision.eps * terms).masked_fill(clear, 0.0)
        hopeless = terms.isnan()  # No shorter step mends a start that is not finite.

    def attempt(lipschitz: Tensor) -> tuple[tuple[BlockPoint, BlockStep, Tensor], Tensor]:
        again = lipschitz is not step.lipschitz
        tried = BlockStep.of(lipschitz, *step[2:]) if again else step
        new, rise, distance = moved(tried.size) if again else first
        secant = (rise - noise) / distance
        return (new, tried, secant), (secant <= lipschitz) | hopeless

    new, tried, secant = p.backtrack(step.lipschitz, 1.5, attempt)[1]
    return new, tried._replace(steepest=step.steepest.maximum(secant))


def _displacement(
    problem: StructuredVI, metric: Metric, reached: Iterate, since: Iterate, weights: Tensor
) -> Iterate:
    """The point reached less an earlier one, in the metric with one weight for each block."""
    x, multiplier = (new - old for new, old in zip(reached, since, strict=True))
    pairs = zip(weights.sqrt().split(1, -1), problem.parts(x), strict=True)
    return Iterate(join([w * part for w, part in pairs]), metric.root.matvec(multiplier))


def _extrapolated(
    problem: StructuredVI, state: State, reached: Iterate, sizes: Tensor
) -> tuple[State, Iterate]:
    """The state after Anderson's extrapolation, and its point."""
    moved = _displacement(
        problem, state.metric, reached, state.last_round.point, sizes.reciprocal()
    )
    residual = join([moved.x, moved.multiplier * (_MARGIN / state.beta).sqrt()])
    changed = (sizes != state.last_round.step_sizes).any(-1, keepdim=True)
    image = join([*reached, *(block.reflection for block in state.blocks)])
    point, anderson = state.anderson.forget(changed).next(image, residual)
    x, multiplier, reflection = point.split([problem.size, problem.multipliers, problem.size], -1)
    blocks, violation = _evaluated(problem, x, reflection)
    new = blocks, multiplier, violation
    defined = norm(join([block.value for block in blocks])) < torch.inf  # It may be a pole of f.
    if not (concrete(defined) and defined.all()):
        blocks, multiplier, violation = where_state(defined.squeeze(-1), new, state[:3])
    state = state._replace(
        blocks=blocks, multiplier=multiplier, violation=violation, anderson=anderson
    )
    return state, Iterate(join([block.x for block in blocks]), multiplier)


@torch.no_grad()
def _retuned(problem: StructuredVI, state: State, reached: Iterate, step: int) -> State:
    """Set β so that x and λ move equally far, and lengthen steps where f has flattened."""
    beta, squared_norms = state.beta, state.metric.squared_norms
    if problem.multipliers:
        moved = _displacement(
            problem, state.metric, reached, state.last_retuning.point, squared_norms
        )
        better = retuned(
            beta, divide(norm(moved.multiplier), norm(moved.x)), state.first_beta, step
        )
        beta = torch.where(better.maximum(beta) > _RETUNING * better.minimum(beta), better, beta)
    penalties, lipschitz = beta * squared_norms, join([it.lipschitz for it in state.steps])
    steepest = join([it.steepest for it in state.steps])
    flattened = (3 * steepest < lipschitz) & (lipschitz > 0.1 * penalties)
    gentler = torch.where(steepest > 0, 1.2 * steepest, lipschitz / 10).maximum(lipschitz / 1e4)
    steps = _block_steps(torch.where(flattened, gentler, lipschitz), penalties)
    snapshot = state.last_round._replace(point=reached)
    return state._replace(steps=steps, beta=beta, last_retuning=snapshot)
