"""Malitsky and Tam, "A forward-backward splitting method for monotone inclusions without
cocoercivity" (2020)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi.engine.parameters import Parameters
from torchvi.problems.base import Iterate
from torchvi.problems.vi import VI
from torchvi.solvers._step_size import OneParameterMethod, StepSize, StepSizeRule, take_step


class State(NamedTuple):
    x: Tensor
    value: Tensor
    """f(x)."""
    step_size: StepSize
    reflection: Tensor
    """The last step size, times the change in f over that step."""


class ForwardReflectedBackward(OneParameterMethod[State]):
    """xₖ₊₁ = P(xₖ − step · (2f(xₖ) − f(xₖ₋₁))), for any monotone Lipschitz f.

    A step costs one projection and one value of f, which after the start is in the domain.

    Args:
        step: a fixed step in (0, 1/(2L)). The default is 0.45/L where the Lipschitz constant L is
            known, and otherwise a line search for each sample.
    """

    takes = (VI,)
    rule = StepSizeRule(0.45, 0.5, 0.48)

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        return State(point.x, *self._begin(problem, point.x), torch.zeros_like(point.x))

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        x, before, step_size, reflection = state
        new = take_step(problem, p, step_size, self.rule, x, before, start=x - reflection)
        value = new.value()
        return State(new.x, value, new.step_size, new.step * (value - before))
