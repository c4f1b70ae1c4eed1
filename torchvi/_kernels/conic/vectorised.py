"""Kernels that are written for one sample, and run on one or on eight at once.

A `Record` holds named arrays. In a kernel, an entry of one of shape `(length,)` is a number, and an
entry of one of shape `(length, WIDTH)` is a value with a lane for each sample. Arithmetic and
comparisons work on both. A branch that depends on the sample is written with `where`.

A record reaches a kernel as one pointer. Numba would pass seven words for each of its arrays to
every routine, and take several times as long to compile them.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)

from torchvi._kernels.lanes import WIDTH

Lanes: TypeAlias = Any
"""A number or a truth value for each sample."""
Vector: TypeAlias = Any
"""An array outside a kernel. Inside, it has `len`, and indices that are not negative."""

_WORD, _INDEX = ir.IntType(64), ir.IntType(32)


class Record:
    """Integers, vectors of int32 and vectors of float64 lanes, which kernels read as attributes."""

    def __init__(self, **fields: Any) -> None:
        self.__dict__.update(fields)
        words, kinds = [], []
        for name, value in fields.items():
            scalar = isinstance(value, int)
            words += [value, 0] if scalar else [value.ctypes.data, len(value)]
            kinds.append((name, None if scalar else (value.dtype.kind, value.ndim)))
        self._words = np.array(words, np.uint64)
        self._address, self._numba_type_ = self._words.ctypes.data, _record_type(tuple(kinds))


class _Lanes(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        """A variable may start as a constant, which then stands in every lane."""
        return self if isinstance(other, types.Float | types.Boolean) else None


class _Vector(types.Type):
    def __init__(self, entry: Any) -> None:
        self.entry = entry
        super().__init__(f"Vector({entry})")


class _Record(types.Type):
    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(f"Record({fields})")


_NUMBERS, _TRUTHS = _Lanes("Numbers"), _Lanes("Truths")


@functools.cache
def _record_type(kinds: tuple[tuple[str, Any], ...]) -> _Record:
    entries = {("i", 1): types.int32, ("f", 1): types.float64, ("f", 2): _NUMBERS}
    return _Record({name: _Vector(entries[kind]) if kind else types.intp for name, kind in kinds})


@register_model(_Lanes)
@register_model(_Vector)
@register_model(_Record)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        if isinstance(kind, _Lanes):
            stored = ir.VectorType(ir.DoubleType() if kind == _NUMBERS else ir.IntType(1), WIDTH)
        else:  # A record points to its words, and a vector to the two that are its own.
            stored = _WORD.as_pointer()
        super().__init__(manager, kind, stored)


@unbox(_Record)
def _unbox(kind: _Record, record: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(record, "_address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Record

    def generic_resolve(self, record: _Record, name: str) -> Any:
        return record.fields.get(name)


def _word(builder: Any, words: Any, index: int) -> Any:
    """No kernel writes to a record's words. Told so, LLVM reads them outside the loops."""
    value = builder.load(builder.gep(words, [_WORD(index)]))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_getattr_generic(_Record)
def _field(context: Any, builder: Any, record: _Record, words: Any, name: str) -> Any:
    own = builder.gep(words, [_WORD(2 * list(record.fields).index(name))])
    return own if isinstance(record.fields[name], _Vector) else _word(builder, own, 0)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    if numba.config.BOUNDSCHECK:
        cgutils.do_boundscheck(context, builder, index, _word(builder, values[0], 1))
    entries = context.get_value_type(signature.args[0].entry).as_pointer()
    return builder.gep(builder.inttoptr(_word(builder, values[0], 0), entries), [index])


type_callable(len)(lambda _: lambda v: types.intp if isinstance(v, _Vector) else None)
type_callable(operator.getitem)(lambda _: lambda v, i: v.entry if isinstance(v, _Vector) else None)
type_callable(operator.setitem)(
    lambda _: lambda v, i, value: types.none if isinstance(v, _Vector) else None
)
lower_builtin(len, _Vector)(lambda context, builder, _, values: _word(builder, values[0], 1))


@lower_builtin(operator.getitem, _Vector, types.Integer)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


@lower_builtin(operator.setitem, _Vector, types.Integer, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = context.cast(builder, values[2], signature.args[2], signature.args[0].entry)
    builder.store(value, _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


@lower_cast(types.Number, _Lanes)
@lower_cast(types.Boolean, _Lanes)
def _in_every_lane(context: Any, builder: Any, old: Any, new: _Lanes, value: Any) -> Any:
    value = context.cast(builder, value, old, types.float64 if new == _NUMBERS else types.boolean)
    first = builder.insert_element(context.get_value_type(new)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _cast(context: Any, builder: Any, signature: Any, values: Any, kinds: Any) -> list[Any]:
    return [context.cast(builder, *t) for t in zip(values, signature.args, kinds, strict=False)]


def _define(name: str, takes: _Lanes, gives: _Lanes, build: Callable[..., Any]) -> None:
    """Give lanes the operator of that name, and its form in place."""

    def binary(a: Any, b: Any) -> Any:
        return gives if takes in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *_cast(context, builder, signature, values, [takes] * 2))

    for function in filter(None, (getattr(operator, f"__{i}{name}__", None) for i in ("", "i"))):
        if name in ("neg", "invert"):
            type_callable(function)(lambda _: lambda a: binary(a, a))
            lower_builtin(function, _Lanes)(lower)
            continue
        type_callable(function)(lambda _: binary)
        lower_builtin(function, _Lanes, _Lanes)(lower)
        for constant in (types.Number, types.Boolean):
            lower_builtin(function, _Lanes, constant)(lower)
            lower_builtin(function, constant, _Lanes)(lower)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _build = functools.partial(getattr(ir.IRBuilder, _code), flags=("contract",))
    _define(_name, _NUMBERS, _NUMBERS, _build)
for _name, _code in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
    _define(_name, _NUMBERS, _TRUTHS, lambda b, x, y, code=_code: b.fcmp_ordered(code, x, y))
_define("neg", _NUMBERS, _NUMBERS, ir.IRBuilder.fneg)
_define("and", _TRUTHS, _TRUTHS, ir.IRBuilder.and_)
_define("or", _TRUTHS, _TRUTHS, ir.IRBuilder.or_)
_define("invert", _TRUTHS, _TRUTHS, ir.IRBuilder.not_)


def _function(build: Callable[..., Any]) -> Callable[..., Lanes]:
    """Make a function of a builder and LLVM values one of numbers or lanes, in kernels."""

    def typer(_: Any, *kinds: Any) -> Any:
        wide = any(isinstance(kind, _Lanes) for kind in kinds)
        number, truth = (_NUMBERS, _TRUTHS) if wide else (types.float64, types.boolean)
        wanted = [truth if k == _TRUTHS or isinstance(k, types.Boolean) else number for k in kinds]

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), kinds, wanted, strict=True)
            return build(builder, *(context.cast(builder, *each) for each in given))

        result = types.boolean if wanted[-1] == truth else number
        return result(types.StarArgTuple(kinds)), generate

    typer.__name__ = build.__name__
    return intrinsic(typer)


def _llvm(builder: Any, name: str, x: Any) -> Any:
    name = f"llvm.{name}.{f'v{WIDTH}' * isinstance(x.type, ir.VectorType)}f64"
    kind = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])


@_function
def where(builder: Any, condition: Any, a: Any, b: Any) -> Any:
    return builder.select(condition, a, b)


@_function
def anywhere(builder: Any, condition: Any) -> Any:
    """Whether the condition holds for some sample."""
    bits = ir.IntType(getattr(condition.type, "count", 1))
    return builder.icmp_unsigned("!=", builder.bitcast(condition, bits), bits(0))


@_function
def larger(builder: Any, a: Any, b: Any) -> Any:
    """The maximum, or a if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


@_function
def smaller(builder: Any, a: Any, b: Any) -> Any:
    """The minimum, or a if either is NaN."""
    return builder.select(builder.fcmp_ordered("<", b, a), b, a)


@_function
def fabs(builder: Any, x: Any) -> Any:
    return _llvm(builder, "fabs", x)


@_function
def sqrt(builder: Any, x: Any) -> Any:
    return _llvm(builder, "sqrt", x)


@_function
def log2(builder: Any, x: Any) -> Any:
    """The logarithm of x > 0 to within 0.09, read from its bits. That of 0 is −1023."""
    whole = ir.VectorType(_WORD, WIDTH) if isinstance(x.type, ir.VectorType) else _WORD
    bits = builder.sitofp(builder.bitcast(x, whole), x.type)
    return builder.fsub(builder.fmul(bits, x.type(2.0**-52)), x.type(1023.0))


@_function
def power_of_two(builder: Any, exponent: Any) -> Any:
    """The one whose exponent is nearest. To multiply by it rounds nothing."""
    return _llvm(builder, "exp2", _llvm(builder, "rint", exponent))
