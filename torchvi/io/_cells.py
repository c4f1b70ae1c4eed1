"""The cells of a text table: numbers, words and dates, as people and spreadsheets spell them."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

COMMENT_MARKS = ("#", "%")

# Spreadsheets spell their errors in the user's language: #N/A, #¡VALOR!, #Н/Д, #####, Err:502.
MISSING = re.compile(r"#[^\sa-z]*|[A-Z][a-z]+:5\d\d|(?i:n/?a|null|none|missing|true|false)")
DATE = re.compile(r"\d{1,4}([-/.])(\d\d?|[A-Za-z]{3})\1\d.*|\d{4}(-\d\d|Q\d)|\d\d?:\d\d.*")

_SPACES = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_WORD = re.compile(r"(?:\W*+|.*?(?:\s|[^\W\d_]))[^\W\d_]")


class Row(NamedTuple):
    """One line of a file: its number, its cells up to the last that is filled, and its text."""

    line: int
    cells: list[str]
    text: str


def split_rows(lines: list[str], delimiter: str, first: int) -> Iterator[Row]:
    """The rows of `lines`, which are numbered from `first`."""
    plain = [line.replace("\t", " ") for line in lines] if delimiter == " " else lines
    reader = csv.reader(plain, delimiter=delimiter, skipinitialspace=True)
    for record in reader:
        cells = [cell.strip() for cell in record]
        while cells and not cells[-1]:
            cells.pop()
        yield Row(first + reader.line_num - 1, cells, lines[reader.line_num - 1])


class NumberFormat:
    """Numbers with the decimal mark `mark`, whose thousands may be set apart by `group`."""

    def __init__(self, mark: str, group: str) -> None:
        self.mark, self.group = mark, group
        whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})++)"
        finite = rf"(?:{whole}(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[ed][+-]?\d++)?"
        real = rf"(?:{finite}|nan|inf|infinity)"
        imaginary = rf"[+-]?(?:{real} ?[+-] ?)?{finite}(?-i:[ij])"
        self.fits = re.compile(rf"[+-]?{real}|{imaginary}|\({imaginary}\)", re.I | re.A).fullmatch
        self._plain = str.maketrans(mark + "dD", ".ee", group + _SPACES)

    def value(self, cell: str) -> float | complex:
        """The value of a cell that fits."""
        text = cell.translate(self._plain).strip("()")
        return complex(text[:-1] + "j") if text[-1] in "ij" else float(text)


POINT, COMMA = NumberFormat(".", ","), NumberFormat(",", ".")


def is_number(cell: str) -> bool:
    return bool(POINT.fits(cell) or COMMA.fits(cell))


def is_word(cell: str) -> bool:
    return bool(_WORD.match(cell)) and not MISSING.fullmatch(cell) and not is_number(cell)


def is_name(cell: str) -> bool:
    """Whether a cell names its sample. `#a` may as well start a row that is commented out."""
    return bool(re.fullmatch(r"#\d+", cell)) or (is_word(cell) and cell[0] not in COMMENT_MARKS)
