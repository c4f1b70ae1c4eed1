"""Working out how a text table is laid out, from its first lines."""

import re
from typing import NamedTuple

from torchvi._core.text import UnreadableError
from torchvi.io._cells import COMMENT_MARKS, Row, is_number, split_rows
from torchvi.io._headings import is_name_without_values, split_headings
from torchvi.io._labels import count_labels, numeric_header
from torchvi.io._source import Source


class Dialect(NamedTuple):
    delimiter: str
    """A blank stands for any run of blanks and tabs."""
    skip: int
    """The lines above the samples."""
    labels: int
    """The columns to the left of the values."""
    first: Row
    """The first sample, whose length all must have."""


def sniff(lines: list[str], source: Source, columns: int | None) -> Dialect:
    """The dialect of a file that starts with `lines`. What `source` says of it is not checked."""
    lines = lines[source.skip :]
    delimiter = _delimiter(lines)
    headings, rows = split_headings(list(split_rows(lines, delimiter, source.skip + 1)), delimiter)
    if delimiter == "," and _has_decimal_commas(headings, rows, columns, source.decimal):
        rows, delimiter = [row._replace(cells=[",".join(row.cells)]) for row in rows], ";"
    width = len(rows[0].cells)
    full = [row.cells for row in headings if len(row.cells) == width]
    header = None
    if not full and source.header != "no":
        header = rows[0].cells if source.header == "yes" else numeric_header(rows, columns)
    if header is not None:
        skip, rows = rows[0].line, rows[1:]
        if not rows:
            raise UnreadableError("it holds no rows of numbers below its header.")
    else:
        while headings and is_name_without_values(headings[-1], rows[0], delimiter):
            rows.insert(0, headings.pop())  # It is a faulty sample, and is refused as one.
        header = full[-1] if full else headings[-1].cells if headings else []
        if width < len(header) == rows[0].text.count(delimiter) + 1 and delimiter != " ":
            raise UnreadableError(f"line {rows[0].line} holds nothing below {header[-1]!r}.")
        skip = headings[-1].line if headings else source.skip
        if headings and len(headings[-1].cells) < width:  # Empty rows may follow a title.
            skip = rows[0].line - 1
    labels = count_labels(header, rows, columns) if source.labels is None else source.labels
    return Dialect(delimiter, skip, labels, rows[0])


def _delimiter(lines: list[str]) -> str:
    """The delimiter of the last line with a digit, which unlike the first is not a title."""
    lines = [line for line in lines if re.search(r"\d", line)] or [""]
    unmarked = (line for line in lines[::-1] if not line.lstrip().startswith(COMMENT_MARKS))
    last = re.sub(r'"[^"]*"', "0", next(unmarked, lines[-1])).strip()
    for delimiter in ";|":
        if delimiter in last:
            return delimiter
    # Commas inside numbers that blanks set apart are decimal marks.
    if "," in last and not (re.search(r"\d\s+[+-]?\d", last) and is_number(last.split()[-1])):
        return ","
    return "\t" if "\t" in last and "  " not in last else " "


def _has_decimal_commas(
    headings: list[Row], rows: list[Row], columns: int | None, decimal: str | None
) -> bool:
    """Whether lines such as 1,5 hold one number each, and not two whole ones."""
    lines = [",".join(row.cells) for row in rows]
    if not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in lines):
        return False
    if decimal is not None:
        return decimal == "comma"
    if any(re.search(r"^-0,|,0\d", line) for line in lines):
        return True
    if columns == 2 or (headings and len(headings[-1].cells) == 2):
        return False
    if any("," not in line for line in lines[:-1]):
        return True
    raise UnreadableError(
        f"line {rows[0].line} holds {lines[0]!r}, which may be two whole numbers or one with a "
        "decimal comma. Add ':decimal=point' to the path if two, or ':decimal=comma' if one."
    )
