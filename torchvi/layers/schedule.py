"""Steps whose parameters are all computed before the first, on a problem that is posed once.

Every tensor operation is a kernel launch on an accelerator. Mapping a learned offset into its
range takes about ten, so a layer does that for all its steps at once. `torch.compile` can then
build one step, and repeat it at every depth.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchvi._core.part import shallow_copy
from torchvi._core.tensors import compiling
from torchvi.engine.parameters import Parameters

M = TypeVar("M", bound=nn.Module)

S = TypeVar("S")

# Earlier releases lack nested regions, or have not been tried with them.
_HAS_REGIONS = torch.__version__ >= "2.13"


@dataclass(frozen=True)
class Scheduled(Parameters):
    """One step's parameters. A solver takes those in `values` as they are."""

    values: Mapping[str, Tensor] = field(default_factory=dict)

    def __call__(self, name: str, default: Tensor | float = 1.0, **limits: Tensor | None) -> Tensor:
        if name in self.values:
            return self.values[name]
        return super().__call__(name, default, **limits)

    def chosen(self, name: str) -> bool:
        return name not in self.values and super().chosen(name)


def by_step(p: Parameters, schedule: Mapping[str, Tensor]) -> list[Scheduled]:
    """The parameters of each step, from values of shape `(steps, ...)`."""
    rows = zip(*(values.unbind() for values in schedule.values()), strict=True)
    return [_scheduled(p, k, dict(zip(schedule, row, strict=True))) for k, row in enumerate(rows)]


def _scheduled(p: Parameters, index: int, values: Mapping[str, Tensor]) -> Scheduled:
    return Scheduled(p.settings, p.ranges, p.like, index, unrolled=True, values=values)


def replaced(part: M, **attributes: Any) -> M:
    """A copy of a part with other attributes, for one step. Nothing is checked or registered."""
    twin = shallow_copy(part)
    twin.__dict__.update(attributes)
    return twin


class _Carried(NamedTuple):
    state: Any
    table: Tensor
    """The schedule, rolled so that the next step's row is the first."""


def can_repeat() -> bool:
    """Whether `repeat_compiled` may be used.

    Not with gradients: the backward pass that Inductor 2.13 builds for such a region overwrites
    inputs that its caller still needs.
    """
    return _HAS_REGIONS and compiling() and not torch.is_grad_enabled()


def repeat_compiled(
    step: Callable[[S, Scheduled], S], state: S, p: Parameters, schedule: Mapping[str, Tensor]
) -> S:
    """The state after a step for each row of the schedule, whose values are `(steps, k)`.

    The state is made of named tuples, and only its tensors may change. No two tensors that the step
    reads may share memory. The compiler counts `M.mT` as a second such tensor, and `M.t()` not, so
    the step must not run a user's operator.
    """
    widths = [values.shape[-1] for values in schedule.values()]

    def advance(index: int, carried: _Carried) -> _Carried:
        values = dict(zip(schedule, carried.table[0].split(widths), strict=True))
        return _Carried(
            step(carried.state, _scheduled(p, index, values)), carried.table.roll(-1, 0)
        )

    # Two steps share their code only if their inputs agree in shape and in offset. A trial step,
    # which the compiler discards, shows the shapes of the later states.
    table = torch.cat(list(schedule.values()), -1)
    carried = _Carried(_updated(state, (t.clone() for t in _tensors(state))), table)
    pairs = zip(_tensors(carried), _tensors(advance(0, carried)), strict=True)
    widened = (None if new is old else _copy(old.expand_as(new)) for old, new in pairs)
    carried = _updated(carried, widened)
    for index in range(len(table)):
        carried = _updated(carried, iter(_region(partial(advance, index), carried)))
    return carried.state


def _changed_tensors(advance: Callable[[_Carried], _Carried], old: _Carried) -> list[Tensor | None]:
    """A region may return neither its inputs nor views of them, so these are copies or None."""
    pairs = zip(_tensors(old), _tensors(advance(old)), strict=True)
    return [None if after is before else _copy(after) for before, after in pairs]


def _copy(x: Tensor) -> Tensor:
    return x.clone(memory_format=torch.contiguous_format)


_region = (
    torch.compiler.nested_compile_region(_changed_tensors) if _HAS_REGIONS else _changed_tensors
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
