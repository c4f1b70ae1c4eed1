"""The arrays in which one sample, or one group of them, is solved."""

import numpy as np

from torchvi._kernels.conic.constants import DIRECTIONS
from torchvi._kernels.conic.pattern import Pattern
from torchvi._kernels.conic.vectorised import Record, Vector


class Indices(Record):
    """The indices, which all samples share."""

    n: int
    first_row: int
    """The index of C's first row. Those from n up to it are the bounds."""
    first_cone: int
    first_extra: int
    size: int
    heads: Vector
    """The first row of each cone, and then `first_extra`."""
    leader: Vector
    """The row whose unit a row takes: its own, or the first of its cone."""

    rows: Vector
    """With `columns`, the entries of P, of C, of the bounds and of the cones' blocks, in turn.

    Each also stands for its mirror image, so those of P hold half their value.
    """
    columns: Vector
    C_start: int
    bounds_start: int
    cones_start: int
    owners: Vector
    """The row that each entry of P and C is equilibrated with, or −1."""

    order: Vector
    """The unknowns, as they are eliminated. The indices below are places in this order."""
    entries: Vector
    """The entries, by the later of their two places. `entry_places` has the earlier."""
    entry_places: Vector
    entry_starts: Vector
    column_starts: Vector
    column_rows: Vector
    row_starts: Vector
    row_columns: Vector
    row_entries: Vector


class Workspace(Indices):
    """The numbers, which each sample has for itself. Once loaded, they are equilibrated."""

    values: Vector
    logs: Vector
    L: Vector
    directions: Vector
    images: Vector

    constant: Vector
    """(−q, c)."""
    equal: Vector
    """1 for the equalities, and else 0. A row that has neither flag has an infinite c."""
    unequal: Vector
    """1 for the inequalities and the cones' rows."""
    units: Vector
    """The user's (x, z) over the equilibrated one."""

    u: Vector
    """(x, z) on the central path."""
    s: Vector
    trial_u: Vector
    """A point at which s and z are complementary."""
    trial_s: Vector
    best_u: Vector
    best_s: Vector

    curvature: Vector
    """Px."""
    curvature_terms: Vector
    """|P||x|."""
    residual: Vector
    """(−q − Px − Cᵀz, c − Cx − s)."""
    terms: Vector
    """(|C|ᵀ|z|, |C||x|)."""

    diagonal: Vector
    """That of the Newton matrix, beside P's own."""
    shift: Vector
    """The regularisation, whose signs are those of the pivots."""
    inverse_pivots: Vector
    right: Vector
    weights: Vector
    target: Vector
    du: Vector
    ds: Vector
    scaling: Vector
    """Nesterov and Todd's point of each cone."""
    a: Vector
    """With b, c and d, scratch."""
    b: Vector
    c: Vector
    d: Vector

    # Each of the rest has one entry.
    cost: Vector
    """The size of q, without costs that only forbid a choice."""
    least: Vector
    """A length that x reaches, unless it is zero."""
    ratio: Vector
    """The size of z over that of x."""
    running: Vector
    steps: Vector
    stalls: Vector
    lowest: Vector
    """The least distance from a solution so far."""
    convex: Vector
    error: Vector
    """The largest relative residual at the best point."""
    largest: Vector
    """Its largest residual in the user's units."""
    change: Vector
    """The relative length of Newton's step from there."""

    def __init__(self, pattern: Pattern, width: int) -> None:
        indices, names = pattern.indices, list(Workspace.__annotations__)
        size, scalars = indices["size"] + 1, names.index("cost")
        lengths = dict.fromkeys(names[:scalars], size) | dict.fromkeys(names[scalars:], 1)
        lengths |= {"values": len(indices["rows"]), "logs": len(indices["owners"])}
        lengths |= {"L": len(indices["column_rows"])}
        lengths |= dict.fromkeys(["directions", "images"], DIRECTIONS * size)
        # Lanes that straddle two cache lines take twice as long to read.
        memory = np.zeros(sum(lengths.values()) * width + 8)
        memory = memory[-memory.ctypes.data % 64 // 8 :][: len(memory) - 8]
        memory, start, vectors = memory.reshape(-1, width) if width > 1 else memory, 0, {}
        for name, length in lengths.items():
            vectors[name], start = memory[start : start + length], start + length
        super().__init__(**indices, **vectors)
