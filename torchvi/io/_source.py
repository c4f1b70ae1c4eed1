"""What the readers of all formats share: the path's options, and checks made before allocating."""

import math
import os
import re
import struct
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from torchvi._core.text import UnreadableError

Stored: TypeAlias = Any
"""A NumPy array, or a SciPy sparse one."""

Contents: TypeAlias = dict[str, Callable[[], Stored]]
"""For each array in a file, its key and a function that loads it. A lone array has the key ""."""

MAX_ENTRIES = 2**28
MAX_BYTES = 2**32

# Deflate cannot shrink data by more than this.
_BEST_RATIO = 1032

# The last bytes of a zip archive, of which its signature and its count of members are read.
_END_RECORD = struct.Struct("<4s6xH10x")

_OPTION = r"header=(yes|no)|(labels|skip)=[0-9]+|decimal=(point|comma)|samples=(rows|columns)"


class Source(NamedTuple):
    """A file, and what the user has said of it. None is left to the reader."""

    file: Path
    key: str | None = None
    header: str | None = None
    skip: int = 0
    labels: int | None = None
    decimal: str | None = None
    samples: str = "rows"


def locate(path: str | os.PathLike[str], name: str) -> Source:
    """Find the file or folder that the setting `name` gives, as in `y.csv:header=no,labels=1`."""
    path = os.path.expanduser(path)
    if os.path.isfile(path) or os.path.isdir(path):
        return Source(Path(path))
    file, _, rest = path.rpartition(":")
    if os.path.exists(path):
        raise ValueError(f"{name}: {path} is a pipe or a device, but must be a file.")
    if not os.path.isfile(file):
        raise FileNotFoundError(f"{name}: there is no file {os.path.abspath(path)}.")
    options: dict[str, Any] = dict(part.split("=", 1) for part in rest.split(",") if "=" in part)
    for option, value in options.items():
        if not re.fullmatch(_OPTION, f"{option}={value}"):
            raise ValueError(
                f"{name}: cannot use {path}: {option}={value} is not one of header=yes|no, "
                "labels=N, skip=N, decimal=point|comma and samples=columns."
            )
        options[option] = int(value) if value.isdigit() else value
    key = ",".join(part for part in rest.split(",") if "=" not in part)
    return Source(Path(file), key.lstrip("/") or None, **options)


def require_shape(shape: Sequence[int]) -> None:
    """Refuse a claimed shape that is negative or has too many entries."""
    if any(size < 0 for size in shape):
        raise UnreadableError(f"it is damaged: its header claims the shape {tuple(shape)}.")
    if math.prod(max(size, 1) for size in shape) > MAX_ENTRIES:
        raise UnreadableError(
            f"{tuple(shape)} is too large a shape: the limit is {MAX_ENTRIES:,} entries."
        )


def require_bytes(claimed: int, limit: int = MAX_BYTES) -> None:
    """Refuse more bytes than the limit."""
    if claimed > limit:
        raise UnreadableError(f"{claimed:,} bytes are too many: the limit is {limit:,}. Split it.")


def require_held(claimed: int, held: int, *, deflated: bool = False) -> None:
    """Refuse a claim to more bytes than the limit, or than `held` bytes of the file can give."""
    require_bytes(claimed)
    if claimed > held * (_BEST_RATIO if deflated else 1):
        raise UnreadableError(
            f"it is cut short or damaged: it claims {claimed:,} bytes where it holds {held:,}."
        )


def open_archive(path: Path) -> zipfile.ZipFile:
    """Open a zip archive whose members are no larger than it can hold."""
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        file.seek(-_END_RECORD.size, os.SEEK_END)
        signature, count = _END_RECORD.unpack(file.read())
    if signature == b"PK\5\6" and count > len(members):  # zipfile would pass over the loss.
        raise UnreadableError(f"it is damaged: {len(members)} of its {count} members are left.")
    require_held(sum(member.compress_size for member in members), path.stat().st_size)
    require_bytes(sum(member.file_size for member in members))
    for member in members:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise UnreadableError("it is damaged, or compressed by a method other than deflate.")
        deflated = member.compress_type == zipfile.ZIP_DEFLATED
        require_held(member.file_size, member.compress_size, deflated=deflated)
    return zipfile.ZipFile(path)


def require_sound_indices(matrix: Stored) -> None:
    """Check a SciPy sparse matrix, in which a bad index would end the process."""
    if hasattr(matrix, "indptr"):
        matrix.check_format(full_check=True)
        if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):  # SciPy skips this if the last is 0.
            raise UnreadableError("it is damaged: its sparse indices are out of order.")
