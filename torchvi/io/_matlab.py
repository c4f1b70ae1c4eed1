"""MATLAB's .mat of level 5, as `save -v6` and `save -v7` write it.

It is parsed here because SciPy's compiled reader trusts the sizes and types in a file, so that a
damaged one can end the process. The layout is that of MathWorks, "MAT-File Format".
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from torchvi._core.text import UnreadableError
from torchvi.io._checks import (
    COMPLEX,
    Contents,
    densified,
    require_bytes,
    require_held,
    require_shape,
)

_HEADER = 128
_TAG = 8
_COMPRESSED = 15
_STORED_AS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_AS |= {12: "i8", 13: "u8"}

# The class of a variable is the low byte of its flags. Those from 8 to 15 are integers.
_SPARSE, _DOUBLE, _SINGLE, _LAST_INTEGER, _OPAQUE = 5, 6, 7, 15, 17
_IS_LOGICAL, _IS_COMPLEX = 0x200, 0x800

# Enough of a variable to hold its flags, shape and name.
_PREAMBLE = 1024


class _Element(NamedTuple):
    kind: int
    data: memoryview
    order: str

    def numbers(self) -> NDArray[Any]:
        if self.kind not in _STORED_AS:
            raise UnreadableError(f"it is damaged: {self.kind} is not a type of number.")
        return np.frombuffer(self.data, self.order + _STORED_AS[self.kind])


def mat_contents(path: Path) -> Contents:
    require_bytes(path.stat().st_size)
    data = memoryview(path.read_bytes())
    version = bytes(data[_HEADER - 4 : _HEADER])
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(version)
    if order is None:
        what = "a version 7.3 (HDF5)" if version == b"\x00\x02IM" else "not a version 6 or 7"
        raise UnreadableError(f"it is {what} MAT-file. Save it again with save(..., '-v7').")
    variables = {_name(element): element for element in _elements(data[_HEADER:], order)}
    return {name: partial(_load, element) for name, element in variables.items() if name}


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    """The tagged elements that follow one another in `data`."""
    while data:
        require_held(_TAG, len(data))
        kind, size = struct.unpack_from(order + "II", data)
        if kind >> 16:  # Up to four bytes share the tag's own eight.
            yield _Element(kind & 0xFFFF, data[4:_TAG][: kind >> 16], order)
            data = data[_TAG:]
        else:
            require_held(size, len(data) - _TAG)
            yield _Element(kind, data[_TAG : _TAG + size], order)
            data = data[_TAG + size + (0 if kind == _COMPRESSED else -size % _TAG) :]


def _name(variable: _Element) -> str:
    body = variable.data
    if variable.kind == _COMPRESSED:
        body = memoryview(zlib.decompressobj().decompress(body, _PREAMBLE))[_TAG:]
    fields = _elements(body, variable.order)
    if int(next(fields).numbers()[0]) & 0xFF != _OPAQUE:  # Objects alone have no shape.
        next(fields)
    return bytes(next(fields).data).decode("latin-1")


def _inflated(variable: _Element) -> memoryview:
    _, size = struct.unpack(
        variable.order + "II", zlib.decompressobj().decompress(variable.data, _TAG)
    )
    require_held(size, len(variable.data), deflated=True)
    stream = zlib.decompressobj()
    body = stream.decompress(variable.data, size + 2 * _TAG)
    if not stream.eof:  # Only there is the checksum compared.
        raise UnreadableError("it is damaged: a compressed variable does not end where it claims.")
    return memoryview(body)[_TAG:]


def _load(variable: _Element) -> NDArray[Any]:
    body = _inflated(variable) if variable.kind == _COMPRESSED else variable.data
    fields = _elements(body, variable.order)
    flags = int(next(fields).numbers()[0])
    if not _SPARSE <= (kind := flags & 0xFF) <= _LAST_INTEGER:
        raise UnreadableError(
            "it holds a struct, cell, table or text. Save the matrix as a variable of its own."
        )
    if flags & _IS_COMPLEX:
        raise UnreadableError(COMPLEX)
    shape, _ = next(fields).numbers().tolist(), next(fields)
    require_shape(shape)
    if kind == _SPARSE:
        rows, starts, stored = next(fields).numbers(), next(fields).numbers(), next(fields)
        count = int(starts[-1])
        # MATLAB tags the bytes of a logical sparse matrix as doubles.
        values = np.ones(len(rows), bool) if flags & _IS_LOGICAL else stored.numbers().astype("f8")
        matrix = scipy.sparse.csc_array((values[:count], rows[:count], starts), tuple(shape))
        return densified(matrix)
    values = next(fields).numbers()
    if len(values) != math.prod(shape):
        raise UnreadableError(f"it is damaged: {len(values)} numbers fill no shape {tuple(shape)}.")
    # Whole numbers may be stored in a narrower type than their class.
    dtype = {_DOUBLE: "f8", _SINGLE: "f4"}.get(kind, values.dtype)
    return values.astype(dtype, copy=False).reshape(shape, order="F")
