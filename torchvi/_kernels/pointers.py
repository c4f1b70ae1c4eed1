"""Bare pointers in place of arrays, for a kernel that is made of many small functions.

Numba passes an array as seven words, counts references to it and clips every slice. With dozens of
arrays, that triples the time to compile, and outweighs the arithmetic of a small problem. With
Numba's bounds checks on, the same functions give real slices, so that every access is checked.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numba
from numba import types
from numba.extending import intrinsic

from torchvi._kernels.jit import _OPTIONS, F, kernel

Vector: TypeAlias = Any
"""A result of `sample` or `part`. It can be indexed from 0, and does not know its length."""

_CHECKED = bool(vars(numba.config)["BOUNDSCHECK"])


def _intrinsic(typer: Callable[..., Any]) -> Callable[..., Any]:
    """An intrinsic is called without its first argument, which a type checker cannot see."""
    return intrinsic(typer)


def pointer_kernel(function: F) -> F:
    """A `kernel` that allocates nothing, and hands its arrays on through `sample`."""
    return kernel(function, _nrt=_CHECKED)


def subroutine(function: F) -> F:
    """Compile a function that only a `pointer_kernel` calls, directly or not."""
    bare: dict[str, Any] = {"no_cpython_wrapper": True, "_nrt": _CHECKED}
    return cast(F, numba.njit(function, **_OPTIONS, **bare))


@_intrinsic
def sample(_: Any, arrays: Any, k: Any) -> Any:
    """Row k of a contiguous 2-D array, or its only row. Named tuples are taken field by field."""

    def build(context: Any, builder: Any, kind: Any, value: Any, k: Any) -> Any:
        if _is_named_tuple(kind):
            rows = [
                build(context, builder, field, builder.extract_value(value, i), k)
                for i, field in enumerate(kind)
            ]
            return context.make_tuple(builder, _row_type(kind), rows)
        if not isinstance(kind, types.Array):
            return value
        if _CHECKED:
            signature = _row_type(kind)(kind, types.intp)
            return context.compile_internal(builder, _row, signature, (value, k))
        array = context.make_array(kind)(context, builder, value)
        count, length = (builder.extract_value(array.shape, i) for i in range(2))
        start = builder.select(builder.icmp_signed(">", count, k.type(1)), k, k.type(0))
        return builder.gep(array.data, [builder.mul(start, length)])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(context, builder, arrays, *values)

    return _row_type(arrays)(arrays, types.intp), generate


@_intrinsic
def part(_: Any, vector: Any, start: Any, count: Any) -> Any:
    """The `count` entries of a vector from `start` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if _CHECKED:
            return context.compile_internal(builder, _slice, signature, values)
        return builder.gep(values[0], [values[1]])

    return vector(vector, types.intp, types.intp), generate


def _is_named_tuple(kind: Any) -> bool:
    return isinstance(kind, types.BaseNamedTuple)


def _row_type(kind: Any) -> Any:
    if _is_named_tuple(kind):
        return types.BaseTuple.from_types([_row_type(field) for field in kind], kind.instance_class)
    if not isinstance(kind, types.Array):
        return kind
    assert (kind.ndim, kind.layout) == (2, "C")
    return kind.copy(ndim=1) if _CHECKED else types.CPointer(kind.dtype)


def _row(array: Any, k: int) -> Any:
    return array[k if len(array) > 1 else 0]


def _slice(vector: Any, start: int, count: int) -> Any:
    if start < 0 or count < 0 or start + count > len(vector):
        raise IndexError("A part lies outside its vector.")
    return vector[start : start + count]
