"""The layout that all TNTP files share: metadata in angle brackets, comments, and rows."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeAlias

from torchvi._core.text import UnreadableError, decode

PathLike: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 2**30

_COMMENT = re.compile(r"[~#].*")
_METADATA = re.compile(r"<([^<>]*)>(.*)")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?")


class Cell(NamedTuple):
    """Some text, with the line that it stands on."""

    line: int
    text: str

    def fault(self, cause: str) -> UnreadableError:
        """An error that names this line."""
        return UnreadableError(f"line {self.line}: {cause}")

    def fields(self) -> list["Cell"]:
        """The values of a row."""
        return [Cell(self.line, text) for text in re.findall(r"[^\s:;]+", self.text)]

    def number(self, name: str, least: float = -math.inf) -> float:
        """The text as a finite number of at least `least`. Errors call it `name`."""
        if not _NUMBER.fullmatch(self.text) or not math.isfinite(value := float(self.text)):
            hint = " Use a decimal point, and no thousands separator." if "," in self.text else ""
            raise self.fault(f"{name} is {self.text[:40]!r}, which is not a finite number.{hint}")
        if value < least:
            raise self.fault(f"{name} is {self.text}, but must be at least {least:g}.")
        return value

    def whole(self, name: str, most: int, why: str, least: int = 1) -> int:
        """The text as a whole number from `least` to `most`. `why` says what sets the latter."""
        if not (value := self.number(name, least)).is_integer():
            raise self.fault(f"{name} is {self.text}, but must be a whole number.")
        if value > most:
            raise self.fault(f"{name} is {self.text[:40]}, but {why} {most:,}.")
        return int(value)


class Sheet(NamedTuple):
    """A file's metadata, by their names in capitals, and its other lines that hold anything."""

    metadata: dict[str, Cell]
    rows: list[Cell]

    def required(self, name: str) -> Cell:
        """The value of a line of metadata."""
        if name not in self.metadata:
            raise UnreadableError(
                f"it has no line <{name}>. Add one, or check that this is the right file."
            )
        return self.metadata[name]

    def table(self, names: tuple[str, ...]) -> list[list[Cell]]:
        """The rows below any headings. All are equally long, and hold at least `names`."""
        rows = [row.fields() for row in self.rows]
        numeric = (k for k, row in enumerate(rows) if any(_NUMBER.match(c.text) for c in row[:2]))
        rows = rows[next(numeric, len(rows)) :]
        if not rows:
            raise UnreadableError("it holds no rows of numbers.")
        for row in rows:
            if len(row) < len(names):
                raise row[0].fault(
                    f"the row has {len(row)} value(s), but needs {len(names)}: {', '.join(names)}."
                )
            if len(row) != len(rows[0]):
                raise row[0].fault(
                    f"the row has {len(row)} values, but line {rows[0][0].line} has {len(rows[0])}."
                )
        return rows


@contextmanager
def reading(path: PathLike) -> Iterator[Sheet]:
    """Yield a file's contents. What is found wrong with them becomes a `ValueError` naming it."""
    try:
        with Path(os.path.expanduser(path)).open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) > MAX_BYTES:
                raise UnreadableError(f"it has {size:,} bytes, but the limit is {MAX_BYTES:,}.")
            sheet = _parse(decode(file.read()))
        yield sheet
    except UnreadableError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from None


def _parse(text: str) -> Sheet:
    sheet = Sheet({}, [])
    for line, raw in enumerate(text.split("\n"), 1):
        content = _COMMENT.sub("", raw).strip()
        if match := _METADATA.fullmatch(content):
            name, value = " ".join(match[1].upper().split()), Cell(line, match[2].strip(" \t\xa0;"))
            if (first := sheet.metadata.setdefault(name, value)).text != value.text:
                raise value.fault(f"<{name}> disagrees with line {first.line}. Remove one.")
        elif (row := Cell(line, content)).fields():
            sheet.rows.append(row)
    return sheet
