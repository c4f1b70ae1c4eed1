"""Telling a table's comments, titles and header from its samples.

A row that may be a sample, however faulty, is kept, so that it is either read or refused.
"""

import itertools
import re

from torchvi._core.text import UnreadableError
from torchvi.io._numerals import Row, is_number

MARKS = ("#", "%")

# Spreadsheets spell their errors in the user's language: #N/A, #¡VALOR!, #Н/Д, #####, Err:502.
_MISSING = re.compile(r"#[^\sa-z]*|[A-Z][a-z]+:5\d\d|(?i:n/?a|null|none|missing|true|false)")
_LETTER = r"[^\W\d_]"
_WORD = re.compile(rf"(?:\W*+|.*?(?:\s|{_LETTER})){_LETTER}")


def is_word(cell: str) -> bool:
    return bool(_WORD.match(cell)) and not _MISSING.fullmatch(cell) and not is_number(cell)


def is_name(cell: str) -> bool:
    """Whether a first cell names its sample. `#a` may as well be a row that is commented out."""
    return bool(re.fullmatch(r"#\d+", cell)) or (is_word(cell) and not cell.startswith(MARKS))


def split_headings(rows: list[Row], delimiter: str) -> tuple[list[Row], list[Row]]:
    """The titles and headers at the top, and the samples. Comments and empty rows are left out."""
    filled = [row for row in rows if row.cells]
    unmarked = [row for row in filled if not row.cells[0].startswith(MARKS)]
    last = (unmarked or filled)[-1].cells if filled else []
    filled = [row for row in filled if not _is_comment(row, len(last), delimiter)]
    count = _count_headings(filled, last)
    if count == len(filled):
        raise UnreadableError("it holds no rows of numbers.")
    while count and _is_name_without_values(filled[count - 1], filled[count], delimiter):
        count -= 1
    headings, samples = filled[:count], filled[count:]
    _require_no_empty_sample(rows, headings, samples, delimiter)
    return headings, samples


def _parts(row: Row) -> list[str]:
    """The cells. A lone one is split at every delimiter, since it may be a row with another."""
    return row.cells if len(row.cells) > 1 else re.split(r"[\s,;|]+", row.cells[0])


def _has_number(row: Row) -> bool:
    return any(map(is_number, _parts(row)))


def _is_comment(row: Row, width: int, delimiter: str) -> bool:
    """Whether a row starts with a mark, and not with an error or a name such as #N/A or #1."""
    first = row.cells[0]
    if not first.startswith(MARKS):
        return False
    is_prose = any(map(is_word, _parts(row)[1:]))
    if _has_number(row):
        return is_prose and not _MISSING.fullmatch(first)
    is_wide = len(row.cells) == width or row.text.endswith(delimiter)
    return is_prose or is_word(first) or not is_wide


def _count_headings(rows: list[Row], last: list[str]) -> int:
    """A heading has words and no number. Only a title, or a note above a header, may have both."""
    count = 0
    for k, row in enumerate(itertools.takewhile(lambda row: any(map(is_word, row.cells)), rows)):
        if not _has_number(row):
            if k == count or len(row.cells) == len(last):
                count = k + 1
        elif k == 0 and _is_title(row, last):
            count = 1
        elif len(row.cells) >= len(last):
            break
    return count


def _is_title(row: Row, last: list[str]) -> bool:
    """Whether a row with numbers is prose, such as "Run 3", that no row of the table resembles."""
    kinds = "".join("w" if not is_number(p) else "0" if p.isdigit() else "." for p in _parts(row))
    alike = len(row.cells) > 1 and (len(row.cells) == len(last) or not is_number(last[0]))
    return not alike and bool(re.fullmatch("(w0?)+", kinds))


def _is_name_without_values(row: Row, below: Row, delimiter: str) -> bool:
    """Whether a row such as `a,,` or `a,NA,NA` stands above rows that start with a name."""
    values = row.cells[1:]
    if not all(_MISSING.fullmatch(cell) for cell in values if cell):
        return False
    has_cells = bool(values) or (delimiter != " " and row.text.endswith(delimiter))
    return has_cells and bool(row.cells[0]) and is_name(below.cells[0])


def _require_no_empty_sample(
    rows: list[Row], headings: list[Row], samples: list[Row], delimiter: str
) -> None:
    """Refuse a row such as `,,,` where it would shift the samples below it."""
    width = len(samples[-1].cells)
    start = headings[-1].line if headings else 0
    if headings and len(headings[-1].cells) < width:  # A gap may follow a title.
        start = samples[0].line
    for row in rows:
        if not row.cells and start < row.line < samples[-1].line:
            marks = row.text.count(delimiter)
            if marks and (delimiter != " " or marks == width - 1):
                raise UnreadableError(
                    f"line {row.line} has only empty cells, and may be a sample whose values are "
                    "missing. Fill it or remove it."
                )
