"""Delimited text, as NumPy, pandas, R, MATLAB and spreadsheets save it."""

import csv
import io
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchvi._core.text import UnreadableError, decode
from torchvi.io._checks import require_bytes
from torchvi.io._headings import MARKS, split_headings
from torchvi.io._labels import without_labels
from torchvi.io._numerals import Row, numbers

MAX_TEXT_BYTES = 2**28

# A mark with no blank after it may start a cell instead, as in #N/A or #1.
_COMMENT = re.compile(r"^[ \t]*+(?:##?|%++)(?: .*)?$", re.M)


def read_table(path: Path, columns: int | None) -> NDArray[np.float64]:
    """The numbers of a text file. `columns`, if known, settles a lone comma or a first 0."""
    require_bytes(path.stat().st_size, MAX_TEXT_BYTES)
    text = _COMMENT.sub("", decode(path.read_bytes()))
    text = re.sub(r'(?m)^""$', "nan", text)  # How pandas writes a missing value in one column.
    delimiter = _delimiter(text)
    headings, rows = split_headings(_rows(text, delimiter), delimiter)
    if delimiter == "," and _has_decimal_commas(headings, rows, columns):
        rows, delimiter = [row._replace(cells=[",".join(row.cells)]) for row in rows], ";"
    rows = without_labels(headings, rows, columns)
    _require_rectangle(rows)
    return numbers(rows, delimiter)


def _delimiter(text: str) -> str:
    """The delimiter of the last line with a digit, which unlike the first is not a title."""
    lines = [line for line in text.split("\n") if re.search(r"\d", line)] or [""]
    last = next((line for line in lines[::-1] if not line.lstrip().startswith(MARKS)), lines[-1])
    last = re.sub(r'"[^"]*"', "0", last).strip()
    for delimiter in ";|":
        if delimiter in last:
            return delimiter
    # Commas inside numbers that blanks set apart are decimal marks.
    if "," in last and not re.search(r"\d\s+[+-]?\d", last):
        return ","
    return "\t" if "\t" in last and "  " not in last else " "


def _rows(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = text.replace("\t", " ")
    lines = text.split("\n")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for record in reader:
        cells = [cell.strip() for cell in record]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(Row(reader.line_num, cells, lines[reader.line_num - 1]))
    return rows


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


def _require_rectangle(rows: list[Row]) -> None:
    first = rows[0]
    for row in rows:
        if len(row.cells) != len(first.cells):
            raise UnreadableError(
                f"line {row.line} has {len(row.cells)} value(s), but line {first.line} has "
                f"{len(first.cells)}. Every row needs one value a column, and a title or note must "
                "have a line of its own that starts with '# '."
            )
    gaps = np.diff([row.line for row in rows])
    if len(first.cells) == 1 and len(set(gaps)) > 1:
        raise UnreadableError(
            f"line {rows[gaps.argmax()].line + 1} holds no number, which in a single column may "
            "be a missing value. Fill it or remove it."
        )
