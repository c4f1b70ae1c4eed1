"""Shortest routes between zones. SciPy finds them, on the host.

A pair of zones is named by its flat position in the table of trips. A route is a sparse row with
a 1 for each of its links. Where demand is elastic, each pair has one more link, at `links + pair`,
which carries its excess demand, the trips not made (Gartner, "Optimal traffic assignment with
elastic demands", 1980).
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from torchvi.traffic.network import Network, closed_links

Indices: TypeAlias = NDArray[np.int64]
"""A node times the count of nodes overflows the 32 bits that SciPy and Windows would choose."""
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = Any
"""A SciPy matrix in compressed rows, with a column for each link."""


class RoadGraph:
    """A network's links, arranged to find the shortest routes of some `pairs`, in ascending order.

    A node that no route may pass through is split in two: links end at one half, and start at the
    other. Parallel links make one edge, and closed links are never taken.
    """

    def __init__(self, network: Network, pairs: Indices) -> None:
        self.pairs, self.links = pairs, network.links
        self.closed_links = np.flatnonzero(closed_links(network).numpy(force=True))
        self.zones = zones = network.zones
        ends = [np.arange(zones), network.tail.numpy(force=True), network.head.numpy(force=True)]
        names, nodes = np.unique(np.concatenate(ends), return_inverse=True)
        nodes = nodes.astype(np.int64)
        closed = int(np.searchsorted(names, network.first_thru_node))
        exits = np.where(nodes < closed, nodes + len(names), nodes)
        self.size = len(names) + closed
        self.tail, self.head = exits[zones : -self.links], nodes[-self.links :]

        origins, self.tree = np.unique(pairs // zones, return_inverse=True)
        self.roots, self.destination = exits[origins], pairs % zones
        self.edges, self.edge = np.unique(self.tail * self.size + self.head, return_inverse=True)
        self._starts = np.searchsorted(
            self.edges, np.arange(self.size + 1, dtype=np.int64) * self.size
        )
        self._first_link = np.searchsorted(np.sort(self.edge), np.arange(len(self.edges)))

    def search(self, cost: Floats) -> "ShortestPaths":
        """The shortest routes at one scenario's link costs."""
        cost = cost.copy()
        cost[self.closed_links] = np.inf
        link = np.lexsort((cost[: self.links], self.edge))[self._first_link]
        layout = (self.edges % self.size).astype(np.int32), self._starts.astype(np.int32)
        matrix = csr_array((cost[link], *layout), (self.size, self.size))
        method = csgraph.johnson if cost[link].min() < 0 else csgraph.dijkstra
        try:
            distance, parent = method(matrix, indices=self.roots, return_predecessors=True)
        except csgraph.NegativeCycleError:
            raise ValueError(
                "Some links form a cycle of negative cost, so no route is shortest. Keep tolls "
                "above minus the free-flow cost; if they are learned, pass them through softplus."
            ) from None
        least = distance[self.tree, self.destination]
        if len(cost) > self.links:
            least = np.minimum(least, cost[self.links + self.pairs])
        return ShortestPaths(self, cost, least, distance, parent, link)

    def reachable(self) -> Mask:
        """Whether a route joins each pair."""
        return np.isfinite(self.search(np.ones(self.links)).least)


class ShortestPaths(NamedTuple):
    """A tree of shortest paths from each origin."""

    graph: RoadGraph
    cost: Floats
    least: Floats
    """The cost of each pair's shortest route."""
    distance: Floats
    """From each origin to each node."""
    parent: Indices
    """For each origin, the node before each node."""
    link: Indices
    """The cheapest link of each edge."""

    def require_routes(self, index: Indices) -> None:
        """Raise unless a route joins each of the pairs at `index`."""
        if len(lost := self.graph.pairs[index][np.isinf(self.least[index])]):
            origin, destination = divmod(lost[0], self.graph.zones)
            raise ValueError(
                f"demand has trips from zone {origin} to zone {destination}, but no route leads "
                "there. Nodes count from 0, links are one-way, and no route passes through a node "
                "below first_thru_node."
            )

    def routes(self, index: Indices) -> Rows:
        """The shortest routes of the pairs at `index`."""
        graph = self.graph
        tree, node = graph.tree[index], graph.destination[index]
        stay = np.flatnonzero(self.least[index] < self.distance[tree, node])
        node[stay] = graph.roots[tree[stay]]
        rows, links = self._walk(tree, node)
        excess = graph.links + graph.pairs[index[stay]]
        return self._rows(len(index), np.append(rows, stay), np.append(links, excess))

    def ties(self, index: Indices, rtol: float) -> Rows:
        """Differences that span those of all the shortest routes of the pairs at `index`.

        The routes may be exponentially many, but each link outside a tree that is as good as the
        tree's own closes just one cycle. It counts if a shortest route leads on to a destination.
        """
        graph = self.graph
        here, there = self.distance[:, graph.tail], self.distance[:, graph.head]
        tight = np.isfinite(here) & (here + self.cost[: graph.links] <= there + rtol * abs(there))
        tree, link = tight.nonzero()
        wanted = np.zeros(self.distance.shape, bool)
        wanted[graph.tree[index], graph.destination[index]] = True
        for _ in range(graph.size):
            leads_on = wanted[tree, graph.head[link]]
            if wanted[tree[leads_on], graph.tail[link[leads_on]]].all():
                break
            wanted[tree[leads_on], graph.tail[link[leads_on]]] = True
        own = self.parent[tree, graph.head[link]] == graph.tail[link]
        keep = leads_on & ~(own & (self.link[graph.edge[link]] == link))
        tree, link, count = tree[keep], link[keep], keep.sum()
        to_tail, to_head = (self._walk(tree, end[link]) for end in (graph.tail, graph.head))
        across = self._rows(count, np.arange(count), link)
        return self._rows(count, *to_tail) + across - self._rows(count, *to_head)

    def _walk(self, tree: Indices, node: Indices) -> tuple[Indices, Indices]:
        """Follow all paths back to their roots at once. Return each link met, after its path."""
        size, path = self.graph.size, np.arange(len(node))
        parents, offset = self.parent.ravel().astype(np.int64), tree.astype(np.int64) * size
        paths, edges = [path[:0]], [node[:0]]
        for _ in range(size):
            before = parents[offset + node]
            if not (going := before >= 0).all():
                path, offset, node, before = path[going], offset[going], node[going], before[going]
            if not len(path):
                break
            paths.append(path)
            edges.append(before * size + node)
            node = before
        met = np.searchsorted(self.graph.edges, np.concatenate(edges))
        return np.concatenate(paths), self.link[met]

    def _rows(self, count: int, rows: Indices, links: Indices) -> Rows:
        return csr_array((np.ones(len(rows)), (rows, links)), (count, len(self.cost)))
