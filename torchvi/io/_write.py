"""From a tensor to a file that the user's tools open."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvi._core.atomic import whole_file
from torchvi._core.extras import require_extra
from torchvi._core.tensors import require, widened
from torchvi.io._source import locate

Inputs: TypeAlias = Iterable[tuple[str, str | Path | None]]
"""The name and the path, if any, of each file that a command reads."""


def _save_mat(file: IO[bytes], array: NDArray[Any]) -> None:
    import scipy.io  # Here, to keep `import torchvi` quick.

    scipy.io.savemat(file, {"x": array})


def _save_hdf5(file: IO[bytes], array: NDArray[Any]) -> None:
    import h5py

    with h5py.File(file, "w") as opened:
        opened["x"] = array


_WRITERS: dict[str, Callable[[IO[bytes], NDArray[Any]], None]] = {
    ".npy": np.save,
    ".npz": lambda file, array: np.savez(file, x=array),
    ".pt": lambda file, array: torch.save(torch.tensor(array), file),
    ".mat": _save_mat,
    ".h5": _save_hdf5,
    ".csv": lambda file, array: np.savetxt(file, np.atleast_2d(array), "%s", delimiter=","),
}


def write_array(path: str | os.PathLike[str], tensor: Tensor) -> None:
    """Write a tensor with every digit. The file is written whole or not at all.

    Args:
        path: a .npy, .npz, .pt, .mat, .h5 or .csv file. In .npz, .mat and .h5 the array is named x.
        tensor: real or complex, on any device. For .csv it has at most two dimensions.

    Raises:
        ValueError: the suffix is another, or the file cannot be written.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_array(f"{folder}/x.npy", torch.eye(2))
        ...     np.load(f"{folder}/x.npy").tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    file = writable(path)
    array = widened(tensor).numpy(force=True)
    try:
        with whole_file(file) as partial, partial.open("w+b") as stream:
            _WRITERS[file.suffix.lower()](stream, array)
    except (OSError, ValueError) as error:
        raise ValueError(f"Cannot write {path}: {error}") from error


def writable(path: str | os.PathLike[str]) -> Path:
    """The file that `write_array` would replace, if its name is one that it can write."""
    file = Path(path).expanduser()
    if file.suffix.lower() not in _WRITERS:
        raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(_WRITERS)}.")
    if file.suffix.lower() == ".h5":
        require_extra("Writing HDF5", "h5py")
    if file.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Name a file.")
    return file


def require_no_input(path: str, name: str, inputs: Inputs) -> None:
    """Raise if `path`, which the setting `name` gives, is one of `inputs`."""
    target = Path(os.path.expanduser(path)).resolve()
    for what, source in inputs:
        with suppress(FileNotFoundError):
            require(
                source is None or not target.samefile(locate(source, what).file),
                f"{name}: writing {path} would destroy {what}, {source}. Name another file.",
            )
