"""Tightening an upper bound on elastic demand that is far above the trips.

A pair's unknown is its excess demand: the bound less the trips. Under a huge bound, the trips are
lost in that number's rounding. An inactive bound has no effect, so a lower one can replace it.
"""

import numpy as np
import torch
from torch import Tensor

from torchvi._core.tensors import full_precision
from torchvi.traffic.costs import Costs
from torchvi.traffic.graph import Floats
from torchvi.traffic.network import Network
from torchvi.traffic.routes import Routes
from torchvi.traffic.scenarios import Scenarios

_FACTOR = 4.0
_MAX_REDUCTIONS = 100


def with_tighter_bounds(
    network: Network, costs: Costs, limits: Tensor, batch: tuple[int, ...]
) -> list[Costs]:
    """`costs` with no bound far above the most trips that a pair would make on empty roads.

    The list is empty if there is nothing to tighten.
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
