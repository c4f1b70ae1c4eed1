"""Tseng, "A modified forward-backward splitting method for maximal monotone mappings" (2000)."""

from typing import NamedTuple

from torch import Tensor

from torchvi.engine.parameters import Parameters
from torchvi.problems.base import Iterate
from torchvi.problems.vi import VI
from torchvi.solvers._step_size import OneParameterMethod, StepSize, take_step


class State(NamedTuple):
    x: Tensor
    """y, which lies in the domain."""
    corrected: Tensor
    step_size: StepSize


class ForwardBackwardForward(OneParameterMethod[State]):
    """y = P(x − step · f(x)), then x ← y − step · (f(y) − f(x)), for any monotone Lipschitz f.

    It projects once a step, and evaluates f outside the domain. The answer is y.

    Args:
        step: a fixed step in (0, 1/L). The default is 0.7/L where the Lipschitz constant L is
            known, and otherwise a line search for each sample.
    """

    takes = (VI,)

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        return State(point.x, point.x, self._begin(problem, point.x)[1])

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        value = problem.field(state.corrected)
        y = take_step(problem, p, state.step_size, self.rule, state.corrected, value)
        return State(y.x, y.x - y.step * (y.value() - value), y.step_size)
