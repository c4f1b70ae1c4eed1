"""NumPy's .npy and .npz, and the .npz in which SciPy saves a sparse matrix."""

import io
import math
from functools import partial
from pathlib import Path
from typing import IO, Any

import scipy.sparse
from numpy.lib import format as npy
from numpy.typing import NDArray

from torchvi._core.text import UnreadableError
from torchvi.io._checks import Contents, Stored, open_archive, require_held, require_shape

_LONGEST_HEADER = 2**14


def npy_contents(path: Path) -> Contents:
    def load() -> NDArray[Any]:
        with path.open("rb") as stream:
            return _parse(stream, path.stat().st_size)

    return {"": load}


def npz_contents(path: Path) -> Contents:
    def load(member: str) -> NDArray[Any]:
        with open_archive(path) as archive, archive.open(member) as stream:
            return _parse(stream, archive.getinfo(member).file_size)

    with open_archive(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
    contents: Contents = {member.removesuffix(".npy"): partial(load, member) for member in members}
    if {"format", "shape", "data"} <= contents.keys():
        return {"": partial(_sparse, path, contents)}
    return contents


def _parse(stream: IO[bytes], size: int) -> NDArray[Any]:
    """The array in a .npy stream of `size` bytes."""
    head = io.BytesIO(stream.read(_LONGEST_HEADER))
    major, _ = npy.read_magic(head)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(head)
    if dtype.hasobject:
        raise UnreadableError(
            "it holds Python objects, which are never unpickled. Save one array of numbers, "
            "with rows of equal length."
        )
    require_shape(shape)
    claimed, held = math.prod(shape) * dtype.itemsize, size - head.tell()
    require_held(claimed, held)
    if claimed < held:
        raise UnreadableError(
            f"{held - claimed:,} bytes follow its array of shape {shape}. It is damaged, or "
            "several arrays were saved into it: use numpy.savez for that."
        )
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _sparse(path: Path, parts: Contents) -> Stored:
    for load in parts.values():  # SciPy would trust their headers.
        load()
    return scipy.sparse.load_npz(path)
