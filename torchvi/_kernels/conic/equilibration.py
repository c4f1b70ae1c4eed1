"""Units in which the matrices have entries near 1. `problems/qp/equilibration.py` explains them."""

from torchvi._kernels.conic.linear import clear
from torchvi._kernels.conic.vectorised import (
    Lanes,
    Vector,
    anywhere,
    fabs,
    larger,
    log2,
    power_of_two,
    where,
)
from torchvi._kernels.conic.workspace import Workspace
from torchvi._kernels.jit import never_inline, routine

_PASSES = 20
# All three are logarithms to base 2. The first stands for a zero. An entry that far below the
# largest of its row is taken for a rounded zero. Passes end once no unit changes by the last.
_ZERO, _NOISE, _SETTLED = -1e9, -46.0, 0.25


@routine
def equilibrate(w: Workspace) -> None:
    """Set `units` to powers of two, by Curtis and Reid's least squares and then Ruiz's method."""
    exponents, peaks, floors = w.units, w.a, w.c
    for e in range(len(w.logs)):
        size = fabs(w.values[e])
        w.logs[e] = where(size > 0.0, log2(size) * (0.5 if e < w.C_start else 1.0), _ZERO)
    clear(exponents)
    _set_peaks(w)
    for i in range(w.size + 1):
        floors[i] = peaks[i] + _NOISE
    moving = everywhere = w.ratio[0] > 0.0
    for _ in range(_PASSES):
        _centre(w, w.owners, w.columns, moving)
        moving = moving & (_centre(w, w.columns, w.owners, moving) > _SETTLED)
        if not anywhere(moving):
            break
    moving = everywhere
    for count in range(_PASSES):
        _set_peaks(w)
        uneven = 0.0
        for i in range(w.size + 1):
            fraction = 0.5 if count else 1.0 * (i >= w.n)
            exponents[i] -= where(moving, fraction * peaks[i], 0.0)
            uneven = larger(uneven, fabs(peaks[i]))
        moving = moving & ((uneven > 1.0) | (count == 0))
        if not anywhere(moving):
            break
    for i in range(w.first_extra):
        w.b[i] = power_of_two(exponents[w.leader[i]])
    for i in range(w.first_extra):
        w.units[i] = w.b[i]
    for e in range(w.bounds_start, w.cones_start):
        w.units[w.rows[e]] = 1.0 / w.units[w.columns[e]]


@routine
def apply_units(w: Workspace) -> None:
    for e in range(w.cones_start):
        w.values[e] *= w.units[w.rows[e]] * w.units[w.columns[e]]
    for i in range(w.first_extra):
        w.constant[i] *= w.units[i]


@routine
def _set_peaks(w: Workspace) -> None:
    """Set `a` to the logarithm of the largest entry of each row and column, or 0 if it has none."""
    never_inline()
    for i in range(w.size + 1):
        w.a[i] = _ZERO
    for e in range(len(w.logs)):
        i, j = w.owners[e], w.columns[e]
        if i >= 0:
            entry = w.logs[e] + w.units[i] + w.units[j]
            w.a[i], w.a[j] = larger(w.a[i], entry), larger(w.a[j], entry)
    for i in range(w.size + 1):
        w.a[i] = where(w.a[i] > 0.5 * _ZERO, w.a[i], 0.0)


@routine
def _centre(w: Workspace, lines: Vector, others: Vector, moving: Lanes) -> Lanes:
    """Give the rows, or the columns, a mean logarithm of 0. Returns the largest change."""
    never_inline()
    sums, counts, floors, change = w.a, w.b, w.c, 0.0
    clear(sums)
    clear(counts)
    for e in range(len(w.logs)):
        if w.owners[e] >= 0:
            counted = where(w.logs[e] > floors[w.owners[e]], 1.0, 0.0)
            sums[lines[e]] += counted * (w.logs[e] + w.units[others[e]])
            counts[lines[e]] += counted
    for i in range(w.size + 1):
        better = where(moving & (counts[i] > 0.0), -sums[i] / counts[i], w.units[i])
        change, w.units[i] = larger(change, fabs(better - w.units[i])), better
    return change
