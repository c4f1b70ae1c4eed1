"""Delimited text, as NumPy, pandas, R, MATLAB, instruments and spreadsheets save it.

The first lines give the dialect, and `numpy.loadtxt` reads the rest block by block. A block that it
rejects is read cell by cell, which takes unusual numerals and finds the place of a fault.
"""

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from torchvi._core.text import UnreadableError, decode
from torchvi.io._cells import COMMA, COMMENT_MARKS, POINT, NumberFormat, Row, is_number, split_rows
from torchvi.io._dialect import Dialect, is_comment, sniff
from torchvi.io._source import Source, require_bytes, require_shape

Lines: TypeAlias = dict[int, str]
"""Lines by their numbers."""

MAX_TEXT_BYTES = 2**31
_BLOCK_BYTES = 2**17
_LEAST_LINES_SNIFFED = 8
_MOST_LINES_A_CELL = 20

# A mark with no blank after it may start a cell instead, as in #N/A or #1.
_COMMENT = re.compile(r"^[ \t]*+(?:##?|%++)(?: .*)?$", re.M)
# A quote that opens a cell and is not closed on its line, and one that closes such a cell.
_OPENS = re.compile(r'(?:^|[,;|\s])"(?![,;|\t])(?:[^"]|"")*+$')
_CLOSES = re.compile(r'(?:[^"]|"")*+"(?:$|[,;|\s])')
# In Octave's text format, these lines announce numbers that are not a table's rows.
_OCTAVE = re.compile(rb"^# (type: (sparse|diagonal|double_range|range).*|ndims: [3-9])", re.M)
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average", re.I)


class _OtherFormatError(Exception):
    """The place of a number that has the other decimal mark."""


def read_table(source: Source, columns: int | None) -> NDArray[Any]:
    """The numbers of a text file, under the one decimal mark that fits them all."""
    require_bytes(source.file.stat().st_size, MAX_TEXT_BYTES)
    head: list[str] = []
    for lines in _blocks(source.file):
        if len(head := head + lines) >= source.skip + _LEAST_LINES_SNIFFED:
            break
    dialect = sniff(head, source, columns)
    forms = [COMMA, POINT] if dialect.delimiter == ";" else [POINT, COMMA]
    if source.decimal is not None:
        forms = [COMMA if source.decimal == "comma" else POINT]
    tables: list[tuple[NDArray[Any], str]] = []
    misfits = []
    for form in forms:
        try:
            table, grouped = _read(source.file, dialect, form)
        except _OtherFormatError as error:
            misfits.append(str(error))
            continue
        if tables:
            raise UnreadableError(
                f"{tables[0][1]}, where {forms[0].group!r} may mark decimals or thousands. Add "
                "':decimal=point' or ':decimal=comma' to the path."
            )
        if grouped is None:
            return table
        tables.append((table, grouped))
    if tables:
        return tables[0][0]
    if source.decimal is not None:
        raise UnreadableError(f"{misfits[0]}, which has no decimal {source.decimal}.")
    raise UnreadableError(
        f"it mixes decimal points and decimal commas: {misfits[0]}, but {misfits[1]}. Use one."
    )


def _blocks(path: Path) -> Iterator[list[str]]:
    """The lines of a file, some at a time, with its plain comments blanked."""
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            is_wide = b"\0" in block  # UTF-16 and UTF-32 cannot be cut after the byte of "\n".
            block += file.read() if is_wide else file.readline()
            if block.count(b'"') % 2:  # The block may end within a quoted cell.
                block += _up_to_quote(file)
            if b"# name: " in block and _OCTAVE.search(block):
                raise UnreadableError("it is in Octave's own format. Use save('-v7', ...) there.")
            text = decode(block)
            if '"' in text:
                text = "\n".join(_with_whole_cells(text.split("\n")))
            if any(mark in text for mark in COMMENT_MARKS):
                text = _COMMENT.sub("", text)
            # pandas writes a missing value in a single column as "".
            yield ["nan" if line == '""' else line for line in text.removesuffix("\n").split("\n")]


def _up_to_quote(file: IO[bytes]) -> bytes:
    lines = b""
    for line in itertools.islice(file, _MOST_LINES_A_CELL):
        lines += line
        if line.count(b'"') % 2:
            break
    return lines


def _with_whole_cells(lines: list[str]) -> list[str]:
    """Join the lines over which a quoted cell runs. Blank ones keep the numbers of the rest."""
    odd = [k for k, line in enumerate(lines) if line.count('"') % 2]
    for first, last in itertools.pairwise(odd):
        opens = _OPENS.search(lines[first]) and not _COMMENT.match(lines[first])
        if opens and last - first <= _MOST_LINES_A_CELL and _CLOSES.match(lines[last]):
            # Not by a blank, which would make one number of 1 and 234.
            joined = " / ".join(lines[first : last + 1])
            lines[first : last + 1] = [joined] + [""] * (last - first)
    return lines


def _samples(path: Path, dialect: Dialect) -> Iterator[Lines]:
    """The lines that hold samples, some at a time. A gap that may be a sample is refused."""
    delimiter, width = dialect.delimiter, len(dialect.first.cells)
    padding, counter, empty = delimiter + " \t", itertools.count(1), None
    for block in _blocks(path):
        samples = {}
        for line, number in zip(block, counter, strict=False):
            if number <= dialect.skip:
                continue
            if not (start := line.lstrip(padding + '"')):
                marks = line.count(delimiter)
                if empty is None and marks and (delimiter != " " or marks == width - 1):
                    empty = number
            elif start[0] in COMMENT_MARKS and is_comment(
                _row(number, line, dialect), width, delimiter
            ):
                continue
            elif empty is not None:
                raise UnreadableError(
                    f"line {empty} has only empty cells, and may be a sample whose values are "
                    "missing. Fill it or remove it."
                )
            else:
                samples[number] = line.rstrip(padding)
        if samples:
            yield samples


def _read(path: Path, dialect: Dialect, form: NumberFormat) -> tuple[NDArray[Any], str | None]:
    """The table, and the place of its first thousands separator that could be a decimal mark."""
    parts, numbers, grouped, count = [], [], None, 0
    for lines in _samples(path, dialect):
        if (part := _with_loadtxt(lines, dialect, form)) is None:
            part, place = _cell_by_cell(lines, dialect, form)
            grouped = grouped or place
        parts.append(part)
        numbers.append(np.fromiter(lines, np.int32))
        require_shape((count := count + len(part), part.shape[1]))
    table, numbered = np.concatenate(parts), np.concatenate(numbers)
    last = _row(*lines.popitem(), dialect)
    labels = last.cells[: dialect.left] + last.cells[len(last.cells) - dialect.right :]
    if len(table) > 1 and (names := list(filter(_SUMMARY.fullmatch, labels))):
        raise UnreadableError(
            f"line {last.line} is named {names[0]!r}, so it may sum up the others. "
            "Remove it, or rename it if it is a sample."
        )
    if len(last.cells) == 1 and len(gaps := np.diff(numbered)) and np.ptp(gaps):
        raise UnreadableError(
            f"line {numbered[gaps.argmax()] + 1} holds no number, which in a single column may "
            "be a missing value. Fill it or remove it."
        )
    return table, grouped


def _with_loadtxt(lines: Lines, dialect: Dialect, form: NumberFormat) -> NDArray[Any] | None:
    """The values of `lines`, or None unless all are plain numbers in rows of the right length."""
    delimiter, left = dialect.delimiter.strip(" ") or None, dialect.left
    with suppress(ValueError, IndexError):
        rows = [line.split(delimiter, left)[left] for line in lines.values()]
        if dialect.right:
            rows = [row.rsplit(delimiter, dialect.right)[0] for row in rows]
        if form is COMMA:
            if delimiter == "," or any("." in row for row in rows):
                return None
            rows = [row.replace(",", ".") for row in rows]
        dtype = complex if "j" in rows[0] else float
        part = np.loadtxt(rows, dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=2)
        if part.shape == (len(rows), len(dialect.first.cells[dialect.values])):
            return part
    return None


def _cell_by_cell(
    lines: Lines, dialect: Dialect, form: NumberFormat
) -> tuple[NDArray[Any], str | None]:
    """What `_read` returns, for some lines."""
    rows = [_row(number, line, dialect) for number, line in lines.items()]
    first, kept = dialect.first, dialect.values
    for row in rows:
        if len(row.cells) != len(first.cells):
            raise UnreadableError(
                f"line {row.line} has {len(row.cells[kept])} value(s), but line {first.line} "
                f"has {len(first.cells[kept])}. Every row needs one value a column. Start a "
                "note with '# ', or add ':skip=N' to the path to pass over the first N lines."
            )
    grouped, values = None, []
    for row in rows:
        for k, cell in enumerate(row.cells[kept], dialect.left):
            if not form.fits(cell):
                if is_number(cell):
                    raise _OtherFormatError(_place(row, k))
                raise UnreadableError(
                    f"{_place(row, k)}, which is not a number. Start a note with '# '. If that is "
                    "a header or a label, add ':header=yes' or ':labels=N' to the path."
                )
            if grouped is None and form.group in cell:
                grouped = _place(row, k)
            values.append(form.value(cell))
    return np.array(values).reshape(len(rows), -1), grouped


def _row(number: int, line: str, dialect: Dialect) -> Row:
    return next(split_rows([line], dialect.delimiter, number))


def _place(row: Row, index: int) -> str:
    cell = row.cells[index]
    return f"line {row.line}, column {index + 1} holds {repr(cell[:40]) if cell else 'nothing'}"
