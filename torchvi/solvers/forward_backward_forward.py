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
    """Tseng's forward–backward–forward method, for any monotone Lipschitz f.

        y = P(x − t f(x))
        x ← y − t (f(y) − f(x))

    P projects onto the domain, or is the proximal map if the VI has a penalty. It projects once a
    step, and evaluates f outside the domain. The answer is y.

    Args:
        step: a fixed t in (0, 1/L), a number or `(*batch,)`. The default is 0.7/L where the
            Lipschitz constant L of f is known, and otherwise a line search for each sample.
        **options: those of `tv.solve`.

    Examples:
        A rotation about (1, 2), on which plain projected steps diverge:

        >>> from torchvi import operators, problems
        >>> rotation = operators.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0])
        >>> ForwardBackwardForward()(problems.VI(rotation)).x.round(decimals=3)
        tensor([1., 2.])
    """

    takes = (VI,)

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        return State(point.x, point.x, self._begin(problem, point.x)[1])

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        value = problem.field(state.corrected)
        y = take_step(problem, p, state.step_size, self.rule, state.corrected, value)
        return State(y.x, y.x - y.step * (y.value() - value), y.step_size)
