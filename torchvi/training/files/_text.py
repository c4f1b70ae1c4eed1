"""Delimited text, as NumPy, pandas, R, MATLAB and spreadsheets save it."""

import csv
import io
import itertools
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchvi._core.text import UnreadableError, decode
from torchvi.training.files._checks import require_bytes
from torchvi.training.files._numerals import Row, is_number, numbers

MAX_TEXT_BYTES = 2**28


# What stands for a missing value must not pass for a heading or a comment.
_MISSING = r"(?:#(?:N/?A|NV|[\w/]+[!?])|n/?a|null|none|missing|true|false)(?![^\W_])"
_COMMENT = re.compile(rf"^[ \t]*+(?!{_MISSING})[#%].*", re.I | re.M)
_LETTER = r"[^\W\d_]"
_WORD = re.compile(rf"(?!{_MISSING}$)(?:\W*+|.*?(?:\s|{_LETTER})){_LETTER}", re.I)

# Rows this long that count 0, 1, 2, … are too likely to be column numbers to pass for data.
_LONG_COUNT = 8


def read_table(path: Path, columns: int | None) -> NDArray[np.float64]:
    """The numbers of a text file. `columns`, if known, settles what a lone comma means."""
    require_bytes(path.stat().st_size, MAX_TEXT_BYTES)
    text = _COMMENT.sub("", decode(path.read_bytes()))
    text = re.sub(r'(?m)^""$', "nan", text)  # How pandas writes a missing value in one column.
    delimiter = _delimiter(text)
    headings, rows = _split(text, delimiter)
    if delimiter == "," and _has_decimal_commas(headings, rows, columns):
        rows, delimiter = [Row(row.line, [",".join(row.cells)]) for row in rows], ";"
    rows = _without_labels(headings, rows)
    _require_rectangle(rows)
    return numbers(rows, delimiter)


def _delimiter(text: str) -> str:
    """The delimiter of the last line with a digit, which unlike the first is not a title."""
    last = next((line for line in reversed(text.split("\n")) if re.search(r"\d", line)), "")
    last = re.sub(r'"[^"]*"', "0", last).strip()
    for delimiter in ";|":
        if delimiter in last:
            return delimiter
    # Commas inside numbers that blanks set apart are decimal marks.
    if "," in last and not re.search(r"\d\s+[+-]?\d", last):
        return ","
    return "\t" if "\t" in last and "  " not in last else " "


def _split(text: str, delimiter: str) -> tuple[list[Row], list[Row]]:
    """The rows of headings at the top, and the rows below them. Empty rows are left out."""
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for record in reader:
        cells = [cell.strip() for cell in record]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(reader.line_num, cells))
    width = len(rows[-1].cells) if rows else 0
    headings = list(itertools.takewhile(lambda row: _is_heading(row.cells, width), rows))
    if len(headings) == len(rows):
        raise UnreadableError("it holds no rows of numbers.")
    return headings, rows[len(headings) :]


def _is_word(cell: str) -> bool:
    return bool(_WORD.match(cell)) and not is_number(cell)


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether a row is a title or a header, and not a row of data with a slip in it."""
    words, count = sum(map(_is_word, cells)), sum(map(is_number, cells))
    return words > 0 and (count == 0 or len(cells) != width)


def _has_decimal_commas(headings: list[Row], rows: list[Row], columns: int | None) -> bool:
    """Whether lines such as 1,5 hold one number each, and not two whole ones."""
    lines = [",".join(row.cells) for row in rows]
    if not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in lines):
        return False
    if any(re.search(r"^-0,|,0\d", line) for line in lines):
        return True
    if columns == 2 or (headings and len(headings[-1].cells) == 2):
        return False
    if any("," not in line for line in lines[:-1]):
        return True
    raise UnreadableError(
        f"line {rows[0].line} holds {lines[0]!r}, which may be two whole numbers or one with a "
        "decimal comma. Save it with decimal points, or give two columns a header."
    )


def _without_labels(headings: list[Row], rows: list[Row]) -> list[Row]:
    """The rows without the column numbers above them and the labels to their left."""
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows)
    headings, rows = _from_column(margin, headings), _from_column(margin, rows)
    if len(rows) > 1 and _is_column_numbers(rows[0], rows[1:]):
        headings, rows = rows[:1], rows[1:]
    header = headings[-1].cells if headings else []
    has_corner = len(header) == len(rows[0].cells) and not header[0] and all(header[1:])
    if has_corner or all(_is_word(row.cells[0]) for row in rows):
        return _from_column(1, rows)
    return rows


def _from_column(start: int, rows: list[Row]) -> list[Row]:
    return [Row(row.line, row.cells[start:]) for row in rows]


def _is_column_numbers(first: Row, rest: list[Row]) -> bool:
    """Whether a row is the header 0, 1, 2, … that pandas gives to unnamed columns."""
    count = [str(k) for k in range(len(first.cells))]
    if first.cells == ["", *count[:-1]]:
        return True
    if first.cells != count or len(count) == 1:
        return False
    if any(re.search("[.,]", cell) for row in rest for cell in row.cells):
        return True
    if len(count) < _LONG_COUNT:
        return False
    raise UnreadableError(
        f"line {first.line} counts 0, 1, 2, …, and may be a header or data. "
        "Put a header of names in its place, or above it."
    )


def _require_rectangle(rows: list[Row]) -> None:
    first = rows[0]
    for row in rows:
        if len(row.cells) != len(first.cells):
            raise UnreadableError(
                f"line {row.line} has {len(row.cells)} value(s), but line {first.line} has "
                f"{len(first.cells)}. Every row needs one value a column, and no note may follow."
            )
    gaps = np.diff([row.line for row in rows])
    if len(first.cells) == 1 and len(set(gaps)) > 1:
        raise UnreadableError(
            f"line {rows[gaps.argmax()].line + 1} holds no number, which in a single column may "
            "be a missing value. Fill it or remove it."
        )
