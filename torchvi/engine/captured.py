"""Finding the tensors that a problem's functions close over, by watching them run."""

from typing import Any

import torch
from torch import Tensor

from torchvi._core.closures import MEND, UNSEEN, Conversion
from torchvi._core.compat import has_derivative
from torchvi._core.substitution import converted, slots
from torchvi._core.tensors import full_precision
from torchvi.problems.base import Iterate, Problem


class Captured:
    """What a problem reads at the time of a solve. A transform's derivative runs it again later."""

    def __init__(self, problem: Problem, start: Iterate) -> None:
        self.problem = problem = problem.sized(start.x.shape[-1])
        self.tensors, self.numbers = _read(problem, start, {})
        held = {id(slot.tensor) for slot in slots(problem)}
        self.closed_over = [tensor for tensor in self.tensors if id(tensor) not in held]
        constants = {id(tensor): tensor.detach() for tensor in self.tensors}
        with torch.enable_grad():
            residual = _residual(problem, start, lambda value: constants.get(id(value), value))
        if has_derivative(residual):
            raise RuntimeError(UNSEEN)

    def rebound(self, places: dict[int, Tensor], point: Iterate) -> dict[int, Tensor]:
        """`places`, which maps ids to stand-ins, for the tensors that are read now instead.

        After `torch.func.functional_call`, a module has its old parameters back.
        """
        tensors, numbers = _read(self.problem, point, places)
        if numbers != self.numbers or [t.shape for t in tensors] != [t.shape for t in self.tensors]:
            raise RuntimeError(
                "f closes over a variable that has changed since the solve, as in a loop, and "
                f"torch.func must call f again for the derivative. {MEND}"
            )
        pairs = zip(tensors, self.tensors, strict=True)
        return places | {id(now): places[id(then)] for now, then in pairs}


def _read(
    problem: Problem, point: Iterate, places: dict[int, Tensor]
) -> tuple[list[Tensor], set[Any]]:
    """The tensors, in order of use, and the numbers that two evaluations both read."""

    def evaluate() -> tuple[dict[int, Tensor], set[Any]]:
        tensors: dict[int, Tensor] = {}
        numbers = set()

        def note(value: Any) -> Any:
            if isinstance(value, Tensor):
                return places.get(id(value), tensors.setdefault(id(value), value))
            if isinstance(value, int | float) and value == value:
                numbers.add(value)
            return value

        with torch.no_grad():
            _residual(problem, point, note)
        return tensors, numbers

    (first, numbers), (second, again) = evaluate(), evaluate()
    return [tensor for key, tensor in first.items() if key in second], numbers & again


def _residual(problem: Problem, point: Iterate, convert: Conversion) -> Tensor:
    problem, point = converted(problem, convert), Iterate(*(t.detach().clone() for t in point))
    with full_precision(point.x.device):
        return problem.measure(point, problem.project(point.x)).value
