"""Products with the Newton matrix, its LDLᵀ factor, and solves that correct that factor."""

from torchvi._kernels.conic.constants import DIRECTIONS, REGULARISATION, SINGULAR
from torchvi._kernels.conic.vectorised import Lanes, Vector, anywhere, fabs, larger, sqrt, where
from torchvi._kernels.conic.workspace import Workspace
from torchvi._kernels.jit import integer, never_inline, routine

# A pivot below this fraction of its terms is rounding, and may have either sign.
_ROUNDING = 1e-15


@routine
def clear(v: Vector) -> None:
    never_inline()
    for i in range(len(v)):
        v[i] = 0.0


@routine
def copy(source: Vector, target: Vector, wanted: Lanes) -> None:
    never_inline()
    for i in range(len(source)):
        target[i] = where(wanted, source[i], target[i])


@routine
def peak(v: Vector, start: int, stop: int) -> Lanes:
    """The size of the largest of these entries."""
    never_inline()
    found = 0.0
    for i in range(start, stop):
        found = larger(found, fabs(v[i]))
    return found


@routine
def add_product(w: Workspace, start: int, stop: int, v: Vector, out: Vector) -> None:
    """Add to `out` the product of v with these entries and their mirror images."""
    never_inline()
    for e in range(start, stop):
        i, j, value = w.rows[e], w.columns[e], w.values[e]
        out[i] += value * v[j]
        out[j] += value * v[i]


@routine
def add_terms(w: Workspace, start: int, stop: int, v: Vector, out: Vector) -> None:
    """The same in absolute values."""
    never_inline()
    for e in range(start, stop):
        i, j, value = w.rows[e], w.columns[e], w.values[e]
        out[i] += fabs(value * v[j])
        out[j] += fabs(value * v[i])


@routine
def set_residual(w: Workspace, u: Vector, s: Vector) -> None:
    """Fill in `curvature` and `residual`."""
    never_inline()
    clear(w.curvature)
    clear(w.residual)
    add_product(w, integer(0), w.C_start, u, w.curvature)
    add_product(w, w.C_start, w.cones_start, u, w.residual)
    for i in range(w.n):
        w.residual[i] = w.constant[i] - w.curvature[i] - w.residual[i]
    for i in range(w.n, w.first_extra):
        w.residual[i] = (w.constant[i] - s[i] - w.residual[i]) * (w.equal[i] + w.unequal[i])


@routine
def regularise(w: Workspace) -> None:
    never_inline()
    primal, dual = REGULARISATION * w.ratio[0], -REGULARISATION / w.ratio[0]
    for i in range(w.first_extra):
        w.shift[i] = primal if i < w.n else dual
    for i in range(w.first_extra, w.size):
        w.shift[i] = -_ROUNDING if (i - w.first_extra) & 1 else REGULARISATION


@routine
def factor(w: Workspace) -> Lanes:
    """Factor the regularised matrix, a row at a time. Returns whether each pivot had its sign."""
    never_inline()
    row, definite = w.a, True
    clear(row)
    for k in range(w.size):
        for e in range(w.entry_starts[k], w.entry_starts[k + 1]):
            row[w.entry_places[e]] += w.values[w.entries[e]]
        shift = w.shift[w.order[k]]
        pivot = w.diagonal[w.order[k]] + shift + 2.0 * row[k]
        terms, row[k] = fabs(pivot), 0.0
        for e in range(w.row_starts[k], w.row_starts[k + 1]):
            j, own = w.row_columns[e], w.row_entries[e]
            value, row[j] = row[j], 0.0
            for above in range(w.column_starts[j], own):
                row[w.column_rows[above]] -= w.L[above] * value
            w.L[own] = entry = value * w.inverse_pivots[j]
            pivot -= entry * value
            terms += fabs(entry * value)
        definite = definite & (pivot * shift > 0.0)
        least = larger(fabs(shift), _ROUNDING * terms)
        w.inverse_pivots[k] = where(shift > 0.0, 1.0, -1.0) / larger(fabs(pivot), least)
    return definite


@routine
def substitute(w: Workspace, out: Vector) -> None:
    """Solve with the factor for `right`."""
    never_inline()
    v = w.a
    for k in range(w.size):
        v[k] = w.right[w.order[k]]
    for k in range(w.size):
        value = v[k]
        for e in range(w.column_starts[k], w.column_starts[k + 1]):
            v[w.column_rows[e]] -= w.L[e] * value
    for back in range(w.size):
        k = w.size - 1 - back
        value = v[k] * w.inverse_pivots[k]
        for e in range(w.column_starts[k], w.column_starts[k + 1]):
            value -= w.L[e] * v[w.column_rows[e]]
        v[k] = out[w.order[k]] = value


@routine
def multiply(w: Workspace, v: Vector, out: Vector, regularised: float) -> None:
    """The product with the Newton matrix, and with so much of its regularisation."""
    never_inline()
    for i in range(w.size):
        out[i] = (w.diagonal[i] + regularised * w.shift[i]) * v[i]
    add_product(w, integer(0), len(w.values), v, out)


@routine
def solve(w: Workspace, regularised: float, goal: Lanes, most: int) -> None:
    """Solve for `du`, until no entry of the residual times its weight is above `goal`.

    The factor's answer is corrected by up to `most` steps of the generalised conjugate residual
    method. Plain refinement would crawl where the regularisation outweighs an eigenvalue. `right`
    is used up.
    """
    never_inline()
    size, direction, image, unmet = w.size, w.b, w.c, True
    substitute(w, w.du)
    multiply(w, w.du, image, regularised)
    for i in range(size):
        w.right[i] -= image[i]
    for k in range(most):
        worst = before = 0.0
        for i in range(size):
            entry = w.right[i] * w.weights[i]
            worst, before = larger(worst, fabs(entry)), before + entry * entry
        unmet = unmet & (worst > goal)
        if not anywhere(unmet):
            break
        substitute(w, direction)
        multiply(w, direction, image, regularised)
        slot = k % DIRECTIONS
        for earlier in range(slot):
            at, overlap = earlier * size, 0.0
            for i in range(size):
                overlap += image[i] * w.images[at + i] * (w.weights[i] * w.weights[i])
            for i in range(size):
                image[i] -= overlap * w.images[at + i]
                direction[i] -= overlap * w.directions[at + i]
        squares = along = 0.0
        for i in range(size):
            entry = image[i] * w.weights[i]
            squares, along = squares + entry * entry, along + entry * w.right[i] * w.weights[i]
        unmet = unmet & (squares > SINGULAR * SINGULAR * before)
        unit, length = where(unmet, 1.0 / sqrt(squares), 0.0), where(unmet, along / squares, 0.0)
        for i in range(size):
            w.images[slot * size + i] = unit * image[i]
            w.directions[slot * size + i] = unit * direction[i]
            w.du[i] += length * direction[i]
            w.right[i] -= length * image[i]


@routine
def set_slack_step(w: Workspace) -> None:
    """ds = −target − H dz."""
    never_inline()
    for i in range(w.n, w.first_extra):
        w.ds[i] = (w.diagonal[i] * w.du[i] - w.target[i]) * w.unequal[i]
    add_product(w, w.cones_start, len(w.values), w.du, w.ds)
