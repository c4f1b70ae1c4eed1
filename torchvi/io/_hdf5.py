"""HDF5, and the .mat that MATLAB's `save -v7.3` writes in it. h5py does the parsing."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from torchvi._core.extras import require_extra
from torchvi._core.text import UnreadableError
from torchvi.io._source import NOT_A_MATRIX, Contents, Stored, require_bytes, require_shape

_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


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
        raise UnreadableError(NOT_A_MATRIX)
    if node.attrs.get("MATLAB_empty"):  # It holds its shape in place of values.
        return np.empty(0)
    if "MATLAB_sparse" not in node.attrs:
        return _values(node).T  # MATLAB lists the dimensions backwards.
    parts: Any = tuple(_values(node[key]) if key in node else [] for key in ("data", "ir", "jc"))
    return scipy.sparse.csc_array(parts, (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1))
