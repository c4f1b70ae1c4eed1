"""From a user's file to a tensor with one sample a row."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvi._core.text import UnreadableError
from torchvi.io._images import IMAGE_SUFFIXES, image_contents
from torchvi.io._matlab import hdf5_contents, mat_contents
from torchvi.io._matrix_market import is_matrix_market, read_matrix_market
from torchvi.io._python import npy_contents, npz_contents, pt_contents
from torchvi.io._source import (
    Contents,
    Source,
    Stored,
    locate,
    require_shape,
    require_sound_indices,
)
from torchvi.io._text import read_table

_BINARY = {".npy": npy_contents, ".npz": npz_contents, ".mat": mat_contents}
_BINARY |= dict.fromkeys((".pt", ".pth"), pt_contents)
_BINARY |= dict.fromkeys((".h5", ".hdf5"), hdf5_contents)
_BINARY |= dict.fromkeys(IMAGE_SUFFIXES, image_contents)
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".mtx")
_MOST_KEYS_SHOWN = 12

# float32 holds every whole number up to this one.
_WHOLE_IN_FLOAT32 = 2**24


def read_array(
    path: str | os.PathLike[str],
    *,
    name: str = "path",
    columns: int | None = None,
    key: str | None = None,
) -> Tensor:
    r"""Read a finite array, real or complex. A vector, or one column, becomes one row.

    Text, double precision and integers too large for float32 give float64 or complex128. All else
    gives float32 or complex64. An image is `(H, W)` or, in colour, `(3, H, W)`, scaled to [0, 1].
    A folder of images, or a TIFF of several pages, has one more dimension in front.

    Args:
        path: a .npy, .npz, .pt, .mat, .h5, .mtx, .csv, .tsv, .txt or image file, or a folder of
            images. `data.npz:y` picks the array y. Options go there too, as in
            `y.csv:header=no,labels=1`: `header=yes|no`, `labels=N` columns, `skip=N` lines,
            `decimal=point|comma`, and `samples=columns`, which moves the last dimension first.
        name: the setting that the path came from, for messages.
        columns: the length that each row must have. In a stack of images with so many pixels,
            each image becomes a row.
        key: the array to take from a file that has it, unless `path` picks another.

    Returns:
        A tensor of two or more dimensions, with one sample a row.

    Raises:
        FileNotFoundError: there is no such file.
        ModuleNotFoundError: the format needs h5py or Pillow.
        ValueError: for any other fault, with its cause.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "y.csv")
        ...     _ = path.write_text("name;a;b\nctrl;0,5;2")
        ...     read_array(path)
        tensor([[0.5000, 2.0000]], dtype=torch.float64)
    """
    with reading(path, name) as source:
        return torch.from_numpy(finite(as_rows(load(source, columns, key), columns)))


@contextmanager
def reading(path: str | os.PathLike[str], name: str) -> Iterator[Source]:
    """Yield the source. What goes wrong with it becomes a `ValueError` that names it."""
    source = locate(path, name)
    try:
        yield source
    except UnreadableError as error:
        raise ValueError(f"{name}: cannot use {path}: {error}") from None
    except PermissionError as error:
        raise ValueError(f"{name}: cannot open {path}: {error.strerror}.") from None
    except ImportError:
        raise
    except Exception as error:  # Parsers meet damage with errors of every type.
        detail = str(error).partition("\n")[0][:200] or type(error).__name__
        cause = f"it is damaged, or is not a {source.file.suffix or 'image'} file ({detail})."
        if isinstance(error, MemoryError) or "allocate memory" in str(error):  # torch's words.
            cause = "it is too large for the memory that is free. Split it, or free some memory."
        raise ValueError(f"{name}: cannot use {path}: {cause}") from error


def load(source: Source, columns: int | None, key: str | None) -> Stored:
    """The source's array as floats. It may be sparse, and may hold NaN or infinity."""
    array = _choose(_contents(source, columns), source, key)
    if array.dtype.kind not in "biufc":
        raise UnreadableError(f"it holds {array.dtype}, not numbers. Save a plain array of floats.")
    if 0 in array.shape:
        raise UnreadableError(f"its array is empty, of shape {array.shape}.")
    if is_sparse := scipy.sparse.issparse(array):
        require_sound_indices(array)
    if source.samples == "columns" and array.ndim > 1:
        array = array.T if is_sparse else np.moveaxis(array, -1, 0)
    dtype = _float_type(array.data if is_sparse else array)
    return array.astype(dtype) if is_sparse else np.require(array, dtype, ["C", "W", "A"])


def _contents(source: Source, columns: int | None) -> Contents:
    file, suffix = source.file, source.file.suffix.lower()
    if file.is_dir():
        return image_contents(file)
    if is_matrix_market(file):
        return {"": lambda: read_matrix_market(file)}
    if suffix not in (*_BINARY, *_TEXT):
        listed = ", ".join((*_BINARY, *_TEXT))
        raise UnreadableError(f"its name must end in one of {listed}. Export a workbook as CSV.")
    if file.stat().st_size == 0:
        raise UnreadableError("it is empty.")
    if suffix in _TEXT:
        return {"": lambda: read_table(source, columns)}
    if source.skip or source.header or source.labels or source.decimal:
        raise UnreadableError("header, labels, skip and decimal apply only to text.")
    return _BINARY[suffix](file)


def _choose(contents: Contents, source: Source, key: str | None) -> Stored:
    keys, picked = list(contents), source.key
    if not keys:
        raise UnreadableError("it holds no array.")
    if picked is None and (key in keys or len(keys) == 1):
        picked = key if key in keys else keys[0]
    if picked is not None and picked in keys:
        return contents[picked]()
    if keys == [""]:
        raise UnreadableError(f"it holds one array, which has no name. Leave out ':{picked}'.")
    listed = ", ".join(keys[:_MOST_KEYS_SHOWN] + ["…"] * (len(keys) > _MOST_KEYS_SHOWN))
    lacks = f", but no {picked or key!r}" if picked or key else ""
    example = f"{source.file.name}:{keys[0]}"
    raise UnreadableError(f"it holds {listed}{lacks}. Pick one, as in {example}.")


def _float_type(values: NDArray[Any]) -> str:
    if values.dtype.kind == "c":
        return "c16" if values.itemsize > 8 else "c8"
    if values.dtype.kind == "f":
        return "f8" if values.itemsize > 4 else "f4"
    largest = max(int(values.max(initial=0)), -int(values.min(initial=0)))
    return "f8" if largest > _WHOLE_IN_FLOAT32 else "f4"


def as_rows(array: Stored, columns: int | None) -> NDArray[Any]:
    """A dense array of two or more dimensions, whose last has the length `columns` if given."""
    require_shape(shape := array.shape)
    if scipy.sparse.issparse(array):
        array = array.toarray(order="C")
    if array.ndim < 2 or shape[1:] == (1,):
        array = array.reshape((-1, 1) if columns == 1 else (1, -1))
    if columns in (None, array.shape[-1]):
        return array
    for k in range(1, array.ndim - 1):
        if math.prod(shape[k:]) == columns:
            return array.reshape(*shape[:k], columns)
    mend = "Check that it is the right file. If its first column labels the rows, add ':labels=1'."
    if math.prod(array.shape[:-1]) == columns:
        mend = "It looks transposed: if each column is a sample, add ':samples=columns'."
    raise UnreadableError(f"it has shape {shape}, but each row must have {columns} entries. {mend}")


def finite(array: NDArray[Any]) -> NDArray[Any]:
    """`array`, unless it holds NaN or infinity."""
    if not (good := np.isfinite(array)).all():
        value, place = array.flat[good.argmin()], np.unravel_index(good.argmin(), good.shape)
        index = tuple(int(k) + 1 for k in place)
        where = "row {}, column {}".format(*index) if len(index) == 2 else f"entry {index}"
        raise UnreadableError(
            f"{where} (counted from 1) is {'NaN' if np.isnan(value) else value}; "
            f"{(~good).sum()} of {good.size} entries are not finite. Remove or fill those samples."
        )
    return array
