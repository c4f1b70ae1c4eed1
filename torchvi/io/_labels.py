"""Telling the numbers that label a table's rows and columns from its values."""

import itertools
import re
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from torchvi._core.text import UnreadableError
from torchvi.io._cells import COMMA, DATE, POINT, Row, is_name, is_number

_WHOLE = re.compile(r"[+-]?\d+")
_UNNAMED = re.compile(r"Unnamed: \d.*")
_INDEX = re.compile(r"index|idx|(.*[ _.]|sample)?id|level_\d|n[or]\.?|row|sample|\.\.\.1", re.I)
_TIME = re.compile(r"(date|time)+(stamp)?", re.I)
_CORNER = re.compile(rf"{_INDEX.pattern}|(names?|samples|labels?|date|time|wave\w*)\b.*", re.I)
# R quotes the numbers of its rows, and not their values.
_QUOTED_NUMBER = re.compile(r'"\d+"[^"]+')
_ROWS_COMPARED = 20
_ENOUGH_VALUES = 12


class _Evidence(IntEnum):
    """How much a row of numbers looks like a header."""

    NONE = 0
    WEAK = 1
    AMBIGUOUS = 2
    CLEAR = 3


def count_labels(header: list[str], rows: list[Row], columns: int | None) -> int:
    """How many columns on the left hold labels or nothing. `header` may be empty."""
    width = max(len(row.cells) for row in rows)
    is_short = len(header) == width - 1 > 0
    if is_short and all(_QUOTED_NUMBER.fullmatch(row.text) for row in rows):
        return 1
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows)
    for k in range(margin, width - 1):
        cells = ["".join(row.cells[k : k + 1]) for row in rows]
        if _are_names(cells) and (k == margin or header or DATE.fullmatch(cells[0])):
            continue
        is_doubtful = len(rows) > (1 if is_short else 3) and _counts(cells, 0, 1)
        is_doubtful |= _is_axis_column(rows, k, width)
        if len(header) == width:
            if _UNNAMED.fullmatch(header[k]) or (not header[k] and all(header[k + 1 :])):
                continue
            if _INDEX.fullmatch(header[k]) and not _has_fractions([r.cells for r in rows], k):
                if len(set(cells)) == len(cells):
                    continue
                is_doubtful = True
            is_doubtful |= bool(_TIME.fullmatch(header[k])) and all(map(is_number, cells))
        if is_doubtful and (columns is None or is_short):  # Or else the length tells.
            raise UnreadableError(
                f"column {k + 1} holds {_shown(cells)}, and may be row numbers or data. Add "
                f"':labels={k + 1}' to the path if it labels the rows, or else ':labels={k}'."
            )
        return k
    return width - 1


def numeric_header(rows: list[Row], columns: int | None) -> list[str] | None:
    """The first row, if it names the columns with numbers, as a spectrometer or pandas does.

    Any cells before those numbers head columns of labels, and are returned as "Unnamed: k".
    """
    first, rest = rows[0].cells, [row.cells for row in rows[1 : _ROWS_COMPARED + 1]]
    corner = list(itertools.takewhile(lambda cell: not is_number(cell), first))
    names = first[len(corner) :]
    if not (names and rest) or any(len(cells) != len(first) for cells in rest):
        return None
    for k, cell in enumerate(corner):  # A faulty cell may not turn a column of values into labels.
        if ((cell and not is_name(cell)) or any(corner[:k])) and _has_fractions(rest, k):
            return None
    evidence = _evidence(names, [cells[len(corner) :] for cells in rest])
    if names == ["0"] and columns != len(rest):  # Many a vector starts with 0.
        evidence = min(evidence, _Evidence.NONE if columns == len(rows) else _Evidence.AMBIGUOUS)
    needed = min(map(_evidence_needed, corner, zip(*rest, strict=True)), default=_Evidence.CLEAR)
    if evidence >= needed:
        return [f"Unnamed: {k}" for k in range(len(corner))] + names
    if evidence == _Evidence.AMBIGUOUS or needed == _Evidence.WEAK:
        raise UnreadableError(
            f"line {rows[0].line} holds {_shown(first)}, and may be a header or data. Add "
            "':header=yes' to the path if it names the columns, or else ':header=no'."
        )
    return None


def _evidence_needed(corner: str, labels: Sequence[str]) -> _Evidence:
    """A row is the likelier a header, the less its first cell resembles the labels below it."""
    if not any(labels) or (corner and not is_name(corner)):
        return _Evidence.CLEAR
    if all(map(DATE.fullmatch, labels)) or _counts(labels, 0) or _UNNAMED.fullmatch(corner):
        return _Evidence.NONE
    if not corner or _CORNER.fullmatch(corner):
        return _Evidence.NONE if not corner and _are_names(labels) else _Evidence.WEAK
    return _Evidence.CLEAR if _are_names(labels) else _Evidence.AMBIGUOUS


def _evidence(names: list[str], body: list[list[str]]) -> _Evidence:
    """Compare a row with those below it, by its spelling, its order and its range."""
    whole = {bool(_WHOLE.fullmatch(cell)) for cells in body for cell in cells}
    # pandas writes every float with a decimal mark, so whole numbers above them stand out.
    spelled_apart = all(map(_WHOLE.fullmatch, names)) and whole == {False}
    if _counts(names, 0) and (len(names) > 1 or len(whole) == 1):
        return _Evidence.CLEAR if spelled_apart else _Evidence.AMBIGUOUS
    axis = np.array([_value(cell) for cell in names])
    if len(set(names)) < max(len(names), 2) or not (spelled_apart or _is_monotone(axis)):
        return _Evidence.NONE
    values = np.nan_to_num([[_value(cell) for cell in cells] for cells in body], posinf=0, neginf=0)
    spread, above = np.ptp(values), axis.min() - values.max()
    apart = max(above, values.min() - axis.max()) > spread > 0
    lone_axis = _is_axis(axis) and sum(map(_is_axis, values)) <= len(values) // 4
    far_above = above > 10 * spread > 0 and (lone_axis or above > np.ptp(axis))

    if far_above and (spelled_apart or _is_axis(axis)):  # 400.0, 400.5, 401.0 above absorbances.
        return _Evidence.CLEAR
    if lone_axis and (spelled_apart or (apart and values.size >= _ENOUGH_VALUES)):
        return _Evidence.CLEAR
    # The first row of a cosine basis is ordered but no ramp. A Toeplitz matrix shifts its own.
    steps = abs(np.diff(axis))
    is_ramp = len(axis) > 4 and steps.max() <= 3 * steps.min()
    is_repeated = np.median(abs(values[0] - axis)) <= 2 * steps.min()
    if far_above or (lone_axis and (apart or (is_ramp and not is_repeated))):
        return _Evidence.AMBIGUOUS
    if spelled_apart and (values.size >= _ENOUGH_VALUES / 2 or (np.diff(axis) > 0).all()):
        return _Evidence.AMBIGUOUS
    return _Evidence.WEAK if apart or lone_axis else _Evidence.NONE


def _is_axis_column(rows: list[Row], k: int, width: int) -> bool:
    """Whether column k stands out as a header would, as wavelengths do beside spectra."""
    table = [row.cells[k : k + _ROWS_COMPARED] for row in rows if len(row.cells) == width]
    if len(table) < 4:
        return False
    first, *others = map(list, zip(*table[:_ROWS_COMPARED], strict=True))
    is_ordered = _is_monotone(np.array([_value(cell) for cell in first]))
    return is_ordered and _evidence(first, others) == _Evidence.CLEAR


def _is_monotone(values: NDArray[np.float64]) -> bool:
    return bool(np.isfinite(values).all() and abs(np.sign(np.diff(values)).mean()) == 1)


def _is_axis(values: NDArray[np.float64]) -> bool:
    """Whether values are evenly spaced, or in order for longer than chance would have them."""
    if len(values) < 3 or not _is_monotone(values):
        return False
    steps = abs(np.diff(values))
    return len(values) >= 8 or steps.max() <= 1.05 * steps.min()


def _value(cell: str) -> float:
    """A cell's real value, or NaN. The decimal mark is not known yet: 1,234 is taken as 1.234."""
    form = COMMA if COMMA.fits(cell) and ("," in cell or not POINT.fits(cell)) else POINT
    value = form.value(cell) if form.fits(cell) else np.nan
    return value if isinstance(value, float) else np.nan


def _has_fractions(rows: list[list[str]], column: int) -> bool:
    return any(_value(cell) % 1 > 0 for cells in rows for cell in cells[column : column + 1])


def _are_names(cells: Sequence[str]) -> bool:
    return all(is_name(cell) or DATE.fullmatch(cell) for cell in cells)


def _counts(cells: Sequence[str], *starts: int) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in starts)


def _shown(cells: list[str]) -> str:
    return ", ".join([cell[:20] for cell in cells[:3]] + ["…"] * (len(cells) > 3))
