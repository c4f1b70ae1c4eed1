"""The forward-backward step that most methods for a plain VI are made of, and its step size."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value
from torchvi._core.vectors import divide, dot, norm, positive_or
from torchvi.engine.options import Options, ResolvedOptions
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Form, Problem
from torchvi.problems.term import Term
from torchvi.problems.vi import VI

S = TypeVar("S")

_SHRINK, _GROW = 0.5, 1.25
# A guess at L can be exact, and rounding would then decide the line search's first test.
_CAUTION = 0.93
_LEARNED_REACH = 100.0
# The stopping test runs after this many steps, however long the last one was.
_ALWAYS_TEST = 100


class Operand(Protocol):
    """What a forward-backward step acts on."""

    def field(self, x: Tensor, /) -> Tensor: ...

    def prox(self, x: Tensor, step: Tensor, /) -> Tensor: ...


class FunctionPair(NamedTuple):
    """An `Operand` made of two functions."""

    forward: Callable[[Tensor], Tensor]
    backward: Callable[[Tensor, Tensor], Tensor]

    def field(self, x: Tensor) -> Tensor:
        return self.forward(x)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self.backward(x, step)


class StepSizeRule(NamedTuple):
    """What a method's proof asks of its step t, with L the Lipschitz constant of f."""

    usual: float
    """The default tL."""
    bound: float
    """tL stays below this."""
    local: float | None
    """A line search accepts t‖Δf‖ ≤ local · ‖Δx‖, or if this is None, t‖Δf‖² ≤ ⟨Δf, Δx⟩."""

    def accepts(self, change: Tensor, move: Tensor, noise: Tensor | float) -> Tensor:
        """The test, on `change` = tΔf and `move` = Δx, which rounding blurs by `noise`."""
        if self.local is None:
            return dot(change, change - move) < 8 * noise * (norm(move) + noise)
        return norm(change) < self.local * norm(move) + noise


COCOERCIVE = StepSizeRule(1.0, 2.0, None)
MONOTONE = StepSizeRule(0.7, 1.0, 0.8)


class StepSize(NamedTuple):
    """What a method remembers of its step size."""

    step: Tensor
    """The step to take, or to try first."""
    inverse: Tensor | None
    """1/L, if L is known."""
    search: bool
    """Whether a line search must test the step."""


class Move(NamedTuple):
    """A forward-backward step that has been taken."""

    x: Tensor
    value: Callable[[], Tensor]
    """Returns f(x). It is evaluated on demand, unless a line search already has it."""
    step: Tensor
    step_size: StepSize
    """For the next one."""


def first_step_size(term: Term, x: Tensor, value: Tensor, rule: StepSizeRule) -> StepSize:
    """The step from a Lipschitz constant, or from a guess at one, given `value` = f(x)."""
    length = positive_or(norm(x), 1.0)
    slope = term.slope(x, length)
    step = rule.usual / positive_or(
        slope, positive_or(term.free_norm(x, value, value) / length, 1.0)
    )
    step = step.expand_as(length)
    if term.f is not None and term.lipschitz(x) is None:
        return StepSize(_CAUTION * step, None, True)
    # Only a gradient is sure to be cocoercive with constant 1/L.
    search = rule.local is None and term.f is not None and not term.f.is_gradient
    return StepSize(step, divide(1.0, slope, torch.inf).expand_as(step), search)


def forward_backward(
    operand: Operand,
    p: Parameters,
    step_size: StepSize,
    rule: StepSizeRule,
    x: Tensor,
    value: Tensor,
    start: Tensor | None = None,
) -> Move:
    """prox(start − t · value), where `value` is f(x), and `start` is x unless it is given.

    Each sample's line search halves t until `rule` accepts it, and starts with a longer one next
    time if that would have passed too.
    """

    def take(step: Tensor) -> Tensor:
        return operand.prox((x if start is None else start) - step * value, step)

    if not step_size.search:
        new = take(step_size.step)
        return Move(new, lambda: operand.field(new), step_size.step, step_size)
    precision = torch.finfo(x.dtype)

    def attempt(step: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
        trial = take(step)
        trial_value = operand.field(trial)
        with torch.no_grad():
            rounded = norm(value * ((trial != x) | (trial_value != value)))
            noise = precision.eps * (norm(x) + step * rounded) + precision.tiny**0.4
            hopeless = ~noise.isfinite()  # No shorter step mends a start that is not finite.
            accepted = rule.accepts(step * (trial_value - value), trial - x, noise)
            return (trial, trial_value), hopeless | accepted

    step, (new, new_value) = p.backtrack(step_size.step, _SHRINK, attempt)
    with torch.no_grad():
        change, distance = _GROW * step * (new_value - value), new - x
        room = rule.accepts(change, distance, 0.0) | ((norm(change) == 0) & (norm(distance) > 0))
        if step_size.inverse is not None:
            room = room & (_GROW * step < rule.usual * step_size.inverse)
    return Move(
        new, lambda: new_value, step, step_size._replace(step=torch.where(room, _GROW * step, step))
    )


def with_given_step(p: Parameters, step_size: StepSize, rule: StepSizeRule) -> StepSize:
    """`step_size`, or the parameter "step" in its place if that is given or learned."""
    below = None
    if step_size.inverse is not None:  # A constant f allows any step, but learning needs a limit.
        usual = p.settings.read("step", step_size.step) if p.given("step") else step_size.step
        below = (rule.bound * step_size.inverse).minimum(_LEARNED_REACH * usual)
    step = p("step", step_size.step, below=below)
    return step_size if p.chosen("step") else StepSize(step, step_size.inverse, False)


def take_step(
    operand: Operand,
    p: Parameters,
    step_size: StepSize,
    rule: StepSizeRule,
    x: Tensor,
    value: Tensor,
    start: Tensor | None = None,
) -> Move:
    """`forward_backward` with the step that is given, learned or chosen."""
    move = forward_backward(operand, p, with_given_step(p, step_size, rule), rule, x, value, start)
    return move if p.chosen("step") else move._replace(step_size=step_size)


def may_have_converged(x: Tensor, before: Tensor, steps: int, options: ResolvedOptions) -> bool:
    """Whether some sample's last step, from `before` to x, was short enough to be worth a test."""
    if options.atol > 0 or steps % _ALWAYS_TEST == 0:
        return True
    return not (norm(x - before) > options.relative(x.dtype) * norm(x)).all()


class ForwardBackwardMethod(Solver[VI, S]):
    """A method for a plain VI whose steps follow a `StepSizeRule`."""

    rule: ClassVar[StepSizeRule] = MONOTONE

    @classmethod
    def form_of(cls, problem: Problem) -> Form[Any] | None:
        form = super().form_of(problem)
        # A form with more unknowns is a saddle-point problem, whose map is never cocoercive.
        wider = form and (form.problem.size or 1) > (problem.size or 1)
        return None if wider and cls.rule is COCOERCIVE else form

    def _begin(self, problem: VI, x: Tensor) -> tuple[Tensor, StepSize]:
        """f(x), and the first step size."""
        value = problem.field(x)
        return value, first_step_size(problem, x, value, self.rule)


class OneParameterMethod(ForwardBackwardMethod[S]):
    """Such a method whose only parameter is the step size."""

    ranges: ClassVar[Mapping[str, Range]] = {"step": Range()}

    def __init__(self, step: Value | None = None, **options: Unpack[Options]) -> None:
        super().__init__({"step": step}, options)
