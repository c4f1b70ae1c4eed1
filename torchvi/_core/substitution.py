"""Copies of a module with other tensors in it, even in place of those that functions close over."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchvi._core.closures import Closure, Conversion, require_reproduced
from torchvi._core.part import Part, Place, rebuilt, shallow_copy, walk
from torchvi._core.tensors import cast

M = TypeVar("M", bound=nn.Module)


class Slot(NamedTuple):
    """A tensor inside a module."""

    tensor: Tensor
    dims: int | None
    """How many trailing dimensions describe one sample, or None if it can have no batch."""


def slots(module: nn.Module) -> Iterator[Slot]:
    """The parameters, buffers and tensor attributes of a module and of those inside it."""
    for inner, _, taken in walk(module):
        held = inner._dims if isinstance(inner, Part) else {}
        for name, tensor in _tensors_of(inner).items():
            yield Slot(tensor, held[name] + taken if name in held and taken is not None else None)


def _tensors_of(module: nn.Module) -> dict[str, Tensor]:
    tables = module._parameters, module._buffers, module.__dict__
    return {name: t for table in tables for name, t in table.items() if isinstance(t, Tensor)}


def substituted(module: M, tensors: Iterable[Tensor]) -> M:
    """A copy of `module`, and of all inside it, that has `tensors` in the order of its `slots`."""
    remaining = iter(tensors)

    def change(place: Place) -> nn.Module:
        new = {name: next(remaining) for name in _tensors_of(place.module)}
        return shallow_copy(place.module, new)

    return rebuilt(module, change)


def converted(module: M, convert: Conversion) -> M:
    """A copy of `module` that sees each tensor converted, even one that a function closes over."""
    twin = substituted(module, [convert(slot.tensor) for slot in slots(module)])
    for closure in _closures(twin):
        closure.conversions = (*closure.conversions, convert)
    return twin


def cast_module(module: M, like: Tensor) -> M:
    """A copy in the precision and on the device of `like`, which passes gradients back."""
    dtypes = {torch.float32: like.dtype, torch.complex64: like.dtype.to_complex()}

    def convert(value: Any) -> Any:
        if isinstance(value, torch.dtype):
            return dtypes.get(value, value)
        return cast(value, like) if isinstance(value, Tensor) else value

    twin = converted(module, convert)
    for part, _, _ in walk(twin):
        if isinstance(part, Part):
            part._settle_dtypes()
    return twin


class Recording:
    """The calls that `evaluate` makes to the user's functions in a module, with their values."""

    def __init__(self, module: M, evaluate: Callable[[M], object]) -> None:
        twin = converted(module, lambda value: value)
        self.calls: list[list[tuple[str, Tensor, Tensor]]] = []
        for closure in _closures(twin):
            closure.calls = []
            self.calls.append(closure.calls)
        with torch.no_grad():
            evaluate(twin)

    @torch.no_grad()
    def replay(self, module: nn.Module, caller: str, like: Tensor | None = None) -> None:
        """Raise unless the functions of a converted copy give the same values."""
        for closure, calls in zip(_closures(module), self.calls, strict=True):
            for name, x, value in calls[:1]:
                again = closure.call(name, x if like is None else cast(x, like))
                require_reproduced(again, value, caller)


def _closures(module: nn.Module) -> list[Closure]:
    return [part for part, _, _ in walk(module) if isinstance(part, Closure)]
