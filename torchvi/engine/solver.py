"""The base class of every solver."""

from typing import TypeVar

from torchvi._core.batching import on_device
from torchvi._core.tensors import Array, full_precision, uncompiled
from torchvi.engine.backward import differentiable
from torchvi.engine.failure import describe, report
from torchvi.engine.functional import solve_transformed, transforms_at_work
from torchvi.engine.initial_state import given_dtype, initialise
from torchvi.engine.method import Method
from torchvi.engine.refinement import refined
from torchvi.engine.solution import Solution
from torchvi.problems.base import Problem

P = TypeVar("P", bound=Problem)
S = TypeVar("S")


class Solver(Method[P, S]):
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

    @uncompiled
    def forward(self, problem: Problem, init: Array | Solution | None = None) -> Solution:
        """Solve a batch of problems.

        Args:
            problem: any problem that can be posed in a form that this solver takes.
            init: a starting point `(*batch, n)`, or an earlier `Solution`.

        Returns:
            A `tv.Solution`, with a status for each sample.
        """
        if transforms_at_work():
            return solve_transformed(self, problem, init, self._report_failures)
        solution = self.attempt(problem, init)
        self._report_failures(solution)
        return solution

    def attempt(self, problem: Problem, init: Array | Solution | None = None) -> Solution:
        """Solve, and leave it to the caller to report the samples that failed."""
        like = given_dtype(problem, init)
        if like.is_meta:
            raise ValueError(
                "problem is on the meta device, which has no values to test for convergence. "
                "Use tv.Unrolled(solver, steps) for a fixed number of steps."
            )
        problem = on_device(problem, like)
        with full_precision(like.device):
            initial = initialise(problem, init, self.settings, self.options)
            outcome = differentiable(self, problem, initial, self.options)
            return refined(self, problem, initial, outcome).solution(problem, like.dtype)

    def _report_failures(self, solution: Solution) -> None:
        if message := describe(solution, type(self).__name__ if self.public else "The solve"):
            report(self.options.on_failure, message, solution)
