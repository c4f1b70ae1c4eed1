"""The files that Python's own array libraries save: NumPy, SciPy's sparse matrices and PyTorch."""

import io
import math
import pickletools
import re
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import scipy.sparse
import torch
from numpy.lib import format as npy
from numpy.typing import NDArray

from torchvi._core.text import UnreadableError
from torchvi.io._source import Contents, Stored, open_archive, require_held, require_shape

_LONGEST_HEADER = 2**14
# All that saved tensors refer to. Beside these, weights_only admits constructors, such as
# bytearray, that allocate whatever the file asks for.
_TENSOR_PARTS = re.compile(
    r"torch\._utils _rebuild_(tensor_v[23]|parameter|sparse_tensor)|collections OrderedDict"
    r"|torch (\w+Storage|Size|(u?int|b?float|complex)\d\w*|bool)"
    r"|torch\.storage UntypedStorage|torch\.serialization _get_layout"
)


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


def pt_contents(path: Path) -> Contents:
    """A tensor, or a dictionary, list or tuple of them."""
    _require_only_tensors(path)
    with torch.sparse.check_sparse_tensor_invariants():
        saved = torch.load(path, map_location="cpu", weights_only=True)
    if isinstance(saved, list | tuple):
        saved = dict(enumerate(saved))
    items = saved.items() if isinstance(saved, dict) else [("", saved)]
    return {str(key): partial(_as_array, value) for key, value in items}


def _require_only_tensors(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        raise UnreadableError(
            "it is cut short, or not the zip archive that torch.save has written since "
            "PyTorch 1.6. Save it again with torch.save."
        )
    with open_archive(path) as archive:
        if (damaged := archive.testzip()) is not None:
            raise UnreadableError(f"it is damaged: {damaged} fails its checksum.")
        pickles = [archive.read(name) for name in archive.namelist() if name.endswith("data.pkl")]
    for pickle in pickles:
        for code, argument, _ in pickletools.genops(pickle):
            if code.name == "GLOBAL" and not _TENSOR_PARTS.fullmatch(str(argument)):
                raise UnreadableError(
                    f"it holds a Python object ({str(argument).replace(' ', '.')}), which is "
                    "never unpickled. Save a plain tensor, or a dictionary of them."
                )


def _as_array(value: object) -> NDArray[Any]:
    if not isinstance(value, torch.Tensor):
        raise UnreadableError(f"it holds a {type(value).__name__}, not a tensor.")
    require_shape(value.shape)
    value = value.detach().to_dense()
    if value.dtype == torch.complex32:
        value = value.to(torch.complex64)
    elif value.is_floating_point() and value.itemsize < 4:  # NumPy lacks bfloat16 and float8.
        value = value.float()
    return value.numpy(force=True)
