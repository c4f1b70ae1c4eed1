"""Limits on link flows, by the method of multipliers.

With a slack s ≥ 0, the equilibrium under limits is the structured VI with the constraint
v + s = limit (Kou, Li and Wang). Its multiplier is −charge. Minimising the augmented Lagrangian
over s leaves an equilibrium without limits, in which each link costs

    max(0, charge + rate · (v − limit))

more. That surcharge at the solution is the next charge, so it is exactly 0 on a slack link.
"""

import numpy as np
from torch import Tensor

from torchvi._core.part import Part
from torchvi.traffic.costs import Costs
from torchvi.traffic.graph import Floats, Mask
from torchvi.traffic.scenarios import Scenarios

# A limit near 0 is met to a fraction of the flows on other links, and not of itself.
_SMALLEST_UNIT = 1e-2
_PENALTY_GROWTH = 3.0
_MAX_PENALTY = 1e6
# The margin by which a certificate must hold, far above the rounding in its two sums.
_MARGIN = 1e-10
# A route through a closed link stays shortest by this fraction, so that rounding keeps the tie.
_TIE_MARGIN = 1e-14


class AugmentedCosts(Part):
    """v ↦ costs(v) + max(0, offset + rate · v)."""

    offset: Tensor
    rate: Tensor

    def __init__(self, costs: Costs, offset: Tensor, rate: Tensor) -> None:
        super().__init__()
        self.costs = costs
        self.hold("offset", offset, dims=1)
        self.hold("rate", rate, dims=1)

    def forward(self, flow: Tensor) -> Tensor:
        return self.costs(flow) + self.offset.addcmul(self.rate, flow).relu()


class Multipliers:
    """The multipliers of each scenario's limits, and their penalty rates.

    Args:
        scenarios: gives the limits.
        flow: the link flows at the start, which tell the sizes of flows and costs.
        charge: the multipliers at the start.
    """

    def __init__(self, scenarios: Scenarios, flow: Floats, charge: Floats) -> None:
        self.scenarios, links = scenarios, scenarios.network.links
        unlimited = (0, 0), (0, flow.shape[-1] - links)
        limits = np.pad(scenarios.limits, unlimited, constant_values=np.inf)
        self.limited = np.isfinite(limits)
        self.limit = np.where(self.limited, limits, 0.0)
        self.charge = np.pad(charge, unlimited) * self.limited

        busiest = _positive(flow.max(-1, keepdims=True))
        self.unit = np.maximum(self.limit, _SMALLEST_UNIT * busiest)
        total = abs(scenarios.free_flow * flow).sum(-1, keepdims=True)
        self.trip_cost = _positive(total / _positive(scenarios.demand.sum(-1, keepdims=True)))
        self.penalty = np.ones(scenarios.count)
        self.last_error = np.full(scenarios.count, np.inf)

    def error(self, flow: Floats) -> Floats:
        """The largest relative excess over a limit, or shortfall on a link that has a charge."""
        over = self.limited * (flow - self.limit) / self.unit
        return np.where(self.charge > 0, abs(over), over.clip(min=0)).max(-1)

    def costs(self) -> Part:
        """The link costs of the next equilibrium without limits."""
        if not self.limited.any():
            return self.scenarios.costs
        rate, tensor = self._rate(), self.scenarios.tensor
        offset = self.charge - rate * self.limit
        return AugmentedCosts(self.scenarios.costs, tensor(offset), tensor(rate))

    def update(self, flow: Floats, solved: Mask) -> None:
        """Move the charges of the `solved` scenarios to the surcharges at their `flow`."""
        surcharge = (self.charge + self._rate() * (flow - self.limit)).clip(min=0)
        self.charge[solved] = surcharge[solved]

    def adapt_penalty(self, error: Floats, gap: Floats) -> None:
        """Balance the two errors. High rates meet the limits sooner, but slow down each solve."""
        lagging = (error > 10 * gap) & (error > 0.7 * self.last_error)
        factor = np.select([lagging, error < 2 * gap], [_PENALTY_GROWTH, 1 / _PENALTY_GROWTH], 1.0)
        self.penalty, self.last_error = (factor * self.penalty).clip(1, _MAX_PENALTY), error

    def infeasible(self, scenario: int) -> bool:
        """Whether a scenario's charges prove that no flow meets its limits.

        Every flow pays at least Σ demand · (least charge along a route), and a flow within the
        limits pays at most Σ charge · limit. Where none exists, the charges grow to show it.
        """
        charge = self.charge[scenario]
        least = self.scenarios.demand[scenario] @ self.scenarios.graph.search(charge).least
        return bool(least > (1 + _MARGIN) * (charge @ self.limit[scenario]))

    def _rate(self) -> Floats:
        return self.limited * self.penalty[:, None] * self.trip_cost / self.unit


def least_charges(scenarios: Scenarios, flow: Floats, charge: Floats, solved: Mask) -> Floats:
    """Lower the charge of each closed link in turn, until a route through it ties for shortest.

    Any higher charge keeps the link empty too, so the multipliers may end far above that.
    """
    closed = (scenarios.limits == 0) & (charge[:, : scenarios.network.links] > 0)
    charge, search = charge.copy(), scenarios.graph.search
    cost = scenarios.array(scenarios.costs(scenarios.tensor(flow)))
    for k in np.flatnonzero(solved & closed.any(-1)):
        wanted = scenarios.demand[k] > 0
        least = search(cost[k] + charge[k]).least[wanted]
        for link in np.flatnonzero(closed[k]):
            charge[k, link] = 0.0
            saving = least - search(cost[k] + charge[k]).least[wanted]
            if (saving > 2 * _TIE_MARGIN * abs(least)).any():
                charge[k, link] = (saving - _TIE_MARGIN * abs(least)).max()
    return charge


def _positive(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)
