"""Telling what labels a table's rows and columns from its values.

A header may be made of numbers, and so may a column of labels. Where the evidence is clear they are
passed over, and where it is not the file is refused with the option that settles it.
"""

import re
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from torchvi._core.text import UnreadableError
from torchvi.io._cells import COMMA, DATE, POINT, Row, is_name, is_number

_WHOLE = re.compile(r"[+-]?\d+")
_UNNAMED = re.compile(r"Unnamed: \d.*")
_ID = re.compile(r"idx|(.*[ _.]|sample)?id|Unnamed: \d.*", re.I)
_INDEX = re.compile(rf"{_ID.pattern}|index|level_\d|n[or]\.?|row|sample|\.\.\.1", re.I)
_TIME = re.compile(r"(date|time)+(stamp)?", re.I)
# What the first cell of a header calls the axis along it, or the labels below it.
_AXIS = re.compile(
    r"(wave\w*|freq(uency)?|lambda|λ|[nuµμ]m|cm\^?[-⁻][1¹]|1/cm|[kmg]?hz|k?ev|m/z)\b.*", re.I
)
_CORNER = re.compile(
    rf"{_INDEX.pattern}|{_AXIS.pattern}|(names?|samples|labels?|date|time)\b.*|class|bands?", re.I
)
# A word with such a number in it, as "12 mm" or "USD 4.50", may be a value with its unit.
_QUANTITY = re.compile(r"\W*\d.*|\D{0,12}\d+[.,]\d.*|[A-Z]{3} [+-]?[\d,.]+")
# R quotes the numbers of its rows, and not their values.
_QUOTED_NUMBER = re.compile(r'"\d+"[^"]+')
_ROWS_COMPARED = 20
_ENOUGH_VALUES = 12
_MOST_HEADERS = 3


class _Evidence(IntEnum):
    """How much a row of numbers looks like a header."""

    NONE = 0
    WEAK = 1
    AMBIGUOUS = 2
    CLEAR = 3


def count_left_labels(header: list[str], rows: list[Row], columns: int | None) -> int:
    """How many columns on the left hold labels or nothing. `header` may be empty."""
    width = max(len(row.cells) for row in rows)
    is_short = len(header) == width - 1 > 0
    if is_short and all(_QUOTED_NUMBER.fullmatch(row.text) for row in rows):
        return 1
    margin = min(next((k for k, cell in enumerate(row.cells) if cell), 0) for row in rows)
    if len(header) == width and any(header[:margin]):
        raise UnreadableError(
            f"line {rows[0].line} holds nothing below {max(header[:margin], key=bool)!r}. Fill "
            f"that column, or add ':labels={margin}' to the path to pass over it."
        )
    for k in range(margin, width - 1):
        cells = ["".join(row.cells[k : k + 1]) for row in rows]
        if _are_names(cells) and (k == margin or header or DATE.fullmatch(cells[0])):
            continue
        is_doubtful = len(rows) > (1 if is_short else 3) and _counts(cells, 0, 1)
        is_doubtful |= _is_axis_column(rows, k, width)
        if len(header) == width:
            if _UNNAMED.fullmatch(header[k]) or (not header[k] and all(header[k + 1 :])):
                continue
            if k == 0 and not is_number(header[0]) and all(map(is_number, header[1:])):
                # A lone word in a header of numbers heads labels, or a variable of another kind.
                if _CORNER.fullmatch(header[0]) or _counts(cells, 0) or columns == width - 1:
                    continue
                is_doubtful = True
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


def count_right_labels(header: list[str], rows: list[Row], delimiter: str) -> int:
    """How many columns on the right hold a name, a date or a number that identifies each row."""
    width, count = len(rows[-1].cells), 0
    if any(len(row.cells) != width for row in rows) or (delimiter == " " and width == 2):
        return 0  # The latter may be a number and its unit.
    for k in range(width - 1, 0, -1):
        cells = [row.cells[k] for row in rows]
        are_names = _are_names(cells) and not any(map(_is_quantity, cells))
        are_numbered = all(map(_WHOLE.fullmatch, cells)) and len(set(cells)) == len(cells)
        if not (are_names or (are_numbered and header and _ID.fullmatch(header[k]))):
            break
        count += 1
    return count if any(map(is_number, rows[-1].cells[: width - count])) else 0


def _is_quantity(cell: str) -> bool:
    return bool(_QUANTITY.fullmatch(cell)) and not DATE.fullmatch(cell)


def count_headers(rows: list[Row], columns: int | None, is_below_header: bool) -> int:
    """How many rows at the top name the columns with numbers, as a spectrometer or pandas does."""
    table = [row.cells for row in rows[: _MOST_HEADERS + _ROWS_COMPARED]]
    if any(len(cells) != len(table[0]) for cells in table):
        return 0
    # Further headers give the axis in other units. They would hide the first from its comparison.
    for count in range(min(_MOST_HEADERS, len(table) - 1), 0 if is_below_header else 1, -1):
        body = table[count:]
        evidence = [_axis_evidence(cells, body) for cells in table[not is_below_header : count]]
        if not all(evidence):
            continue
        if is_below_header or _is_header(rows[0], body, columns):
            if min(evidence) == _Evidence.CLEAR:
                return count
            raise UnreadableError(
                f"line {rows[count - 1].line} holds {_shown(table[count - 1])}, and may be another "
                f"header or data. Add ':skip={rows[count - 1].line}' to the path if it names the "
                "columns, or else ':header=yes'."
            )
    return int(not is_below_header and len(table) > 1 and _is_header(rows[0], table[1:], columns))


def _axis_evidence(cells: list[str], body: list[list[str]]) -> _Evidence:
    """How much a row below a header looks like another, such as `nm,400,402,404`."""
    start = next((k for k, cell in enumerate(cells) if is_number(cell)), 0)
    axis, values = _values([cells[start:]])[0], _values([row[start:] for row in body])
    is_named = any(map(_AXIS.fullmatch, cells[:start]))
    if len(axis) < 2 or not _is_monotone(axis):
        return _Evidence.NONE
    is_far = axis.min() - values.max() > 10 * np.ptp(values) > 0
    if is_named and not any(_AXIS.fullmatch(cell) for row in body for cell in row[:start]):
        return _Evidence.CLEAR if is_far or _is_axis(axis) else _Evidence.AMBIGUOUS
    is_long = len(axis) > 3 or _is_axis(axis)
    return _Evidence.AMBIGUOUS if is_far and is_long and len(body) > 1 else _Evidence.NONE


def _is_header(row: Row, body: list[list[str]], columns: int | None) -> bool:
    """Whether a first row, which has numbers, names the columns of `body`."""
    below = list(zip(*body, strict=True))
    numbers = [k for k, cell in enumerate(row.cells) if is_number(cell)]
    others = [(k, cell) for k, cell in enumerate(row.cells) if k not in numbers]
    # A faulty cell of a sample, such as "n/a" or nothing, may not pass for a column's name.
    if not numbers or any(
        not is_name(cell) and (cell or any(row.cells[:k])) and _has_fractions(body, k)
        for k, cell in others
    ):
        return False
    names = [row.cells[k] for k in numbers]
    evidence = _evidence(names, [[cells[k] for k in numbers] for cells in body])
    if names == ["0"] and columns != len(body):  # Many a vector starts with 0.
        is_data = columns == len(body) + 1
        evidence = min(evidence, _Evidence.NONE if is_data else _Evidence.AMBIGUOUS)
    needs = [
        _evidence_needed(cell, below[k]) if k < numbers[0] else _Evidence.AMBIGUOUS
        for k, cell in others
    ]
    if evidence >= (needed := min(needs, default=_Evidence.CLEAR)):
        return True
    is_named_apart = is_name(row.cells[0]) and _stem(row.cells[0]) != _stem(body[0][0])
    doubt = _Evidence.WEAK if is_named_apart else _Evidence.AMBIGUOUS
    if evidence >= doubt or needed == _Evidence.WEAK:
        raise UnreadableError(
            f"line {row.line} holds {_shown(row.cells)}, and may be a header or data. Add "
            "':header=yes' to the path if it names the columns, or else ':header=no'."
        )
    return False


def _stem(name: str) -> str:
    """What the names of a series share, as s1 and s2 do, or a and b."""
    stem = re.sub(r"[\d\W]", "", name)
    return stem if len(stem) > 1 else ""


def _evidence_needed(corner: str, labels: Sequence[str]) -> _Evidence:
    """A row is the likelier a header, the less its first cell resembles the labels below it."""
    if not any(labels) or (corner and not is_name(corner)):
        return _Evidence.CLEAR
    if all(map(DATE.fullmatch, labels)) or _counts(labels, 0) or _UNNAMED.fullmatch(corner):
        return _Evidence.NONE
    if not corner or (_CORNER.fullmatch(corner) and _stem(corner) != _stem(labels[0])):
        return _Evidence.NONE if not corner and _are_names(labels) else _Evidence.WEAK
    return _Evidence.CLEAR if _are_names(labels) else _Evidence.AMBIGUOUS


def _evidence(names: list[str], body: list[list[str]]) -> _Evidence:
    """Compare a row with those below it, by its spelling, its order and its range."""
    whole = {bool(_WHOLE.fullmatch(cell)) for cells in body for cell in cells}
    # pandas writes every float with a decimal mark, so whole numbers above them stand out.
    spelled_apart = all(map(_WHOLE.fullmatch, names)) and whole == {False}
    if _counts(names, 0) and (len(names) > 1 or len(whole) == 1):
        return _Evidence.CLEAR if spelled_apart else _Evidence.AMBIGUOUS
    axis, values = np.array([_value(cell) for cell in names]), _values(body)
    if len(set(names)) < max(len(names), 2):
        return _Evidence.NONE
    spread, above = np.ptp(values), axis.min() - values.max()
    # Bands may be unevenly spaced, or out of order.
    is_remote = above > 10 * spread > 0 and len(axis) > 2 and values.size >= _ENOUGH_VALUES / 2
    if not (spelled_apart or _is_monotone(axis)):
        return _Evidence.AMBIGUOUS if is_remote else _Evidence.NONE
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
    if far_above or is_remote or (lone_axis and (apart or (is_ramp and not is_repeated))):
        return _Evidence.AMBIGUOUS
    if spelled_apart and (values.size >= _ENOUGH_VALUES / 2 or (np.diff(axis) > 0).all()):
        return _Evidence.AMBIGUOUS
    is_outside = len(axis) > 3 and (axis.min() > 2 * values.max() or values.min() > 2 * axis.max())
    return _Evidence.WEAK if apart or lone_axis or is_outside else _Evidence.NONE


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


def _values(rows: list[list[str]]) -> NDArray[np.float64]:
    return np.nan_to_num([[_value(cell) for cell in cells] for cells in rows], posinf=0, neginf=0)


def _has_fractions(rows: list[list[str]], column: int) -> bool:
    return any(_value(cell) % 1 > 0 for cells in rows for cell in cells[column : column + 1])


def _are_names(cells: Sequence[str]) -> bool:
    return all(is_name(cell) or DATE.fullmatch(cell) for cell in cells)


def _counts(cells: Sequence[str], *starts: int) -> bool:
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in starts)


def _shown(cells: list[str]) -> str:
    return ", ".join([cell[:20] for cell in cells[:3]] + ["…"] * (len(cells) > 3))
