"""A path, and what may follow its colon: `data.npz:y` or `y.csv:header=1,labels=2`."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

_OPTIONS = {"header": r"\d+", "labels": r"\d+", "decimal": "point|comma", "samples": "rows|columns"}


class Source(NamedTuple):
    """A file, and what the user has said of it. None is left to the reader."""

    file: Path
    key: str | None = None
    header: int | None = None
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
        if option not in _OPTIONS or not re.fullmatch(_OPTIONS[option], value):
            raise ValueError(
                f"{name}: cannot use {path}: {option}={value} is not one of header=N, labels=N, "
                "decimal=point, decimal=comma and samples=columns."
            )
        options[option] = int(value) if value.isdigit() else value
    key = ",".join(part for part in rest.split(",") if "=" not in part)
    return Source(Path(file), key.lstrip("/") or None, **options)
