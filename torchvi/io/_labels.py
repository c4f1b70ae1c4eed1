"""Telling the names and numbers that label a table's rows and columns from its values."""

import itertools
import re
from typing import NoReturn

from torchvi._core.text import UnreadableError
from torchvi.io._headings import is_name
from torchvi.io._numerals import Row, is_number

_WHOLE = re.compile(r"[+-]?\d+")
# R quotes the numbers of its rows, and not their values.
_QUOTED_NUMBER = re.compile(r'"\d+"[^"]+')
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average", re.I)


def without_labels(headings: list[Row], rows: list[Row], columns: int | None) -> list[Row]:
    """The rows without the column numbers above them and the labels to their left."""
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows)
    headings, rows = _from_column(margin, headings), _from_column(margin, rows)
    full = [row for row in headings if len(row.cells) == len(rows[0].cells)]
    header = (full or headings)[-1].cells if headings else []
    if len(rows) > 1 and _SUMMARY.fullmatch(name := rows[-1].cells[0]):
        raise UnreadableError(
            f"line {rows[-1].line} is named {name!r}, so it may sum up the others. "
            "Remove it, or rename it if it is a sample."
        )
    if len(rows) > 1 and len(header) != len(rows[0].cells):
        corner, *numbers = rows[0].cells
        is_index = not corner or (is_name(corner) and is_number(rows[1].cells[0]))
        if is_index and numbers and _counts(numbers, 0):
            return _from_column(1, rows[1:])
    if _has_row_labels(header, rows):
        header, rows = header[1:], _from_column(1, rows)
    if len(header) != len(rows[0].cells) and _has_column_numbers(rows, columns):
        return rows[1:]
    return rows


def _from_column(start: int, rows: list[Row]) -> list[Row]:
    return [row._replace(cells=row.cells[start:]) for row in rows]


def _counts(cells: list[str], start: int) -> bool:
    return all(cell == str(k) for k, cell in enumerate(cells, start))


def _has_row_labels(header: list[str], rows: list[Row]) -> bool:
    """Whether the first column holds names, or numbers that the header leaves without a name."""
    firsts, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if all(map(is_name, firsts)) or (len(header) == width and not header[0] and all(header[1:])):
        return True
    if not header or len(header) != width - 1:
        return False
    if all(_QUOTED_NUMBER.fullmatch(row.text) for row in rows):
        return True
    if len(rows) > 1 and (_counts(firsts, 0) or _counts(firsts, 1)):
        raise UnreadableError(
            "its first column counts the rows and has no name, so it may be row numbers or data. "
            "Remove it, or name it in the header if it is data."
        )
    return False


def _has_column_numbers(rows: list[Row], columns: int | None) -> bool:
    """Whether the first row is the header 0, 1, 2, … that pandas gives to unnamed columns.

    pandas writes every float with a decimal mark, so above such floats whole numbers are no data.
    """
    first, rest = rows[0].cells, rows[1:]
    if not (first and rest and all(map(_WHOLE.fullmatch, first))):
        return False
    if any(len(row.cells) != len(first) for row in rest):
        return False
    whole = (bool(_WHOLE.fullmatch(cell)) for row in rest for cell in row.cells)
    if first == ["0"]:  # Many a vector starts with 0, so its length must tell.
        kinds = set(whole)
        if columns == len(rows) or len(kinds) == 2:
            return False
        if columns == len(rest) and kinds == {False}:
            return True
        _refuse(rows[0])
    if len(first) > 1 and all(int(a) < int(b) for a, b in itertools.pairwise(first)):
        counts, above_floats = _counts(first, 0), not any(whole)
        if counts != above_floats:
            _refuse(rows[0])
        return counts
    return False


def _refuse(row: Row) -> NoReturn:
    shown = ", ".join(row.cells[:3] + ["…"] * (len(row.cells) > 3))
    raise UnreadableError(
        f"line {row.line} holds {shown}, and may be a header or data. Remove it if it is a header "
        "(in pandas, header=False), or else put a header of names above it."
    )
