"""Keeping a command's output from replacing its input."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from torchvi._core.tensors import require
from torchvi.io._source import locate

Inputs: TypeAlias = Iterable[tuple[str, str | Path | None]]
"""The name and the path, if any, of each file that a command reads."""


def require_no_input(path: str, name: str, inputs: Inputs) -> None:
    """Raise if `path`, which the setting `name` gives, is one of `inputs`."""
    target = Path(os.path.expanduser(path)).resolve()
    for what, source in inputs:
        with suppress(FileNotFoundError):
            require(
                source is None or not target.samefile(locate(source, what).file),
                f"{name}: writing {path} would destroy {what}, {source}. Name another file.",
            )
