"""Bare views of arrays, for kernels that pass many arrays among many functions.

Numba passes an array as seven words and a reference count, and wraps negative indices. A view is a
pointer and a length, which makes such a kernel several times quicker to compile and to call. It
supports `len`, `v[i]` and `v[i, j]`, with indices that are not negative.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vector: TypeAlias = Any
"""An array outside a kernel, and a view of it or of one of its rows inside."""

# A kernel calls an intrinsic without its first argument, which a type checker cannot see.
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class _View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"View({dtype}, {ndim})")


@register_model(_View)
class _Model(models.StructModel):
    def __init__(self, manager: Any, view: _View) -> None:
        shape = [(f"size{axis}", types.intp) for axis in range(view.ndim)]
        super().__init__(manager, view, [("data", types.CPointer(view.dtype)), *shape])


def _is_viewable(kind: Any) -> bool:
    # With bounds checks on, arrays stay arrays, so that the checks see every index.
    plain = isinstance(kind, types.Array) and kind.layout == "C" and kind.ndim in (1, 2)
    return plain and not numba.config.BOUNDSCHECK


def _pack(context: Any, builder: Any, view: _View, fields: list[Any]) -> Any:
    value = context.get_value_type(view)(None)
    for place, field in enumerate(fields):
        value = builder.insert_value(value, field, place)
    return value


def _converted(kind: Any, by_row: bool) -> Any:
    """The type that `viewed` gives, or `sample` if `by_row`."""
    if isinstance(kind, types.BaseNamedTuple):
        fields = [_converted(field, by_row) for field in kind]
        return types.BaseTuple.from_types(fields, kind.instance_class)
    if by_row and isinstance(kind, types.Array) and kind.ndim == 2:
        assert kind.layout == "C"
        kind = kind.copy(ndim=1)
    return _View(kind.dtype, kind.ndim) if _is_viewable(kind) else kind


def _convert(context: Any, builder: Any, kind: Any, value: Any, k: Any = None) -> Any:
    new = _converted(kind, k is not None)
    if isinstance(kind, types.BaseNamedTuple):
        fields = [
            _convert(context, builder, field, builder.extract_value(value, place), k)
            for place, field in enumerate(kind)
        ]
        return context.make_tuple(builder, new, fields)
    if new == kind:
        context.nrt.incref(builder, kind, value)
        return value
    if not isinstance(new, _View):
        return context.compile_internal(builder, _row, new(kind, types.intp), (value, k))
    array = context.make_array(kind)(context, builder, value)
    shape = [builder.extract_value(array.shape, axis) for axis in range(kind.ndim)]
    if new.ndim == kind.ndim:
        return _pack(context, builder, new, [array.data, *shape])
    row = builder.select(builder.icmp_signed(">", shape[0], k.type(1)), k, k.type(0))
    start = builder.gep(array.data, [builder.mul(row, shape[1])])
    return _pack(context, builder, new, [start, shape[1]])


@_intrinsic
def viewed(_: Any, arrays: Any) -> Any:
    """A named tuple with views in place of its vectors and matrices, which must outlive it."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _convert(context, builder, arrays, arguments[0])

    return _converted(arrays, by_row=False)(arrays), build


@_intrinsic
def sample(_: Any, arrays: Any, k: Any) -> Any:
    """Like `viewed`, but each matrix gives only row k, or its one row if all samples share that."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _convert(context, builder, arrays, *arguments)

    return _converted(arrays, by_row=True)(arrays, types.intp), build


@_intrinsic
def part(_: Any, vector: Any, start: Any, count: Any) -> Any:
    """The `count` entries of a vector's view from `start` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(vector, _View):
            return context.compile_internal(builder, _slice, signature, arguments)
        data = builder.gep(builder.extract_value(arguments[0], 0), [arguments[1]])
        return _pack(context, builder, vector, [data, arguments[2]])

    return vector(vector, types.intp, types.intp), build


def _row(array: Any, k: int) -> Any:
    return array[k if len(array) > 1 else 0]


def _slice(vector: Any, start: int, count: int) -> Any:
    if start < 0 or count < 0 or start + count > len(vector):
        raise IndexError("A part lies outside its vector.")
    return vector[start : start + count]


def _item_type(view: Any, index: Any) -> Any:
    if not isinstance(view, _View):
        return None
    return (
        _View(view.dtype, 1) if view.ndim == 2 and isinstance(index, types.Integer) else view.dtype
    )


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (view, kind), (value, index) = signature.args[:2], arguments[:2]
    pairs = [(index, kind)]
    if isinstance(kind, types.BaseTuple):
        pairs = [(builder.extract_value(index, axis), each) for axis, each in enumerate(kind)]
    offsets = [context.cast(builder, *pair, types.intp) for pair in pairs]
    if view.ndim == 2:
        offsets[0] = builder.mul(offsets[0], builder.extract_value(value, 2))
    address = builder.extract_value(value, 0)
    for offset in offsets:
        address = builder.gep(address, [offset], inbounds=True)
    return address


type_callable(len)(lambda _: lambda view: types.intp if isinstance(view, _View) else None)
type_callable(operator.getitem)(lambda _: _item_type)
type_callable(operator.setitem)(
    lambda _: lambda view, index, value: types.none if isinstance(view, _View) else None
)


@lower_builtin(len, _View)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@lower_builtin(operator.getitem, _View, types.Any)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, item = _address(context, builder, signature, arguments), signature.return_type
    if isinstance(item, _View):
        return _pack(context, builder, item, [address, builder.extract_value(arguments[0], 2)])
    return builder.load(address)


@lower_builtin(operator.setitem, _View, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    value = context.cast(builder, arguments[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _address(context, builder, signature, arguments))
    return context.get_dummy_value()
