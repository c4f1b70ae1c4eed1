"""Eight float64 numbers as one value, which the processor handles by its vector instructions.

A loop that LLVM vectorises by itself ends in a scalar remainder, and for a few dozen entries that
is most of its time. A loop over lanes has none, if its arrays are padded to a multiple of `WIDTH`.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ("contract",)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


def _operation(result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a function of a context, a builder, types and LLVM values callable from kernels."""

    def decorate(build: Callable[..., Any]) -> Callable[..., Any]:
        def typer(_: Any, *kinds: Any) -> Any:
            def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
                return build(context, builder, kinds, *cgutils.unpack_tuple(builder, values[0]))

            return result(types.StarArgTuple(kinds)), generate

        typer.__name__ = build.__name__
        return intrinsic(typer)

    return decorate


def _address(context: Any, builder: Any, kinds: Any, vector: Any, start: Any) -> Any:
    start = context.cast(builder, start, kinds[1], types.intp)
    if isinstance(kinds[0], types.Array):  # With bounds checks on, and otherwise a view.
        array = context.make_array(kinds[0])(context, builder, vector)
        last = builder.add(start, start.type(WIDTH - 1))
        cgutils.do_boundscheck(context, builder, last, builder.extract_value(array.shape, 0))
        data = array.data
    else:
        data = builder.extract_value(vector, 0)
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


def _shuffled(builder: Any, lanes: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.VectorType(ir.IntType(32), len(order))(order))


@_operation(_LANES)
def load(context: Any, builder: Any, kinds: Any, vector: Any, start: Any) -> Any:
    """The entries of a vector from `start` on."""
    return builder.load(_address(context, builder, kinds, vector, start), align=8)


@_operation(numba.none)
def store(context: Any, builder: Any, kinds: Any, vector: Any, start: Any, lanes: Any) -> Any:
    builder.store(lanes, _address(context, builder, kinds, vector, start), align=8)
    return context.get_dummy_value()


@_operation(_LANES)
def splat(context: Any, builder: Any, kinds: Any, number: Any) -> Any:
    """One number in every lane."""
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return _shuffled(builder, first, [0] * WIDTH)


@_operation(_LANES)
def fma(context: Any, builder: Any, kinds: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c."""
    return builder.fadd(builder.fmul(a, b, flags=_FLAGS), c, flags=_FLAGS)


@_operation(numba.float64)
def total(context: Any, builder: Any, kinds: Any, lanes: Any) -> Any:
    """The sum of the lanes."""
    while (half := lanes.type.count // 2) > 0:
        low, high = (_shuffled(builder, lanes, list(range(i, i + half))) for i in (0, half))
        lanes = builder.fadd(low, high)
    return builder.extract_element(lanes, ir.IntType(32)(0))


@_operation(numba.int64)
def negatives(context: Any, builder: Any, kinds: Any, lanes: Any) -> Any:
    """A number whose bit i is set if lane i is below zero."""
    below = builder.fcmp_ordered("<", lanes, _VECTOR(None))
    return builder.zext(builder.bitcast(below, ir.IntType(WIDTH)), ir.IntType(64))
