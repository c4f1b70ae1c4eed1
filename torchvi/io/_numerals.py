"""Numbers as people and spreadsheets spell them."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchvi._core.text import UnreadableError

_SPACES = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"


class Row(NamedTuple):
    """One line of a file: its number, its cells up to the last that is filled, and its text."""

    line: int
    cells: list[str]
    text: str


class _Spelling:
    """Numbers with the decimal mark `mark`, whose thousands may be set apart by `group`."""

    def __init__(self, mark: str, group: str) -> None:
        whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})++)"
        finite = rf"(?:{whole}(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[ed][+-]?\d++)?"
        self.fits = re.compile(rf"[+-]?(?:{finite}|nan|inf|infinity)", re.I | re.A).fullmatch
        self.plain = str.maketrans(mark + "dD", ".ee", group + _SPACES)

    def misfit(self, rows: list[Row]) -> str | None:
        """The first cell that is not spelled this way."""
        for row in rows:
            if not all(map(self.fits, row.cells)):
                return _place(row, [bool(self.fits(cell)) for cell in row.cells].index(False))
        return None

    def read(self, rows: list[Row]) -> NDArray[np.float64]:
        lines = (";".join(row.cells).translate(self.plain) for row in rows)
        return np.stack([np.array(line.split(";"), np.float64) for line in lines])


_POINT, _COMMA = _Spelling(".", ","), _Spelling(",", ".")


def is_number(cell: str) -> bool:
    return bool(_POINT.fits(cell) or _COMMA.fits(cell))


def numbers(rows: list[Row], delimiter: str) -> NDArray[np.float64]:
    """The values of rows of equal length, under the one decimal mark that fits them all."""
    usual, other, foreign = (_COMMA, _POINT, ".") if delimiter == ";" else (_POINT, _COMMA, ",")
    misfit = usual.misfit(rows)
    if misfit is None:
        for row in rows:
            marked = [foreign in cell for cell in row.cells]
            if any(marked):
                if other.misfit(rows) is not None:
                    break
                raise UnreadableError(
                    f"{_place(row, marked.index(True))}, where {foreign!r} may mark decimals or "
                    "thousands. Save it without thousands separators, or with more decimals."
                )
        return usual.read(rows)
    if (other_misfit := other.misfit(rows)) is None:
        return other.read(rows)
    for row in rows:
        if not all(valid := [is_number(cell) for cell in row.cells]):
            raise UnreadableError(
                f"{_place(row, valid.index(False))}, which is not a real number. "
                "Below the header, every cell must hold a plain number, and a note must have a "
                "line of its own that starts with '# '."
            )
    raise UnreadableError(
        f"it mixes decimal points and decimal commas: {misfit}, but {other_misfit}. Use one."
    )


def _place(row: Row, index: int) -> str:
    cell = row.cells[index]
    return f"line {row.line}, column {index + 1} holds {repr(cell[:40]) if cell else 'nothing'}"
