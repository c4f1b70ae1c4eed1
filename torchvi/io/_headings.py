"""Telling a table's comments, titles and header of words from the rows below them.

A row that may be a sample, however faulty, is kept, so that it is either read or refused.
"""

import itertools
import re

from torchvi._core.text import UnreadableError
from torchvi.io._cells import COMMENT_MARKS, DATE, MISSING, Row, is_name, is_number, is_word


def split_headings(rows: list[Row], delimiter: str) -> tuple[list[Row], list[Row]]:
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


def is_name_without_values(row: Row, below: Row, delimiter: str) -> bool:
    """Whether a row such as `a,,` or `a,NA,NA` stands above rows that start with a name."""
    name, *values = row.cells
    if not all(MISSING.fullmatch(cell) for cell in values if cell):
        return False
    has_cells = bool(values) or (delimiter != " " and row.text.endswith(delimiter))
    if DATE.fullmatch(name):
        return has_cells and bool(DATE.fullmatch(below.cells[0]))
    return has_cells and bool(name) and is_name(below.cells[0])
