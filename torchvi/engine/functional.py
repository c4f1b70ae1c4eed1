"""A solve as a function of every tensor that it reads, for `torch.func` to transform."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchvi._core import compat
from torchvi._core.batching import can_select
from torchvi._core.closures import CHANGED, UNSEEN, Conversion, NotReproducedError
from torchvi._core.complex import to_pairs
from torchvi._core.substitution import Recording, Slot, converted, slots, substituted
from torchvi._core.tensors import Array, full_precision
from torchvi.engine.initial_state import given_dtype, given_point
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.solution import Solution
from torchvi.engine.stopping import Termination
from torchvi.engine.transforms import Operation
from torchvi.problems.base import Iterate, Problem


def transforms_at_work() -> bool:
    """Whether `torch.func` or forward-mode autograd is in use."""
    return compat.transforming() or compat.in_forward_mode()


def solve_transformed(
    attempt: Callable[[Any, Problem, Solution | None], Solution],
    check: Callable[[Solution], None],
    methods: Any,
    problem: Problem,
    init: Array | Solution | None,
    options: ResolvedOptions,
) -> Solution:
    """`attempt(methods, problem, init)` as an `Operation`. `check` sees the plain solution."""
    given_dtype(problem, init)  # It refuses what is not a problem.
    start = given_point(problem, init)
    # Copies, since `torch.func.functional_call` puts the old tensors back before a backward pass.
    modules: Any = nn.ModuleList([problem, *([methods] if isinstance(methods, nn.Module) else [])])
    modules = substituted(modules, [slot.tensor for slot in slots(modules)])
    captured = None if can_select(problem) else _Captured(modules[0], start)
    found = [*slots(modules), *(Slot(t, None) for t in (captured.closed_over if captured else ()))]
    dims: dict[int, int | None] = {}
    for tensor, own in found:  # One that serves twice takes a batch only if it does so alike.
        dims[id(tensor)] = own if dims.get(id(tensor), own) == own else None
    tensors = list({id(tensor): tensor for tensor, _ in found}.values())
    given = () if init is None else start
    warm = options.mode(problem.unique) != "unrolled"

    def stand_ins(plain: Sequence[Tensor]) -> dict[int, Tensor]:
        return {id(old): new for old, new in zip(tensors, plain, strict=False)}

    def solve_with(places: dict[int, Tensor], point: Sequence[Tensor]) -> Solution:
        problem, *solver = converted(modules, lambda value: places.get(id(value), value))
        init = _as_init(problem, Iterate(*point)) if point else None
        return attempt(solver[0] if solver else methods, problem, init)

    def solve(*plain: Tensor) -> Sequence[Tensor]:
        check(solution := solve_with(stand_ins(plain), plain[len(tensors) :]))
        if captured:
            captured.record(stand_ins(plain), _point(solution))
        history = () if solution.history is None else (solution.history,)
        return *_point(solution), solution.status, solution.residual, solution.steps, *history

    def resumed(*plain: Tensor) -> Sequence[Tensor]:
        places = stand_ins(plain)
        if captured:
            places = captured.rebound(places, Iterate(*plain[-2:]))
        return _point(solve_with(places, plain[-2:] if warm else plain[len(tensors) : -2]))

    operation = Operation(
        solve,
        dims=(*dims.values(), *(1 for _ in given)),
        shared=frozenset(range(len(tensors) + len(given))),
        takes_batches=can_select(problem),
        resumed=resumed,
    )
    x, multiplier, status, residual, steps, *history = operation(*tensors, *given)
    termination = Termination(status, residual)
    outcome = Outcome(Iterate(x, multiplier), None, termination, steps, next(iter(history), None))
    return outcome.solution(problem, x.dtype)


def _point(solution: Solution) -> Iterate:
    """The answer in the problem's inner, real terms."""
    multiplier = solution.x[..., :0] if solution.multiplier is None else solution.multiplier
    return Iterate(*(to_pairs(t) if t.is_complex() else t for t in (solution.x, multiplier)))


def _as_init(problem: Problem, point: Iterate) -> Solution:
    zeros = torch.zeros_like(point.x[..., 0])
    outcome = Outcome(point, None, Termination(zeros.long(), zeros), zeros.long(), None)
    return outcome.solution(problem, point.x.dtype)


class _Captured:
    """The tensors that a problem's functions close over, found by watching them run."""

    def __init__(self, problem: Problem, start: Iterate) -> None:
        self.problem = problem = problem.sized(start.x.shape[-1])
        self.tensors = _read(problem, start, {})
        self.recorded: tuple[dict[int, Tensor], Recording] | None = None
        held = {id(slot.tensor) for slot in slots(problem)}
        self.closed_over = [tensor for tensor in self.tensors if id(tensor) not in held]
        constants = {id(tensor): tensor.detach() for tensor in self.tensors}
        with torch.enable_grad():
            residual = _residual(problem, start, lambda value: constants.get(id(value), value))
        if compat.has_derivative(residual):
            raise RuntimeError(UNSEEN)

    def record(self, places: dict[int, Tensor], point: Iterate) -> None:
        """Keep the functions' values. Those on one set of data show whether their code changes."""
        if self.recorded is None:
            self.recorded = places, self._with(places).record(point)

    def rebound(self, places: dict[int, Tensor], point: Iterate) -> dict[int, Tensor]:
        """`places`, which maps ids to stand-ins, for the tensors that are read now instead.

        After `torch.func.functional_call`, a module has its old parameters back.
        """
        tensors = _read(self.problem, point, places)
        if [t.shape for t in tensors] != [t.shape for t in self.tensors]:
            raise NotReproducedError(CHANGED.format("torch.func"))

        def renewed(places: dict[int, Tensor]) -> dict[int, Tensor]:
            pairs = zip(tensors, self.tensors, strict=True)
            return places | {id(now): places[id(then)] for now, then in pairs}

        assert self.recorded is not None
        self.recorded[1].replay(self._with(renewed(self.recorded[0])), "torch.func")
        return renewed(places)

    def _with(self, places: dict[int, Tensor]) -> Problem:
        return converted(self.problem, lambda value: places.get(id(value), value))


def _read(problem: Problem, point: Iterate, places: dict[int, Tensor]) -> list[Tensor]:
    """The tensors that two evaluations both read, in order of use."""

    def evaluate() -> dict[int, Tensor]:
        tensors: dict[int, Tensor] = {}

        def note(value: Any) -> Any:
            if isinstance(value, Tensor):
                return places.get(id(value), tensors.setdefault(id(value), value))
            return value

        with torch.no_grad():
            _residual(problem, point, note)
        return tensors

    first, second = evaluate(), evaluate()
    return [tensor for key, tensor in first.items() if key in second]


def _residual(problem: Problem, point: Iterate, convert: Conversion) -> Tensor:
    problem, point = converted(problem, convert), Iterate(*(t.detach().clone() for t in point))
    with full_precision(point.x.device):
        return problem.measure(point, problem.project(point.x)).value
