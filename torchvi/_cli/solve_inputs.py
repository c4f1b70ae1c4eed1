"""From the files and numbers that `torchvi solve` is given to the arguments of `lasso`."""

import math
import re
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvi._core.tensors import require
from torchvi._core.text import UnreadableError
from torchvi.io import read_array
from torchvi.io._read import as_rows, finite, load, reading
from torchvi.io._source import Stored
from torchvi.operators.convert import Matrix, as_operator

LEVELS = ("penalty", "radius", "noise", "l2")
FILES = ("A", "y", "groups", "weights", "row_weights", "transform", "init", *LEVELS)


@dataclass(frozen=True)
class Arguments:
    """The arguments of `lasso` for a flat batch."""

    batch: tuple[int, ...]
    """The shape of the batch in the file of y."""
    shared: dict[str, Any]
    per_sample: dict[str, Tensor]

    def of(self, samples: slice) -> dict[str, Any]:
        """The arguments for some of the samples."""
        return self.shared | {name: value[samples] for name, value in self.per_sample.items()}

    def times_A(self, x: Tensor) -> Tensor:
        """Ax, for the first samples."""
        return as_operator(self.of(slice(len(x)))["A"])(x)


def read_arguments(flags: Namespace) -> Arguments:
    """Read and check everything, so that no fault is found after the work has begun."""
    A = _matrix(flags.A, "A")
    rows, columns = A.shape[-2:]
    shared: dict[str, Any] = {"positive": flags.positive, "groups": _groups(flags.groups)}
    shared["joint"], terms = flags.joint, columns
    if flags.transform is not None:
        D = _matrix(flags.transform, "transform")
        require(
            D.shape[1:] == (columns,),
            f"--transform: {flags.transform} has shape {D.shape}, but must be one matrix with "
            f"{columns} columns, as many as A has.",
        )
        shared["transform"], terms = _as_matrix(D, flags), D.shape[0]
    terms = len(shared["groups"]) if shared["groups"] else terms
    arrays: dict[str, NDArray[Any]] = {}
    for name, length in {"row_weights": rows, "weights": terms, "init": columns}.items():
        if (path := getattr(flags, name)) is not None:
            with reading(path, f"--{name}") as source:
                array = as_rows(load(source, length, "x" if name == "init" else name), length)
                finite(np.where(array == math.inf, 0, array) if name == "weights" else array)
            arrays[name] = array.reshape(-1, length)
    with reading(flags.y, "--y") as source:
        y = as_rows(load(source, rows, "y"), rows)
        batch, y = y.shape[:-1], y.reshape(-1, rows)
        left_out = arrays["row_weights"] == 0 if "row_weights" in arrays else np.zeros((1, 1), bool)
        if len(left_out) in (1, len(y)):
            finite(np.where(left_out, 0, y) if left_out.any() else y)
    for name in LEVELS:
        if (level := getattr(flags, name)) is not None:
            arrays[name] = _level(level, f"--{name}")

    if scipy.sparse.issparse(A):
        shared["A"] = _as_matrix(A, flags)
    else:
        arrays["A"] = A.reshape(-1, rows, columns)
    per_sample = {"y": _as_tensor(y, flags)}
    for name, array in arrays.items():
        require(
            len(array) in (1, len(y)),
            f"--{name}: {getattr(flags, name)} is for {len(array)} samples, but --y holds "
            f"{len(y)}. Give one for all, or one for each.",
        )
        if len(array) == 1:
            shared[name] = _as_tensor(array, flags)[0]
        else:
            per_sample[name] = _as_tensor(array, flags)
    return Arguments(batch, {k: v for k, v in shared.items() if v is not None}, per_sample)


def _matrix(path: str, name: str) -> Stored:
    """A matrix, which stays sparse if it is real and was saved so."""
    with reading(path, f"--{name}") as source:
        A = load(source, None, name)
        if not scipy.sparse.issparse(A):
            return finite(np.atleast_2d(A))
        if A.dtype.kind == "c":
            return finite(as_rows(A, None).reshape(A.shape))
        if not np.isfinite(A.data).all():
            raise UnreadableError("it holds NaN or infinity.")
        return A


def _level(text: str, name: str) -> NDArray[Any]:
    with suppress(ValueError):
        return np.array([float(text)])
    require(
        not re.fullmatch(r"[\d.,e+-]+", text),
        f"{name}: {text!r} is not a number. Write it with a decimal point, or name a file.",
    )
    return read_array(text, name=name, key=name.lstrip("-")).numpy().ravel()


def _groups(text: str | None) -> list[int] | None:
    if text is None:
        return None
    if re.fullmatch(r"[0-9]+(,[0-9]+)*", text):
        return [int(size) for size in text.split(",")]
    sizes = read_array(text, name="--groups", key="groups").flatten()
    require(sizes == sizes.long(), f"--groups: {text} must hold whole numbers, the groups' sizes.")
    return sizes.long().tolist()


def _as_matrix(matrix: Stored, flags: Namespace) -> Matrix:
    if scipy.sparse.issparse(matrix):
        return as_operator(matrix.astype(flags.dtype)).to(flags.device)
    return _as_tensor(matrix, flags)


def _as_tensor(array: NDArray[Any], flags: Namespace) -> Tensor:
    dtype = getattr(torch, flags.dtype)
    dtype = dtype.to_complex() if array.dtype.kind == "c" else dtype
    return torch.from_numpy(array).to(flags.device, dtype)
