"""The pattern of the Newton matrix, an order for it, and the pattern of its factor.

The unknowns are x, then z for the bounds, the linear rows and the cones, and then two more for each
cone, which keep its block sparse (see `cones.set_block`). Every vector is indexed in that order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchvi._kernels.conic.ordering import minimum_degree
from torchvi._kernels.conic.vectorised import Record, Vector
from torchvi._kernels.jit import kernel

# A factor with more entries than this, or that takes more operations, is not attempted.
_MOST_ENTRIES, _MOST_OPERATIONS = 2**25, 2.0**36


class Structure(NamedTuple):
    """All that the samples share. Indices are int32."""

    n: int
    equalities: int
    rows: int
    """Those of C, without the bounds: first the equalities, and last the cones."""
    cones: Sequence[int]
    P: np.ndarray
    """The row and the column of each entry, `(2, nonzeros)`."""
    C: np.ndarray
    lower: np.ndarray
    """The variables that have a lower bound in some sample."""
    upper: np.ndarray

    def equals(self, other: "Structure") -> bool:
        return self[:4] == other[:4] and all(map(np.array_equal, self[4:], other[4:]))


class Pattern(NamedTuple):
    structure: Structure
    indices: dict[str, Any]
    """The integer fields of a `Workspace`."""
    operations: float
    """About how many multiplications a factorisation takes. Infinite if it is not attempted."""


def analyse(structure: Structure) -> Pattern:
    """Order the Newton matrix, and find where its factor has entries."""
    n, _, m, cones, P, C, lower, upper = structure
    bounded = np.concatenate([lower, upper])
    first_row = n + len(bounded)
    heads = first_row + m - sum(cones) + np.cumsum([0, *cones])
    in_cones, cone = np.arange(heads[0], heads[-1]), np.repeat(np.arange(len(cones)), cones)
    size, extra = int(heads[-1]) + 2 * len(cones), heads[-1] + 2 * cone
    blocks: list[Any] = [
        P,
        (C[0] + first_row, C[1]),
        (np.arange(n, first_row), bounded),
        (np.stack([extra, extra + 1], 1).ravel(), in_cones.repeat(2)),
    ]
    rows, columns = (np.concatenate(side) for side in zip(*blocks, strict=True))
    ends = np.cumsum([len(block[0]) for block in blocks]).tolist()

    # The rows of a cone share one unit. P's diagonal is equilibrated as one more row.
    leader = np.concatenate([np.arange(heads[0]), heads[cone]])
    owners = np.concatenate([np.where(P[0] == P[1], size, -1), leader[C[0] + first_row]])

    once = rows > columns  # P has each edge twice.
    if (order := minimum_degree(size, rows[once], columns[once], _MOST_ENTRIES)) is None:
        return Pattern(structure, {}, np.inf)
    place = np.empty(size, np.int32)
    place[order] = np.arange(size)
    near, far = np.minimum(place[rows], place[columns]), np.maximum(place[rows], place[columns])
    entries = far.argsort(kind="stable")
    indices = _narrow(
        rows=rows,
        columns=columns,
        heads=heads,
        leader=leader,
        owners=owners,
        order=order,
        entries=entries,
        entry_places=near[entries],
        entry_starts=_starts(np.bincount(far, minlength=size)),
    )
    factor, operations = _factor_pattern(indices["entry_starts"], indices["entry_places"])
    indices |= factor | {"n": n, "first_row": first_row, "first_cone": int(heads[0])}
    indices |= {"first_extra": int(heads[-1]), "size": size}
    indices |= {"C_start": ends[0], "bounds_start": ends[1], "cones_start": ends[2]}
    return Pattern(structure, indices, operations)


def _factor_pattern(starts: np.ndarray, places: np.ndarray) -> tuple[dict[str, Any], float]:
    """L's pattern by columns and by rows, and the cost of a factorisation."""
    size = len(starts) - 1
    tree = {name: np.full(size, -1, np.int32) for name in ("parent", "visited")}
    counts, none = np.zeros(size, np.int32), np.zeros(0, np.int32)
    _walk_rows(Record(starts=starts, places=places, **tree, ends=counts, found=none))
    operations = float(np.square(counts, dtype=float).sum()) / 2
    if counts.sum(dtype=np.int64) > _MOST_ENTRIES or operations > _MOST_OPERATIONS:
        return {}, np.inf
    column_starts = _starts(counts).astype(np.int32)
    ends, found = column_starts[:-1].copy(), np.empty(column_starts[-1], np.int32)
    _walk_rows(Record(starts=starts, places=places, **tree, ends=ends, found=found))
    factor = _narrow(
        column_starts=column_starts,
        column_rows=found,
        row_starts=_starts(np.bincount(found, minlength=size)),
    )
    factor |= {name: np.empty_like(found) for name in ("row_columns", "row_entries")}
    _transpose(Record(**factor, ends=factor["row_starts"][:-1].copy()))
    return factor, operations


@kernel
def _transpose(t: Vector) -> None:
    for j in range(len(t.ends)):
        for e in range(t.column_starts[j], t.column_starts[j + 1]):
            at = t.ends[t.column_rows[e]]
            t.row_columns[at], t.row_entries[at], t.ends[t.column_rows[e]] = j, e, at + 1


@kernel
def _walk_rows(t: Vector) -> None:
    """Count each column's entries in `ends`, and list their rows if `found` has room.

    Row k of L has an entry wherever the elimination tree leads from an entry of the matrix up to k
    (Liu, The role of elimination trees in sparse factorization, 1990).
    """
    for k in range(len(t.parent)):
        t.visited[k] = k
        for e in range(t.starts[k], t.starts[k + 1]):
            j = t.places[e]
            while t.visited[j] != k:
                if t.parent[j] < 0:
                    t.parent[j] = k
                if len(t.found):
                    t.found[t.ends[j]] = k
                t.ends[j] += 1
                t.visited[j] = k
                j = t.parent[j]


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], counts.cumsum()])


def _narrow(**arrays: np.ndarray) -> dict[str, Any]:
    return {name: np.ascontiguousarray(array, np.int32) for name, array in arrays.items()}
