"""The constraints that are held with equality, and the Cholesky factor of their Gram matrix."""

import math
from typing import NamedTuple

from torchvi._kernels.jit import integer, merged, routine
from torchvi._kernels.qp.factors import (
    Factors,
    add_row,
    length_of,
    reduce_row,
    row_value,
    solve_equalities,
)
from torchvi._kernels.qp.triangular import (
    back_substitute,
    clear,
    delete_row,
    dot,
    forward_substitute,
)
from torchvi._kernels.views import Vector, part

# A constraint's state: a member at one of its bounds, or outside the set. An equality in the
# basis never needs to enter. A redundant row is violated, but no step can change its value.
LOWER, OUTSIDE, UPPER, BASIS, REDUNDANT = -1, 0, 1, 2, 3
# A row depends on the members if its pivot is at most this fraction of its length.
_DEPENDENT = 1e-6


class Constraints(NamedTuple):
    """One sample's bounds on Cx, with the multipliers and the states."""

    lower: Vector
    upper: Vector
    price: Vector
    """The limit of each multiplier's size. It is infinite unless the row is soft."""
    y: Vector
    change: Vector
    """That of y since Cx was last brought up to date. In a large y itself it would be rounded."""
    deferred: Vector
    """The change of y before that, which has not yet reached x."""
    states: Vector


class WorkingSet(NamedTuple):
    room: int
    """The most members that there can be. The last of so many depends on the others."""
    shared: bool
    """Whether samples share their matrices, so that `products` are worth keeping."""
    complete: bool
    """Whether all `products` are known. They then give Cx for less than x does."""
    counts: Vector
    """The number of members, and of the rows that have left since Cx was brought up to date."""
    members: Vector
    left: Vector
    R: Vector
    """The lower Cholesky factor of the members' Gram matrix."""
    excess: Vector
    """How far each member's value is from its bound."""
    direction: Vector
    spare: Vector
    Z: Vector
    """The rows from `reduce_row`, each computed when it is first needed."""
    lengths: Vector
    """That of each row of Z, or −1 until then."""
    products: Vector
    """ZZᵀ, with NaN until an entry is needed."""


class Residuals(NamedTuple):
    """The optimality conditions at a point, each with the size of the terms that it sums."""

    dual: Vector
    """−(Px + q + Cᵀy)."""
    dual_terms: Vector
    values: Vector
    """Cx."""
    value_terms: Vector


class Correction(NamedTuple):
    """A step (dx, dy) towards the solution on the working set."""

    side: Vector
    """The change in Cx that is asked for."""
    dx: Vector
    dy: Vector
    flat: Vector
    """The part of dx along which P has less curvature than its shift."""


class Workspace(NamedTuple):
    constraints: Constraints
    working: WorkingSet
    residuals: Residuals
    correction: Correction


@routine
def consider(f: Factors, c: Constraints, w: WorkingSet, i: int) -> float:
    """Prepare to `append` row i, and return how far its value has moved since Cx was updated."""
    size, z, moved = w.counts[0], part(w.Z, i * f.n, f.n), 0.0
    if w.lengths[i] < 0:
        w.lengths[i] = reduce_row(f, i, z, f.dependent)
    for k in range(size + w.counts[1]):
        j = w.members[k] if k < size else w.left[k - size]
        product = w.products[i * f.constraints + j] if w.shared else math.nan
        if product != product:
            product = dot(f.n, z, part(w.Z, j * f.n, f.n))
            if w.shared:
                w.products[i * f.constraints + j] = w.products[j * f.constraints + i] = product
        if k < size:
            w.R[f.packed[size] + k] = product
        moved -= product * c.change[j]
    return moved


@routine
def append(w: WorkingSet, packed: Vector, i: int, excess: float) -> None:
    """Make a member of the row that was last considered."""
    k = w.counts[0]
    row = part(w.R, packed[k], k + 1)
    forward_substitute(k, w.R, packed, row)
    row[k] = math.sqrt(max(w.lengths[i] * w.lengths[i] - dot(k, row, row), 0.0))
    w.members[k], w.excess[k], w.counts[0] = i, excess, k + 1


@merged
def is_singular(w: WorkingSet, packed: Vector) -> bool:
    """Whether the last member depends on the others."""
    k = w.counts[0]
    return k == w.room or w.R[packed[k] - 1] <= _DEPENDENT * w.lengths[w.members[k - 1]]


@routine
def make_tight(w: WorkingSet, c: Constraints, packed: Vector, noise: float) -> int:
    """Move the multipliers until no member has an excess. One that meets its limit leaves.

    Return how many left, or −1 if the last member cannot be made tight. Then `direction` combines
    the members' rows to zero, without its entries below the fraction `noise`.
    """
    size, d = w.counts[0], w.direction
    for gone in range(size):
        k, singular = size - gone, is_singular(w, packed)
        if singular:
            d[k - 1] = 1.0 if w.excess[k - 1] > 0 else -1.0
        for j in range(k - singular):
            d[j] = -d[k - 1] * w.R[packed[k - 1] + j] if singular else w.excess[j]
        forward_substitute(0 if singular else k, w.R, packed, d)
        back_substitute(k - singular, w.R, packed, d)
        least = noise * w.lengths[w.members[k - 1]]
        step, leaving, limit = math.inf if singular else 1.0, integer(-1), 0.0
        for j in range(k):
            i = w.members[j]
            if singular and j < k - 1 and abs(d[j]) * w.lengths[i] <= least:
                d[j] = 0.0
            outward = (d[j] * c.states[i] > 0) | (c.lower[i] == c.upper[i])
            end = math.copysign(c.price[i] if outward else 0.0, d[j])
            if abs(end - c.y[i]) < step * abs(d[j]):
                step, leaving, limit = abs((end - c.y[i]) / d[j]), j, end
        if step == math.inf:
            return -1
        for j in range(k):
            c.y[w.members[j]] += step * d[j]
            c.change[w.members[j]] += step * d[j]
            w.excess[j] *= 1.0 if singular else 1 - step
        if leaving < 0:
            break
        i = w.left[w.counts[1]] = w.members[leaving]
        c.change[i] += limit - c.y[i]
        c.y[i], c.states[i], w.counts[0], w.counts[1] = limit, OUTSIDE, k - 1, w.counts[1] + 1
        delete_row(k, w.R, packed, leaving, d, w.spare)
        for j in range(leaving, k - 1):
            w.members[j], w.excess[j] = w.members[j + 1], w.excess[j + 1]
    return size - w.counts[0]


@routine
def solve_tight(
    f: Factors, w: WorkingSet, top: Vector, side: Vector, x: Vector, y: Vector
) -> float:
    """Solve (P + shift)x + Cᵀy = `top` and Cx = `side`, on the rows of the basis and the members.

    Return the length in `units` that x has without the members, which bounds its rounding error.
    """
    size, d, reach = w.counts[0], w.direction, 0.0
    for stage in range(2 if size else 1):
        for j in range(size * stage):  # The multipliers that bring the members to their sides.
            d[j] = row_value(f, w.members[j], x) - side[w.members[j]]
        forward_substitute(size * stage, w.R, f.packed, d)
        back_substitute(size * stage, w.R, f.packed, d)
        for j in range(f.n):
            x[j] = top[j]
        clear(f.constraints, y)
        for j in range(f.rank[0]):
            y[f.basis[j]] = side[f.basis[j]]
        for j in range(size * stage):
            add_row(f, w.members[j], -d[j], x)
            y[w.members[j]] = d[j]
        solve_equalities(f, x, y)
        reach = max(reach, length_of(f, x))
    return reach
