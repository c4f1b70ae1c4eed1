"""Korpelevich, "The extragradient method for finding saddle points and other problems" (1976)."""

from typing import NamedTuple

from torch import Tensor

from torchvi.engine.parameters import Parameters
from torchvi.problems.base import Iterate
from torchvi.problems.vi import VI
from torchvi.solvers._step_size import OneParameterMethod, StepSize, take_step


class State(NamedTuple):
    x: Tensor
    step_size: StepSize


class Extragradient(OneParameterMethod[State]):
    """Korpelevich's extragradient method, for any monotone Lipschitz f.

        y = P(x − t f(x))
        x ← P(x − t f(y))

    P projects onto the domain, or is the proximal map if the VI has a penalty. After the start, f
    is evaluated only in the domain.

    Args:
        step: a fixed t in (0, 1/L), a number or `(*batch,)`. The default is 0.7/L where the
            Lipschitz constant L of f is known, and otherwise a line search for each sample.
        **options: those of `tv.solve`.

    Examples:
        A rotation about (1, 2), on which plain projected steps diverge:

        >>> from torchvi import operators, problems
        >>> rotation = operators.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0])
        >>> Extragradient()(problems.VI(rotation)).x.round(decimals=3)
        tensor([1., 2.])
    """

    takes = (VI,)

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        return State(point.x, self._begin(problem, point.x)[1])

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        y = take_step(problem, p, state.step_size, self.rule, state.x, problem.field(state.x))
        return State(problem.prox(state.x - y.step * y.value(), y.step), y.step_size)
