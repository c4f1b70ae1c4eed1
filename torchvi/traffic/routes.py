"""The routes found so far, and the flows on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import vstack

from torchvi.traffic.graph import Floats, Indices, Mask, Rows


class Routes(NamedTuple):
    """Routes in the order of their pairs. All scenarios share them, and each has its own flows."""

    matrix: Rows
    pair: Indices
    flow: Floats
    """`(scenarios, routes)`."""

    @classmethod
    def empty(cls, matrix: Rows, pair: Indices, scenarios: int) -> "Routes":
        """Routes that carry nothing yet."""
        return cls(matrix, pair, np.zeros((scenarios, len(pair))))

    @classmethod
    def union(cls, parts: Sequence["Routes"]) -> "Routes":
        """Each distinct route once, with the sum of its flows."""
        matrix = vstack([part.matrix for part in parts], "csr")
        pair = np.concatenate([part.pair for part in parts])
        flow = np.concatenate([part.flow for part in parts], -1)
        hashes = row_hashes(matrix)
        order = np.lexsort((hashes, pair))
        starts = np.flatnonzero(_changes(pair[order]) | _changes(hashes[order]))
        kept = order[starts]
        return cls(matrix[kept], pair[kept], np.add.reduceat(flow[:, order], starts, -1))

    @property
    def starts(self) -> Indices:
        """Where each pair's routes begin."""
        return np.flatnonzero(_changes(self.pair))

    @property
    def sizes(self) -> Indices:
        """How many routes each pair has."""
        return np.diff(self.starts, append=len(self.pair))

    def link_flow(self) -> Floats:
        """`(scenarios, links)`."""
        return (self.matrix.T @ self.flow.T).T

    def where(self, mask: Mask) -> "Routes":
        """Only the routes that `mask` picks."""
        index = np.flatnonzero(mask)
        return Routes(self.matrix[index], self.pair[index], self.flow[:, index])

    def busiest(self) -> Indices:
        """For each pair, the route that carries most over all scenarios."""
        return np.lexsort((-self.flow.sum(0), self.pair))[self.starts]


def row_hashes(matrix: Rows) -> Floats:
    """A number for each row of ±1s, which differs between rows but for a chance near 1e-13.

    It is a sum of integers, so the order of its terms does not matter.
    """
    weights = np.random.default_rng(0).integers(-(2**44), 2**44, matrix.shape[1], np.int64)
    return matrix @ weights.astype(float)


def _changes(values: Indices | Floats) -> Mask:
    return np.diff(values, prepend=np.nan) != 0
