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
    """Popov's method, for any monotone Lipschitz f.

        y ← P(x − t f(y))
        x ← P(x − t f(y))

    P projects onto the domain, or is the proximal map if the VI has a penalty. It is the
    extragradient method with the last step's value of f, so it needs one new value a step.

    Args:
        step: a fixed t in (0, 1/(2L)), a number or `(*batch,)`. The default is 0.4/L where the
            Lipschitz constant L of f is known, and otherwise a line search for each sample.
        **options: those of `tv.solve`.

    Examples:
        A rotation about (1, 2), on which plain projected steps diverge:

        >>> from torchvi import operators, problems
        >>> rotation = operators.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0])
        >>> Popov()(problems.VI(rotation)).x.round(decimals=3)
        tensor([1., 2.])
    """

    takes = (VI,)
    rule = StepSizeRule(0.4, 0.5, 0.45)

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        return State(point.x, point.x, *self._begin(problem, point.x))

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        y = take_step(problem, p, state.step_size, self.rule, state.y, state.value, start=state.x)
        value = y.value()
        return State(problem.prox(state.x - y.step * value, y.step), y.x, value, y.step_size)
