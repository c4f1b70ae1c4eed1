"""Working out how a text table is laid out, from its first lines.

A row that may be a sample, however faulty, is kept, so that it is either read or refused.
"""

import itertools
import re
from typing import NamedTuple

from torchvi._core.text import UnreadableError
from torchvi.io._cells import (
    COMMENT_MARKS,
    DATE,
    MISSING,
    Row,
    is_name,
    is_number,
    is_word,
    split_rows,
)
from torchvi.io._labels import count_headers, count_left_labels, count_right_labels
from torchvi.io._source import Source


class Dialect(NamedTuple):
    delimiter: str
    """A blank stands for any run of blanks and tabs."""
    skip: int
    """The lines above the samples."""
    left: int
    """The columns of labels to the left of the values."""
    right: int
    """Those to their right."""
    first: Row
    """The first sample, whose length all must have."""

    @property
    def values(self) -> slice:
        """The cells of a row that are no labels."""
        return slice(self.left, -self.right or None)


def sniff(lines: list[str], source: Source, columns: int | None) -> Dialect:
    """The dialect of a file that starts with `lines`. What `source` says of it is not checked."""
    lines = lines[source.skip :]
    delimiter = _delimiter(lines)
    headings, rows = _split_headings(list(split_rows(lines, delimiter, source.skip + 1)), delimiter)
    if delimiter == "," and _has_decimal_commas(headings, rows, columns, source.decimal):
        rows, delimiter = [row._replace(cells=[",".join(row.cells)]) for row in rows], ";"
    width = len(rows[0].cells)
    full = [row.cells for row in headings if len(row.cells) == width]
    right = count_right_labels(full[-1] if full else [], rows, delimiter)

    def without_right(rows: list[Row]) -> list[Row]:
        return [row._replace(cells=row.cells[: -right or None]) for row in rows]

    if source.header is None:
        count = count_headers(without_right(rows), columns, is_below_header=bool(full))
    else:
        count = int(source.header == "yes" and not full)
    if count:
        header, skip, rows = (full or [rows[0].cells])[-1], rows[count - 1].line, rows[count:]
        if not rows:
            raise UnreadableError("it holds no rows of numbers below its header.")
    else:
        while headings and _is_name_without_values(headings[-1], rows[0], delimiter):
            rows.insert(0, headings.pop())  # It is a faulty sample, and is refused as one.
        header = full[-1] if full else headings[-1].cells if headings else []
        skip = headings[-1].line if headings else source.skip
        if headings and len(headings[-1].cells) < width:  # Empty rows may follow a title.
            skip = rows[0].line - 1
        elif headings:
            _require_last_column(headings[-1], rows[0], width, delimiter)
    if (left := source.labels) is None:
        left = count_left_labels(header[: -right or None], without_right(rows), columns)
    return Dialect(delimiter, skip, left, right, rows[0])


def _require_last_column(header: Row, first: Row, width: int, delimiter: str) -> None:
    """Refuse a header with more names than the first sample has cells."""
    # Blanks may stand within a name, so there only tabs tell how many names there are.
    names = header.text.strip().split("\t") if delimiter == " " else header.cells
    if len([name for name in names if name or delimiter != " "]) > width:
        raise UnreadableError(
            f"line {first.line} holds nothing below {names[-1]!r}. Fill that column, or remove "
            f"its name. If line {header.line} is a title, add ':skip={header.line}' to the path."
        )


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


def _split_headings(rows: list[Row], delimiter: str) -> tuple[list[Row], list[Row]]:
    """The titles and headers at the top, and the rest. Comments and empty rows are left out."""
    rows = [row for row in rows if row.cells]
    unmarked = [row for row in rows if not row.cells[0].startswith(COMMENT_MARKS)]
    last = (unmarked or rows)[-1].cells if rows else []
    rows = [row for row in rows if not is_comment(row, len(last), delimiter)]
    if (count := _count_headings(rows, last)) == len(rows):
        raise UnreadableError("it holds no rows of numbers.")
    return rows[:count], rows[count:]


def is_comment(row: Row, width: int, delimiter: str) -> bool:
    """Whether a row starts with a mark, and not with an error or a name such as #N/A or #1."""
    if not (first := row.cells[0]).startswith(COMMENT_MARKS):
        return False
    is_prose = any(map(is_word, _parts(row)[1:]))
    if any(map(is_number, _parts(row))):
        return is_prose and not MISSING.fullmatch(first)
    is_wide = len(row.cells) == width or row.text.endswith(delimiter)
    return is_prose or is_word(first) or not is_wide


def _parts(row: Row) -> list[str]:
    """The cells. A lone one is split at every delimiter, since it may be a row with another."""
    return row.cells if len(row.cells) > 1 else re.split(r"[\s,;|]+", row.cells[0])


def _count_headings(rows: list[Row], last: list[str]) -> int:
    """A heading has words and no number. Only a title, or a note above a header, may have both."""
    count = 0
    for k, row in enumerate(itertools.takewhile(_has_words, rows)):
        if not any(map(is_number, _parts(row))):
            if k == count or len(row.cells) == len(last):
                count = k + 1
        elif k == count and _is_title(row, last, k):
            count += 1
        elif len(row.cells) >= len(last):
            break
    return count


def _has_words(row: Row) -> bool:
    return any(map(is_word, row.cells)) or all(map(DATE.fullmatch, filter(None, row.cells)))


def _is_title(row: Row, last: list[str], place: int) -> bool:
    """Whether a row with numbers is prose, such as "Run 3", that no row of the table resembles."""
    if len(row.cells) == 1 < len(last) and is_number(last[0]):
        return is_word(_parts(row)[0]) and sum(map(is_number, _parts(row))) < len(last)
    kinds = "".join("w" if not is_number(p) else "0" if p.isdigit() else "." for p in _parts(row))
    alike = len(row.cells) > 1 and (len(row.cells) == len(last) or not is_number(last[0]))
    return place == 0 and not alike and bool(re.fullmatch("(w0?)+", kinds))


def _is_name_without_values(row: Row, below: Row, delimiter: str) -> bool:
    """Whether a row such as `a,,` or `a,NA,NA` stands above rows that start with a name."""
    name, *values = row.cells
    if not all(MISSING.fullmatch(cell) for cell in values if cell):
        return False
    has_cells = bool(values) or (delimiter != " " and row.text.endswith(delimiter))
    if DATE.fullmatch(name):
        return has_cells and bool(DATE.fullmatch(below.cells[0]))
    return has_cells and bool(name) and is_name(below.cells[0])
