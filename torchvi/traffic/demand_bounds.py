"""Lowering a ceiling on elastic demand that is far above the trips.

The unknown of a pair is how many stay at home. Under a huge ceiling, the trips are lost in that
number's rounding. A ceiling that the trips do not reach has no effect, so a lower one can stand in.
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
_MAX_CUTS = 100


def lowered(network: Network, costs: Costs, limits: Tensor, batch: tuple[int, ...]) -> list[Costs]:
    """`costs` with no ceiling far above the most trips that a pair would make on empty roads.

    The list is empty if there is nothing to lower.
    """
    if costs.worth is None:
        return []
    with full_precision(limits.device), torch.no_grad():
        scenarios = Scenarios(network, costs, limits, batch)
        ceiling = _FACTOR**2 * _most_trips(scenarios)
    if not (above := scenarios.demand > ceiling).any():
        return []
    table = np.full((scenarios.count, costs.zones**2), np.inf)
    table[:, scenarios.graph.pairs] = np.where(above, ceiling, np.inf)
    return [costs.capped(scenarios.tensor(table))]


def reached(scenarios: Scenarios, given: Costs, routes: Routes) -> bool:
    """Whether trips reach a lowered ceiling, as they can if traffic makes some link cheaper."""
    at_home = routes.link_flow()[:, given.links :]
    cut = scenarios.array(scenarios.costs.demand < given.demand) & ~scenarios.bad[:, None]
    return bool((cut & (at_home <= scenarios.array(scenarios.costs.demand) / 2)).any())


def _most_trips(scenarios: Scenarios) -> Floats:
    """For each scenario, within `_FACTOR`, the most trips that a pair makes at free-flow costs."""
    costs, graph = scenarios.costs, scenarios.graph
    least = np.zeros_like(scenarios.demand)
    for k, cost in enumerate(scenarios.free_flow):
        least[k] = graph.search(cost[: graph.links]).least
    trips = scenarios.demand.max(-1, keepdims=True, initial=0.0)
    for _ in range(_MAX_CUTS):
        worth = scenarios.array(costs.worth_of(costs.demand.minimum(scenarios.tensor(trips))))
        unwanted = (worth[:, graph.pairs] < least) | (scenarios.demand < trips)
        if not (too_many := unwanted.all(-1, keepdims=True)).any():
            break
        trips = np.where(too_many, trips / _FACTOR, trips)
    return trips
