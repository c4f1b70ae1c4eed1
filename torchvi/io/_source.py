"""A path, and what may follow its colon: `data.npz:y` or `y.csv:header=no,labels=1`."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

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
    """Find the file or folder that the setting `name` gives."""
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
