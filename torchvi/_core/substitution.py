"""Listing every tensor inside a module, and copying the module with others in their places."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchvi._core.closures import Closure, Conversion, require_reproduced
from torchvi._core.part import Part, shallow_copy
from torchvi._core.tensors import cast

M = TypeVar("M", bound=nn.Module)

_TABLES = ("_parameters", "_buffers", "__dict__")


class Slot(NamedTuple):
    """A tensor inside a module."""

    tensor: Tensor
    dims: int | None
    """How many trailing dimensions describe one sample, or None if it can have no batch."""


def slots(module: nn.Module, taken: int | None = 0) -> Iterator[Slot]:
    """The parameters, buffers and tensor attributes of a module and of those inside it."""
    held = module._dims if isinstance(module, Part) else {}
    for table in _TABLES:
        for name, value in getattr(module, table).items():
            if isinstance(value, Tensor):
                yield Slot(
                    value, held[name] + taken if name in held and taken is not None else None
                )
    if isinstance(module, Part) and taken is not None:
        taken += module._takes_dims
    elif not isinstance(module, nn.ModuleList):  # A user's module may reshape its input at will.
        taken = None
    for child in module._modules.values():
        if child is not None:
            yield from slots(child, taken)


def substituted(module: M, tensors: Iterable[Tensor]) -> M:
    """A shallow copy of `module` that has `tensors` in the order of its `slots`."""
    remaining, twin = iter(tensors), shallow_copy(module)
    for table in _TABLES:
        old = getattr(twin, table)
        new = {name: next(remaining) for name, value in old.items() if isinstance(value, Tensor)}
        twin.__dict__.update(new if table == "__dict__" else {table: {**old, **new}})
    twin.__dict__["_modules"] = {
        name: None if child is None else substituted(child, remaining)
        for name, child in module._modules.items()
    }
    return twin


def converted(module: M, convert: Conversion) -> M:
    """A copy of `module` that sees each tensor converted, even one that a function closes over."""
    twin = substituted(module, [convert(slot.tensor) for slot in slots(module)])
    for part in twin.modules():
        if isinstance(part, Closure):
            part.conversions = (*part.conversions, convert)
    return twin


def cast_module(module: M, like: Tensor) -> M:
    """A copy in the precision and on the device of `like`, which passes gradients back."""
    dtypes = {torch.float32: like.dtype, torch.complex64: like.dtype.to_complex()}

    def convert(value: Any) -> Any:
        if isinstance(value, torch.dtype):
            return dtypes.get(value, value)
        return cast(value, like) if isinstance(value, Tensor) else value

    twin = converted(module, convert)
    for part in twin.modules():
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
    return [part for part in module.modules() if isinstance(part, Closure)]
