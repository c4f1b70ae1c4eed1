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
    """Malitsky and Tam's forward–reflected–backward method, for any monotone Lipschitz f.

        xₖ₊₁ = P(xₖ − t (2f(xₖ) − f(xₖ₋₁)))

    P projects onto the domain, or is the proximal map if the VI has a penalty. A step costs one
    projection and one value of f, which after the start is in the domain.

    Args:
        step: a fixed t in (0, 1/(2L)), a number or `(*batch,)`. The default is 0.45/L where the
            Lipschitz constant L of f is known, and otherwise a line search for each sample.
        **options: those of `tv.solve`.

    Examples:
        A rotation about (1, 2), on which plain projected steps diverge:

        >>> from torchvi import operators, problems
        >>> rotation = operators.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0])
        >>> ForwardReflectedBackward()(problems.VI(rotation)).x.round(decimals=3)
        tensor([1., 2.])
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
