"""A solve as a function of every tensor that it reads, for `torch.func` to transform."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchvi._core import compat
from torchvi._core.batching import can_select
from torchvi._core.complex import to_pairs
from torchvi._core.substitution import Slot, converted, slots, substituted
from torchvi._core.tensors import Array
from torchvi.engine.captured import Captured
from torchvi.engine.initial_state import given_dtype, given_point
from torchvi.engine.record import Outcome
from torchvi.engine.solution import Solution
from torchvi.engine.stopping import Termination
from torchvi.engine.transforms import Operation
from torchvi.problems.base import Iterate, Problem


def transforms_at_work() -> bool:
    """Whether `torch.func` or forward-mode autograd is in use."""
    return compat.transforming() or compat.in_forward_mode()


def solve_transformed(
    solver: Any,
    problem: Problem,
    init: Array | Solution | None,
    check: Callable[[Solution], None],
) -> Solution:
    """`solver.attempt(problem, init)` as an `Operation`. `check` sees the plain solution."""
    given_dtype(problem, init)  # It refuses what is not a problem.
    start = given_point(problem, init)
    # Copies, since `torch.func.functional_call` puts the old tensors back before a backward pass.
    modules: Any = nn.ModuleList([solver, problem])
    modules = substituted(modules, [slot.tensor for slot in slots(modules)])
    captured = None if can_select(problem) else Captured(modules[1], start)
    found = [*slots(modules), *(Slot(t, None) for t in (captured.closed_over if captured else ()))]
    dims: dict[int, int | None] = {}
    for tensor, own in found:  # One that serves twice takes a batch only if it does so alike.
        dims[id(tensor)] = own if dims.get(id(tensor), own) == own else None
    tensors = list({id(tensor): tensor for tensor, _ in found}.values())
    given = () if init is None else start
    warm = solver.options.mode(problem.unique) != "unrolled"

    def attempt(plain: Sequence[Tensor], point: Sequence[Tensor], late: bool = False) -> Solution:
        places = {id(old): new for old, new in zip(tensors, plain, strict=False)}
        if captured and late:
            places = captured.rebound(places, Iterate(*plain[-2:]))
        solver, problem = converted(modules, lambda value: places.get(id(value), value))
        return solver.attempt(problem, _as_init(problem, Iterate(*point)) if point else None)

    def solve(*plain: Tensor) -> Sequence[Tensor]:
        check(solution := attempt(plain, plain[len(tensors) :]))
        history = () if solution.history is None else (solution.history,)
        return *_point(solution), solution.status, solution.residual, solution.steps, *history

    def resumed(*plain: Tensor) -> Sequence[Tensor]:
        return _point(attempt(plain, plain[-2:] if warm else plain[len(tensors) : -2], late=True))

    operation = Operation(
        solve,
        dims=(*dims.values(), *(1 for _ in given)),
        shared=frozenset(range(len(tensors) + len(given))),
        takes_batches=can_select(problem),
        resumed=resumed,
    )
    x, multiplier, status, residual, steps, *history = operation(*tensors, *given)
    termination = Termination(status, residual)
    outcome = Outcome(Iterate(x, multiplier), x, termination, steps, next(iter(history), None))
    return outcome.solution(problem, x.dtype)


def _point(solution: Solution) -> Iterate:
    """The answer in the problem's inner, real terms."""
    multiplier = solution.x[..., :0] if solution.multiplier is None else solution.multiplier
    return Iterate(*(to_pairs(t) if t.is_complex() else t for t in (solution.x, multiplier)))


def _as_init(problem: Problem, point: Iterate) -> Solution:
    zeros = torch.zeros_like(point.x[..., 0])
    outcome = Outcome(point, point.x, Termination(zeros.long(), zeros), zeros.long(), None)
    return outcome.solution(problem, point.x.dtype)
