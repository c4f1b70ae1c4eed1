"""Listing every tensor inside a module, and copying the module with others in their places."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from torch import Tensor, nn

from torchvi._core.closures import Closure, Conversion
from torchvi._core.part import Part, shallow_copy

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
