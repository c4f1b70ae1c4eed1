"""A batch of scenarios: its tensors as SciPy's arrays, and its bounds on elastic demand."""

import numpy as np
import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, mask_samples
from torchvi._core.tensors import full_precision
from torchvi.operators.sparse import Sparse
from torchvi.traffic.costs import Costs
from torchvi.traffic.graph import Floats, Indices, Mask, RoadGraph, Rows
from torchvi.traffic.network import Network
from torchvi.traffic.routes import Routes

_FACTOR = 4.0
_MAX_REDUCTIONS = 100


class Scenarios:
    """The data of one call. Tensors are `(*batch, k)`, and arrays are `(scenarios, k)`.

    A scenario whose data is not finite is marked `bad`, and made trivial.

    Args:
        network: the links.
        costs: their costs, and the demand.
        limits: the most that each may carry.
        start: the batch shape of a warm start.
    """

    def __init__(
        self, network: Network, costs: Costs, limits: Tensor, start: tuple[int, ...]
    ) -> None:
        self.network, self.device = network, limits.device
        others = ("limits", limits.shape[:-1]), ("init", start)
        # A user's function may close over batched tensors, so only its value tells the batch.
        free_flow = costs(limits.new_zeros(*batch_shape(costs, *others), costs.size))
        self.batch = free_flow.shape[:-1]
        self.count = self.batch.numel()

        finite = free_flow.isfinite().all(-1) & costs.demand.isfinite().all(-1)
        bad = ~finite | limits.isnan().any(-1)
        self.bad = bad.flatten().numpy(force=True)
        self.costs = mask_samples(costs, bad) if bad.any() else costs
        self.free_flow = self.array(free_flow.masked_fill(bad.unsqueeze(-1), 0.0))
        self.limits = self.array(limits.masked_fill(bad.unsqueeze(-1), torch.inf))

        table = self.array(costs.demand.masked_fill(bad.unsqueeze(-1), 0.0))
        self.graph = RoadGraph(network, between_zones(table.sum(0) > 0, network.zones))
        self.demand = table[:, self.graph.pairs]

    def array(self, tensor: Tensor) -> Floats:
        """A tensor's values on the host."""
        size = tensor.shape[-1]
        return tensor.expand(*self.batch, size).reshape(self.count, size).numpy(force=True)

    def tensor(self, array: Floats | Indices) -> Tensor:
        """An array as a tensor on the network's device."""
        shape = (*self.batch, *array.shape[1:])
        return torch.from_numpy(np.ascontiguousarray(array)).reshape(shape).to(self.device)

    def operator(self, matrix: Rows) -> Sparse:
        """The map from flows on the rows of `matrix` to flows on links."""
        return Sparse(matrix.T).to(self.device)


def between_zones(wanted: Mask, zones: int) -> Indices:
    """The pairs that a flat mask picks, but for those within a zone, whose trips use no link."""
    pairs = np.flatnonzero(wanted)
    return pairs[pairs // zones != pairs % zones]


def with_tighter_bounds(
    network: Network, costs: Costs, limits: Tensor, batch: tuple[int, ...]
) -> list[Costs]:
    """`costs` with no bound far above the most trips that a pair would make on empty roads.

    A pair's unknown is its excess demand: the bound less the trips. Under a huge bound, the trips
    are lost in that number's rounding. An inactive bound has no effect, so a lower one can replace
    it. The list is empty if there is nothing to tighten.
    """
    if costs.inverse_demand is None:
        return []
    with full_precision(limits.device), torch.no_grad():
        scenarios = Scenarios(network, costs, limits, batch)
        bound = _FACTOR**2 * _max_trips(scenarios)
    if not (above := scenarios.demand > bound).any():
        return []
    table = np.full((scenarios.count, costs.zones**2), np.inf)
    table[:, scenarios.graph.pairs] = np.where(above, bound, np.inf)
    return [costs.capped(scenarios.tensor(table))]


def is_bound_active(scenarios: Scenarios, given: Costs, routes: Routes) -> bool:
    """Whether trips near a tightened bound, as they can if traffic makes some link cheaper."""
    excess = routes.link_flow()[:, given.links :]
    tightened = scenarios.array(scenarios.costs.demand < given.demand) & ~scenarios.bad[:, None]
    return bool((tightened & (excess <= scenarios.array(scenarios.costs.demand) / 2)).any())


def _max_trips(scenarios: Scenarios) -> Floats:
    """For each scenario, within `_FACTOR`, the most trips that a pair makes at free-flow costs."""
    costs, graph = scenarios.costs, scenarios.graph
    least = np.zeros_like(scenarios.demand)
    for k, cost in enumerate(scenarios.free_flow):
        least[k] = graph.search(cost[: graph.links]).least
    trips = scenarios.demand.max(-1, keepdims=True, initial=0.0)
    for _ in range(_MAX_REDUCTIONS):
        price = scenarios.array(
            costs.inverse_demand_at(costs.demand.minimum(scenarios.tensor(trips)))
        )
        priced_out = (price[:, graph.pairs] < least) | (scenarios.demand < trips)
        if not (too_many := priced_out.all(-1, keepdims=True)).any():
            break
        trips = np.where(too_many, trips / _FACTOR, trips)
    return trips
