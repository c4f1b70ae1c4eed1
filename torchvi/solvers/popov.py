"""Popov, "A modification of the Arrow–Hurwicz method for search of saddle points" (1980)."""

from typing import NamedTuple

from torch import Tensor

from torchvi.engine.parameters import Parameters
from torchvi.problems.base import Iterate
from torchvi.problems.vi import VI
from torchvi.solvers._step_size import OneParameterMethod, StepSize, StepSizeRule, take_step


class State(NamedTuple):
    x: Tensor
    y: Tensor
    value: Tensor
    """f(y)."""
    step_size: StepSize


class Popov(OneParameterMethod[State]):
    """y ← P(x − step · f(y)), then x ← P(x − step · f(y)), for any monotone Lipschitz f.

    It is the extragradient method with the last step's value of f, so it needs one a step.

    Args:
        step: a fixed step in (0, 1/(2L)). The default is 0.4/L where the Lipschitz constant L is
            known, and otherwise a line search for each sample.
    """

    takes = (VI,)
    rule = StepSizeRule(0.4, 0.5, 0.45)

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        return State(point.x, point.x, *self._begin(problem, point.x))

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        y = take_step(problem, p, state.step_size, self.rule, state.y, state.value, start=state.x)
        value = y.value()
        return State(problem.prox(state.x - y.step * value, y.step), y.x, value, y.step_size)
