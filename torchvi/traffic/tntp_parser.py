"""Parsing TNTP files: metadata in angle brackets, comments, and rows.

The rows are a table, or the trips: lines "Origin zone", each followed by entries "zone : trips;".
"""

import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple, TypeAlias

from torchvi._core.text import UnreadableError, decode

PathLike: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 2**30
MAX_NODE_NUMBER = 2**53
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?")

_COMMENT = re.compile(r"[~#].*")
_METADATA = re.compile(r"<([^<>]*)>(.*)")

# What headers call each column, in lower case and without units, blanks or underscores.
_TAIL, _HEAD = r"(init|tail|from|start|a)(node)?(id)?", r"(term|head|to|end)(node)?(id)?|bnode"
LINK_COLUMNS = {
    "init node": _TAIL,
    "term node": _HEAD,
    "capacity": r"cap(acity)?",
    "length": r"len(gth)?|dist(ance)?",
    "free flow time": r"freeflow(travel)?(time)?|f?ftime|fftt?|t0",
    "B": r"b|alpha",
    "power": r"power|beta",
    "speed": r"speed(limit)?",
    "toll": r"tolls?",
    "type": r"(link)?type",
}
FLOW_COLUMNS = {"from": _TAIL, "to": _HEAD, "volume": r"vol(ume)?|flow", "cost": "cost"}
NODE_COLUMNS = {
    "node": r"node(id)?|id",
    "x": r"x(coord)?|lon(gitude)?",
    "y": r"y(coord)?|lat(itude)?",
}

_UNITS = re.compile(r"\(.*?\)|\[.*?\]")
_NAME_OF_WORDS = re.compile(
    r"free flow( travel)? time|\w+ node|critical speed|speed limit|link type"
)
_ROW_END = re.compile(r"\t? *;\s*$")
_ORIGIN = re.compile(r"\s*origin\s*(\S*)(.*)", re.I)
_ENTRY = re.compile(r"[\s;]*+([^\s:;]++)\s*+:\s*+([^\s:;]++)")
# Entries may have been rounded after they were added up.
_TOTAL_RTOL = 1e-5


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
        if not _NUMBER.fullmatch(self.text) or not math.isfinite(value := float(self.text)):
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


def _split_values(text: str) -> list[str]:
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
        elif _split_values(content):
            file.rows.append(Token(line, content))
        elif comment := _COMMENT.sub("", raw.lstrip().lstrip("~#")):
            file.comments.append(Token(line, comment))
    return file


def read_table(file: TntpFile, columns: Mapping[str, str], needed: int) -> list[dict[str, Token]]:
    """Each row's cells by their column. Those of an absent column are left out.

    Columns are found by name, or with no header by position.

    Args:
        file: its rows, which may start with headings.
        columns: the pattern of each column's name, in their usual order.
        needed: how many of the first of these every file has.
    """
    rows = list(itertools.dropwhile(lambda row: not _starts_with_number(row), file.rows))
    if not rows:
        raise UnreadableError("it holds no rows of numbers.")
    headings = sorted(line for line in (*file.comments, *file.rows) if line.line < rows[0].line)
    header = _header(headings, rows[0], columns, needed) or list(columns)
    table, named = [], [name for name in header if name]
    first: tuple[int, int] | None = None
    for row in rows:
        names, cells = header, _by_tabs(row.text, len(header))
        if cells is None:
            names, cells = named, _split_values(row.text)
        found = {name: Token(row.line, cell) for name, cell in zip(names, cells, strict=False)}
        if not found.keys() >= set(wanted := list(columns)[:needed]) & set(header):
            raise row.error(
                f"the row has {len(cells)} value(s), but needs {needed}: {', '.join(wanted)}."
            )
        count = len(named) if names is header else len(cells)
        if count != (first := first or (count, row.line))[0]:
            raise row.error(f"the row has {count} values, but line {first[1]} has {first[0]}.")
        table.append(found)
    return table


def _starts_with_number(row: Token) -> bool:
    return any(map(_NUMBER.match, _split_values(row.text)[:2]))


def _header(
    headings: list[Token], row: Token, columns: Mapping[str, str], needed: int
) -> list[str] | None:
    """The last heading that names most of the needed columns, with those names as in `columns`."""
    usual = list(columns)[:needed]
    for heading in reversed(headings):
        text = _UNITS.sub("", heading.text.lower().replace("\xa0", " "))
        if "\t" in text.strip():
            cells = _tab_cells(text)
        else:
            cells = _split_values(_NAME_OF_WORDS.sub(lambda name: name[0].replace(" ", ""), text))
            if len(cells) != len(_split_values(row.text)):  # It may be prose.
                continue
        names = [_column(re.sub(r"[\W_]", "", cell), columns) for cell in cells]
        while names and not names[-1]:
            names.pop()
        if 2 * len(set(usual) & set(names)) <= needed:
            continue
        if all(a == b or a not in columns for a, b in zip(names, usual, strict=False)):
            # With the known names in their usual places, the unknown ones are the usual columns.
            names += [""] * (needed - len(names))
            names[:needed] = [a if b in names else b for a, b in zip(names, usual, strict=False)]
        for name in columns:
            if names.count(name) > 1 or (name in usual and name != "length" and name not in names):
                raise heading.error(f"the header must have one column {name!r}. Rename one.")
        return names
    return None


def _column(name: str, columns: Mapping[str, str]) -> str:
    return next((key for key, pattern in columns.items() if re.fullmatch(pattern, name)), name)


def _tab_cells(text: str) -> list[str]:
    return [cell.strip() for cell in _ROW_END.sub("", text).lstrip().split("\t")]


def _by_tabs(text: str, width: int) -> list[str] | None:
    """A row's cells if it has `width` of them between tabs. Only so can an empty cell be placed."""
    cells = [" ".join(_split_values(cell)) for cell in _tab_cells(text)]
    fits = len(cells) >= width and not any(cells[width:]) and not any(" " in c for c in cells)
    return cells[:width] if fits else None


class Trips(NamedTuple):
    """A file's demand, by the file's own numbers for the zones."""

    demand: dict[tuple[int, int], float]
    lines: dict[tuple[int, int], int]
    """The line on which each pair stands."""
    zones: dict[int, tuple[str, Token]]
    """Where each zone is first named, and whether as "the origin" or "a destination"."""


def read_trips(file: TntpFile) -> Trips:
    trips, origin = Trips({}, {}, {}), None

    def zone(token: Token, role: str) -> int:
        trips.zones.setdefault(number := token.integer(role, MAX_NODE_NUMBER), (role, token))
        return number

    for row in file.rows:
        if match := _ORIGIN.match(row.text):
            origin = zone(Token(row.line, match[1].rstrip(":;")), "the origin")
            row = Token(row.line, match[2])
        for destination, amount in _entries(row):
            if origin is None:
                raise row.error("trips come before the first line 'Origin'.")
            if (pair := (origin, zone(destination, "a destination"))) in trips.lines:
                raise row.error(
                    f"the trips from {origin} to {pair[1]} were given on line "
                    f"{trips.lines[pair]} already."
                )
            trips.demand[pair], trips.lines[pair] = amount.number("a demand", 0), row.line
    if origin is None:
        raise UnreadableError("it has no line 'Origin'. Check that this is the file of trips.")
    if "TOTAL OD FLOW" in file.metadata:
        _require_total(file.metadata["TOTAL OD FLOW"], sum(trips.demand.values()))
    return trips


def _entries(row: Token) -> list[tuple[Token, Token]]:
    """Each "destination : trips" of a line."""
    entries, end = [], 0
    while match := _ENTRY.match(row.text, end):
        entries.append((Token(row.line, match[1]), Token(row.line, match[2])))
        end = match.end()
    if rest := row.text[end:].replace(";", " ").strip():
        raise row.error(f"{rest[:40]!r} is neither 'Origin zone' nor 'zone : trips;'.")
    return entries


def _require_total(token: Token, total: float) -> None:
    claimed = token.number("<TOTAL OD FLOW>", 0)
    last_digit = 10.0 ** min(int(Decimal(token.text).as_tuple().exponent), 0)
    if not math.isclose(claimed, total, rel_tol=_TOTAL_RTOL, abs_tol=last_digit / 2):
        raise token.error(
            f"<TOTAL OD FLOW> is {token.text}, but the trips add up to {total:.10g}. "
            "If the file is whole, correct that line or remove it."
        )
