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
NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?")

_COMMENT = re.compile(r"[~#].*")
_METADATA = re.compile(r"<([^<>]*)>(.*)")


class Token(NamedTuple):
    """Some text, with the line that it stands on."""

    line: int
    text: str

    def error(self, cause: str) -> UnreadableError:
        """An error that names this line."""
        return UnreadableError(f"line {self.line}: {cause}")

    def number(self, name: str, least: float = -math.inf, infinite: bool = False) -> float:
        """The text as a number of at least `least`. Errors call it `name`."""
        if infinite and self.text.lower() in ("inf", "+inf", "infinity"):
            return math.inf
        if not NUMBER.fullmatch(self.text) or not math.isfinite(value := float(self.text)):
            hint = " Use a decimal point, and no thousands separator." if "," in self.text else ""
            raise self.error(f"{name} is {self.text[:40]!r}, which is not a finite number.{hint}")
        if value < least:
            raise self.error(f"{name} is {self.text[:40]}, but must be at least {least:g}.")
        return value

    def integer(self, name: str, most: int, why: str = "the limit is", least: int = 1) -> int:
        """The text as a whole number from `least` to `most`. `why` says what sets the latter."""
        if not (value := self.number(name, least)).is_integer():
            raise self.error(f"{name} is {self.text[:40]}, but must be a whole number.")
        if value > most:
            raise self.error(f"{name} is {self.text[:40]}, but {why} {most:,}.")
        return int(value)


class TntpFile(NamedTuple):
    """A file's lines, by their kind."""

    metadata: dict[str, Token]
    """The values, by their names in capitals."""
    rows: list[Token]
    """The lines that hold anything else, without their comments."""
    comments: list[Token]
    """The lines that hold only a comment, without its mark. One may be a header."""

    def required(self, name: str) -> Token:
        """The value of a line of metadata."""
        if name not in self.metadata:
            raise UnreadableError(
                f"it has no line <{name}>. Add one, or check that this is the right file."
            )
        return self.metadata[name]

    def size(self, name: str, most: int) -> int:
        """The value of a line of metadata, as a whole number of at most `most`."""
        return self.required(name).integer(f"<{name}>", most)


@contextmanager
def reading(path: PathLike) -> Iterator[TntpFile]:
    """Yield a file's contents. What is found wrong with them becomes a `ValueError` naming it."""
    try:
        with Path(os.path.expanduser(path)).open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) > MAX_BYTES:
                raise UnreadableError(f"it has {size:,} bytes, but the limit is {MAX_BYTES:,}.")
            contents = _parse(decode(file.read()))
        yield contents
    except UnreadableError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from None


def split_values(text: str) -> list[str]:
    """The values of a row."""
    return re.findall(r"[^\s:;]+", text)


def _parse(text: str) -> TntpFile:
    file = TntpFile({}, [], [])
    for line, raw in enumerate(text.split("\n"), 1):
        content = _COMMENT.sub("", raw)
        if match := _METADATA.fullmatch(content.strip()):
            name, value = " ".join(match[1].upper().split()), match[2].strip(" \t\xa0;")
            if (first := file.metadata.setdefault(name, Token(line, value))).text != value:
                raise Token(line, value).error(
                    f"<{name}> disagrees with line {first.line}. Remove one."
                )
        elif split_values(content):
            file.rows.append(Token(line, content))
        elif comment := _COMMENT.sub("", raw.lstrip().lstrip("~#")):
            file.comments.append(Token(line, comment))
    return file
