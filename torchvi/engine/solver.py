"""The base class of the solvers that users call by name."""

from collections.abc import Mapping
from typing import TypeVar

from torchvi._core.tensors import Array, Value, uncompiled
from torchvi.engine.driver import drive
from torchvi.engine.method import IterativeMethod
from torchvi.engine.options import Options
from torchvi.engine.solution import Solution
from torchvi.problems.base import Problem

P = TypeVar("P", bound=Problem)
S = TypeVar("S")


class Solver(IterativeMethod[P, S]):
    """A method that runs to a tolerance when it is called on a problem.

    A new solver sets `takes` and `ranges`, and implements `start` and `step`. Batching, stopping,
    unrolling, learning and the backward modes come with the base class.

    Args:
        settings: the value of each parameter in `ranges`, or None where the method chooses it.
        options: the keyword arguments that every solver takes, such as `rtol`.

    Examples:
        >>> from typing import NamedTuple
        >>> import torch
        >>> import torchvi as tv
        >>> class State(NamedTuple):
        ...     x: torch.Tensor
        >>> class FixedStep(Solver):
        ...     takes, ranges = (tv.problems.VI,), {"step": tv.solvers.Range(0, 2)}
        ...
        ...     def __init__(self, step=None, **options):
        ...         super().__init__({"step": step}, options)
        ...
        ...     def start(self, problem, point, p):
        ...         return State(point.x)
        ...
        ...     def step(self, problem, state, p):
        ...         step = p("step", 0.5)  # The given or learned value, or else this default.
        ...         return State(problem.prox(state.x - step * problem.f(state.x), step))
        >>> FixedStep()(tv.problems.VI(lambda x: x - 2, tv.sets.Box(0, 1)), torch.zeros(2)).x
        tensor([1., 1.])
    """

    def __init__(self, settings: Mapping[str, Value | None], options: Options) -> None:
        super().__init__(settings, options)

    @uncompiled
    def forward(self, problem: Problem, init: Array | Solution | None = None) -> Solution:
        """Solve a batch of problems.

        Args:
            problem: any problem that can be posed in a form that this solver takes.
            init: a starting point `(*batch, n)`, or an earlier `Solution`.

        Returns:
            A `tv.Solution`, with a status for each sample.
        """
        return drive(self, problem, init, self.options)
