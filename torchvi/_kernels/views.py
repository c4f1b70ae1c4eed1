"""Bare views of arrays, for kernels that pass many arrays among many functions.

Numba passes an array as seven words and a reference count, and wraps negative indices. A view is a
pointer and a length, which makes such a kernel several times quicker to compile and to call. It
supports `len`, `v[i]` and `v[i, j]`, with indices that are not negative.
"""

import operator
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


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


@intrinsic
def viewed(_: Any, arrays: Any) -> Any:
    """A named tuple with views in place of its vectors and matrices, which must outlive it."""
    kinds = [_View(kind.dtype, kind.ndim) if _is_viewable(kind) else kind for kind in arrays]
    result = types.BaseTuple.from_types(kinds, arrays.instance_class)

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = []
        for place, (old, new) in enumerate(zip(arrays, kinds, strict=True)):
            value = builder.extract_value(arguments[0], place)
            if new is old:
                context.nrt.incref(builder, old, value)
            else:
                array = context.make_array(old)(context, builder, value)
                shape = [builder.extract_value(array.shape, axis) for axis in range(old.ndim)]
                value = _pack(context, builder, new, [array.data, *shape])
            values.append(value)
        return context.make_tuple(builder, result, values)

    return result(arrays), build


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
