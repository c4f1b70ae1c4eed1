"""From a user's file to a matrix with one sample a row."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvi._core.text import UnreadableError
from torchvi.io._checks import COMPLEX, Contents
from torchvi.io._matlab import mat_contents
from torchvi.io._numpy import npy_contents, npz_contents
from torchvi.io._text import read_table
from torchvi.io._torch import pt_contents

_BINARY = {
    ".npy": npy_contents,
    ".npz": npz_contents,
    ".pt": pt_contents,
    ".pth": pt_contents,
    ".mat": mat_contents,
}
_TEXT = (".csv", ".tsv", ".txt")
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
    """Read a finite, real matrix with one sample a row. A vector, or one column, is one row.

    Text, float64 and integers too large for float32 give float64, and all else gives float32.

    Args:
        path: a .npy, .npz, .pt, .mat, .csv, .tsv or .txt file. `data.npz:y` picks its array y.
        name: the setting that the path came from, for messages.
        columns: the length that each row must have.
        key: the array to take from a file that has it, unless `path` picks another.

    Raises:
        FileNotFoundError: there is no such file.
        ValueError: for any other fault, with its cause.
    """
    file, picked = locate(path, name)
    try:
        array = _choose(_contents(file, columns), file, picked, key)
        return torch.from_numpy(_finite(_as_rows(_as_floats(array), columns)))
    except UnreadableError as error:
        raise ValueError(f"{name}: cannot use {path}: {error}") from None
    except PermissionError as error:
        raise ValueError(f"{name}: cannot open {path}: {error.strerror}.") from None
    except Exception as error:  # Parsers meet damage with errors of every type.
        detail = str(error).partition("\n")[0][:200] or type(error).__name__
        raise ValueError(
            f"{name}: cannot use {path}: it is damaged, or is not a {file.suffix} file ({detail})."
        ) from error


def locate(path: str | os.PathLike[str], name: str) -> tuple[Path, str | None]:
    """The file, and the key written after a colon."""
    path = os.path.expanduser(path)
    if os.path.isfile(path):
        return Path(path), None
    file, _, key = path.rpartition(":")
    if os.path.isfile(file):
        return Path(file), key
    if os.path.exists(path):
        raise ValueError(f"{name}: {path} is a folder or a device, but must be a file.")
    raise FileNotFoundError(f"{name}: there is no file {os.path.abspath(path)}.")


def _contents(file: Path, columns: int | None) -> Contents:
    suffix = file.suffix.lower()
    if suffix not in (*_BINARY, *_TEXT):
        listed = ", ".join((*_BINARY, *_TEXT))
        raise UnreadableError(f"its name must end in one of {listed}. Export a workbook as CSV.")
    if file.stat().st_size == 0:
        raise UnreadableError("it is empty.")
    return {"": lambda: read_table(file, columns)} if suffix in _TEXT else _BINARY[suffix](file)


def _choose(contents: Contents, file: Path, picked: str | None, key: str | None) -> NDArray[Any]:
    keys = list(contents)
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
    raise UnreadableError(f"it holds {listed}{lacks}. Pick one, as in {file.name}:{keys[0]}.")


def _as_floats(array: NDArray[Any]) -> NDArray[Any]:
    kind = array.dtype.kind
    if kind == "c":
        raise UnreadableError(COMPLEX)
    if kind not in "biuf":
        raise UnreadableError(f"it holds {array.dtype}, not numbers. Save a plain array of floats.")
    if array.size == 0:
        raise UnreadableError(f"its array is empty, of shape {array.shape}.")
    if kind == "f":
        wide = array.dtype.itemsize > 4
    else:
        wide = max(int(array.max()), -int(array.min())) > _WHOLE_IN_FLOAT32
    return np.array(array, np.float64 if wide else np.float32, order="C")


def _as_rows(array: NDArray[Any], columns: int | None) -> NDArray[Any]:
    shape = array.shape
    if array.ndim not in (1, 2):
        raise UnreadableError(
            f"it has shape {shape}, but must be a vector, or a matrix with one sample a row. "
            "Flatten each sample, as x.reshape(len(x), -1) does."
        )
    if array.ndim == 1 or shape[1] == 1:
        array = array.reshape((-1, 1) if columns == 1 else (1, -1))
    if columns is None or array.shape[1] == columns:
        return array
    mend = "Check that it is the right file, and has no column of indices or times."
    if array.shape[0] == columns:
        mend = "It looks transposed: save its transpose."
    raise UnreadableError(f"it has shape {shape}, but each row must have {columns} entries. {mend}")


def _finite(array: NDArray[Any]) -> NDArray[Any]:
    if (bad := ~np.isfinite(array)).any():
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        value = "NaN" if np.isnan(array[row, column]) else array[row, column]
        raise UnreadableError(
            f"row {row + 1}, column {column + 1} (counted from 1) is {value}; "
            f"{bad.sum()} of {bad.size} entries are not finite. Remove or fill those samples."
        )
    return array
