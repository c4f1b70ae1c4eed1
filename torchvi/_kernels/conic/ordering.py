"""An order of elimination in which a symmetric matrix fills in little.

The method is that of Amestoy, Davis and Duff, An approximate minimum degree ordering algorithm,
1996, without its merging of alike nodes. An eliminated node becomes an element, which stands for
the clique of its neighbours, so that the graph never grows.
"""

import numpy as np

from torchvi._kernels.conic.vectorised import Record, Vector
from torchvi._kernels.jit import inlined, kernel

_VARIABLE, _ELEMENT, _ABSORBED = -1, 0, 1
_ARRAYS = "state", "first", "count", "marked", "seen", "outside", "degree", "next", "previous"


def minimum_degree(
    size: int, rows: np.ndarray, columns: np.ndarray, most: int
) -> np.ndarray | None:
    """The order for a graph with these edges, or None if the factor has over `most` entries."""
    degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
    dense = degrees > 10 * size**0.5  # Those would be visited at every step, so they go last.
    kept = ~(dense[rows] | dense[columns])
    edges = {"rows": rows[kept].astype(np.int32), "columns": columns[kept].astype(np.int32)}
    start, room = (degrees.cumsum() - degrees).astype(np.int32), 8 * len(rows) + size
    while True:
        arrays = np.full((len(_ARRAYS) + 2, size + 1), -1, np.int32)
        graph = Record(
            **edges,
            **dict(zip((*_ARRAYS, "heads", "order"), arrays, strict=True)),
            start=start,
            length=np.zeros(size, np.int32),
            neighbours=np.empty(2 * len(rows), np.int32),
            members=np.empty(room + size, np.int32),
        )
        if _eliminate(graph):
            order = arrays[-1, :size]
            return order[dense[order].argsort(kind="stable")]
        if room >= most:
            return None
        room = min(8 * room, most)


@kernel
def _eliminate(g: Vector) -> bool:
    """Fill in `order`. Returns False if `members` has no room for the elements."""
    size, top, least = len(g.start), 0, 0
    for e in range(len(g.rows)):
        i, j = g.rows[e], g.columns[e]
        g.neighbours[g.start[i] + g.length[i]], g.neighbours[g.start[j] + g.length[j]] = j, i
        g.length[i] += 1
        g.length[j] += 1
    for i in range(size):
        _file(g, i, min(g.length[i], size))
    for k in range(size):
        if top + size > len(g.members):
            return False
        while g.heads[least] < 0:
            least += 1
        pivot = g.order[k] = g.heads[least]
        _withdraw(g, pivot)

        # The new element has the pivot's variables, and those of the elements that it absorbs.
        g.marked[pivot], g.first[pivot] = k, top
        for at in range(g.start[pivot], g.start[pivot] + g.length[pivot]):
            j = g.neighbours[at]
            own = g.state[j] == _VARIABLE
            for m in range(1 if own else g.count[j] * (g.state[j] == _ELEMENT)):
                i = j if own else g.members[g.first[j] + m]
                if g.marked[i] != k:
                    g.marked[i], g.members[top] = k, i
                    top += 1
            g.state[j] = _VARIABLE if own else _ABSORBED
        g.count[pivot] = top - g.first[pivot]

        # Count the variables that each older element has outside the new one.
        for m in range(g.first[pivot], top):
            i = g.members[m]
            for at in range(g.start[i], g.start[i] + g.length[i]):
                j = g.neighbours[at]
                g.outside[j] = (g.outside[j] if g.seen[j] == k else g.count[j]) - 1
                g.seen[j] = k

        # Each member drops the neighbours that the new element covers, and bounds its degree.
        for m in range(g.first[pivot], top):
            i, degree = g.members[m], g.count[pivot] - 1
            end = g.start[i]
            for at in range(g.start[i], g.start[i] + g.length[i]):
                j = g.neighbours[at]
                if g.state[j] == _ELEMENT and g.outside[j] == 0:
                    g.state[j] = _ABSORBED
                if g.state[j] == _ELEMENT or (g.state[j] == _VARIABLE and g.marked[j] != k):
                    degree += g.outside[j] if g.state[j] == _ELEMENT else 1
                    g.neighbours[end] = j
                    end += 1
            g.neighbours[end], g.length[i] = pivot, end + 1 - g.start[i]
            _withdraw(g, i)
            _file(g, i, min(degree, size - k))
            least = min(least, g.degree[i])
        g.state[pivot] = _ELEMENT
    return True


@inlined
def _file(g: Vector, i: int, degree: int) -> None:
    """Put a variable at the head of the list of those with that degree."""
    g.degree[i], g.next[i], g.previous[i] = degree, g.heads[degree], -1
    if g.heads[degree] >= 0:
        g.previous[g.heads[degree]] = i
    g.heads[degree] = i


@inlined
def _withdraw(g: Vector, i: int) -> None:
    if g.previous[i] >= 0:
        g.next[g.previous[i]] = g.next[i]
    else:
        g.heads[g.degree[i]] = g.next[i]
    if g.next[i] >= 0:
        g.previous[g.next[i]] = g.previous[i]
