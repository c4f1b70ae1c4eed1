"""The way through `tv.qp(..., entropy=)`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from torchvi._core.batching import mask_samples
from torchvi._core.tensors import Array, Value, full_precision, widened
from torchvi.engine.driver import drive
from torchvi.engine.failure import ConvergenceError
from torchvi.engine.initial_state import Start
from torchvi.engine.method import Method
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.solution import Solution, has_no_answer
from torchvi.problems.base import Iterate
from torchvi.problems.entropic_qp import EntropicQP
from torchvi.problems.qp.problem import QP
from torchvi.solvers.entropy.active_set import EntropicActiveSet
from torchvi.solvers.primal_dual import PrimalDual
from torchvi.solvers.qp.solution import QPSolution


def solve_entropic_qp(
    program: QP, entropy: Value, init: Array | Solution | None, options: ResolvedOptions
) -> QPSolution:
    """Run the driver on a program with an entropy, and name the multipliers of its answer."""
    problem = EntropicQP(program, entropy)
    try:
        return _with_named_multipliers(problem, drive(_methods, problem, init, options))
    except ConvergenceError as error:
        error.solution = error.solution and _with_named_multipliers(problem, error.solution)
        raise


def _methods(problem: EntropicQP, start: Start, options: ResolvedOptions) -> Iterator[Method[Any]]:
    """First-order steps serve only where steps are to be recorded or differentiated."""
    yield EntropicActiveSet()
    if options.history or options.mode(problem.unique) != "implicit":
        yield PrimalDual()


def _with_named_multipliers(problem: EntropicQP, solution: Solution) -> QPSolution:
    x, lost = solution.x, has_no_answer(solution.status).unsqueeze(-1)
    y = x[..., :0] if solution.multiplier is None else solution.multiplier.masked_fill(lost, 0.0)
    equality, inequality = y.split_with_sizes(problem.program.matrices.heights, -1)
    bound = x.new_zeros(x.shape)
    if problem.program.boxed:  # Samples without an answer must not reach a shared gradient.
        point = Iterate(widened(x).masked_fill(lost, 0.0), widened(y))
        with full_precision(x.device):
            bound = mask_samples(problem, lost.squeeze(-1)).bound_multipliers(point).to(x.dtype)
    solution = replace(solution, multiplier=None if solution.multiplier is None else y)
    return QPSolution(**vars(solution), equality=equality, inequality=inequality, bound=bound)
