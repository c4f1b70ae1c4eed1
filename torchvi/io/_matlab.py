"""HDF5, which h5py parses, and MATLAB's .mat, which is HDF5 if it was saved with `-v7.3`.

Those saved with `-v6` and `-v7` are parsed here, because SciPy's compiled reader trusts the sizes
and types in a file, so that a damaged one can end the process. The layout is that of MathWorks,
"MAT-File Format".
"""

import io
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

from torchvi._core.extras import require_extra
from torchvi._core.text import UnreadableError
from torchvi.io._source import Contents, Stored, require_bytes, require_held, require_shape

_HEADER = 128
_TAG = 8
_COMPRESSED = 15
_STORED_AS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_AS |= {12: "i8", 13: "u8"}

# The class of a variable is the low byte of its flags. 6 is double, and 8 to 15 are integers.
_SPARSE, _SINGLE, _LAST_INTEGER, _OPAQUE = 5, 7, 15, 17
_IS_LOGICAL, _IS_COMPLEX = 0x200, 0x800

# Enough of a variable to hold its flags, shape and name.
_PREAMBLE = 1024
_NOT_A_MATRIX = "it holds a struct, cell, table or text. Save the matrix as a variable of its own."

_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


class _Element(NamedTuple):
    kind: int
    data: memoryview
    order: str

    def numbers(self) -> NDArray[Any]:
        if self.kind not in _STORED_AS:
            raise UnreadableError(f"it is damaged: {self.kind} is not a type of number.")
        return np.frombuffer(self.data, self.order + _STORED_AS[self.kind])


def mat_contents(path: Path) -> Contents:
    with path.open("rb") as file:
        header = file.read(_HEADER)
    if header[-4:] == b"\x00\x02IM":
        return hdf5_contents(path)
    require_bytes(path.stat().st_size)
    if 0 in header[:4]:  # Later versions start with text.
        from scipy.io import loadmat

        # From a file, SciPy would allocate as many bytes as a header claims.
        variables = loadmat(io.BytesIO(path.read_bytes()))
        return {name: partial(variables.get, name) for name in variables}
    if (order := {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(header[-4:])) is None:
        raise UnreadableError("it is not a MAT-file. Save it again with save(..., '-v7').")
    elements = _elements(memoryview(path.read_bytes())[_HEADER:], order)
    return {name: partial(_load, element) for element in elements if (name := _name(element))}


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


def _load(variable: _Element) -> Stored:
    body = _inflated(variable) if variable.kind == _COMPRESSED else variable.data
    fields = _elements(body, variable.order)
    flags = int(next(fields).numbers()[0])
    if not _SPARSE <= (kind := flags & 0xFF) <= _LAST_INTEGER:
        raise UnreadableError(_NOT_A_MATRIX)
    shape, _ = tuple(next(fields).numbers().tolist()), next(fields)
    if kind == _SPARSE:
        rows, starts = next(fields).numbers(), next(fields).numbers()
    # MATLAB tags the bytes of a logical sparse matrix as doubles.
    is_mask = kind == _SPARSE and flags & _IS_LOGICAL
    values = np.ones(len(rows), bool) if is_mask else next(fields).numbers()
    if kind <= _SINGLE and not is_mask:  # Whole numbers may be stored in a narrower type.
        values = values.astype("f4" if kind == _SINGLE else "f8", copy=False)
    if flags & _IS_COMPLEX:
        values = values + 1j * next(fields).numbers().astype(values.dtype).reshape(len(values))
    if kind == _SPARSE:
        return scipy.sparse.csc_array((values[: starts[-1]], rows[: starts[-1]], starts), shape)
    if len(values) != math.prod(shape):
        raise UnreadableError(f"it is damaged: {len(values)} numbers fill no shape {shape}.")
    return values.reshape(shape, order="F")


def hdf5_contents(path: Path) -> Contents:
    require_extra("Reading HDF5", "h5py")
    import h5py

    def load(key: str) -> Stored:
        with h5py.File(path) as file:
            node = file[key]
            is_matlab = "MATLAB_class" in node.attrs or path.suffix.lower() == ".mat"
            return _matlab_variable(node) if is_matlab else _values(node)

    def visit(key: str, node: Any) -> None:
        is_array = isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs
        # MATLAB keeps the insides of cells and objects in groups such as #refs#.
        if is_array and not key.startswith("#") and key.rpartition("/")[0] not in contents:
            contents[key] = partial(load, key)

    contents: Contents = {}
    with h5py.File(path) as file:
        file.visititems(visit)
    return contents


def _values(dataset: Any) -> Stored:
    if dataset.external or dataset.is_virtual:
        raise UnreadableError("its numbers lie in other files, which are never opened.")
    require_shape(dataset.shape)
    require_bytes(dataset.nbytes)
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _matlab_variable(node: Any) -> Stored:
    if not np.bytes_(node.attrs.get("MATLAB_class", "double")).startswith(_MATLAB_NUMBERS):
        raise UnreadableError(_NOT_A_MATRIX)
    if node.attrs.get("MATLAB_empty"):  # It holds its shape in place of values.
        return np.empty(0)
    if "MATLAB_sparse" not in node.attrs:
        return _values(node).T  # MATLAB lists the dimensions backwards.
    parts: Any = tuple(_values(node[key]) if key in node else [] for key in ("data", "ir", "jc"))
    return scipy.sparse.csc_array(parts, (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1))
