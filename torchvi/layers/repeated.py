"""Letting `torch.compile` build a layer's step once, and not again at every depth."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchvi.engine.parameters import Parameters
from torchvi.layers.schedule import Scheduled

S = TypeVar("S")

# Earlier releases lack nested regions, or have not been tried with them.
HAS_REGIONS = torch.__version__ >= "2.13"


def repeat_compiled(
    step: Callable[[S, Scheduled], S], state: S, p: Parameters, schedule: Mapping[str, Tensor]
) -> S:
    """The state after a step for each row of the schedule, whose values are `(steps, k)`.

    The state is made of named tuples, and only its tensors may change. No two tensors that the step
    reads may share memory. The compiler counts `M.mT` as a second such tensor, and `M.t()` not, so
    the step must not run a user's operator.
    """
    widths = [values.shape[-1] for values in schedule.values()]

    def step_at(index: int, row: Tensor, state: S) -> S:
        values = dict(zip(schedule, row.split(widths), strict=True))
        return step(state, Scheduled(p.settings, p.ranges, p.like, index, True, values=values))

    # Two steps share their code only if their inputs agree in shape, in offset and in needing a
    # gradient. A trial step, which the compiler discards, shows what the later states are like.
    rows = torch.cat(list(schedule.values()), -1).unbind()
    zero = (-rows[0][:1].abs()).relu()  # The compiler would simplify 0 · x away.
    state = _updated(state, (t.clone() for t in _tensors(state)))
    with torch.no_grad():
        pairs = list(zip(_tensors(state), _tensors(step_at(0, rows[0], state)), strict=True))
    state = _updated(
        state, (None if new is old else _copy(old.expand_as(new), zero) for old, new in pairs)
    )
    for index, row in enumerate(rows):
        row = row + zero  # The compiler would drop a clone, and pass the row at its offset.
        changed = _region(partial(step_at, index, row), state, zero)
        state = _updated(state, iter(changed))
    return state


def _changed_tensors(step: Callable[[S], S], state: S, zero: Tensor) -> list[Tensor | None]:
    """A region may return neither its inputs nor views of them, so these are copies or None."""
    pairs = zip(_tensors(state), _tensors(step(state)), strict=True)
    return [None if new is old else _copy(new, zero) for old, new in pairs]


def _copy(x: Tensor, zero: Tensor) -> Tensor:
    """A contiguous copy of x, which needs a gradient if `zero` does."""
    needs_zero = x.is_floating_point() and zero.requires_grad and not x.requires_grad
    copy = x.clone(memory_format=torch.contiguous_format)
    return copy + zero if needs_zero else copy


_region = (
    torch.compiler.nested_compile_region(_changed_tensors) if HAS_REGIONS else _changed_tensors
)


def _tensors(state: Any) -> list[Tensor]:
    if isinstance(state, Tensor):
        return [state]
    return [t for field in state for t in _tensors(field)] if hasattr(state, "_fields") else []


def _updated(state: Any, changed: Iterator[Tensor | None]) -> Any:
    if isinstance(state, Tensor):
        return state if (new := next(changed)) is None else new
    if hasattr(state, "_fields"):
        return type(state)(*[_updated(field, changed) for field in state])
    return state
