"""What each link costs at given flows."""

from collections.abc import Callable
from typing import Self, TypeAlias

import torch
from torch import Tensor

from torchvi._core.function import Function
from torchvi._core.part import Part, shallow_copy
from torchvi._core.vectors import divide, dot, join, probe_vector
from torchvi.traffic.network import Network, bpr_parameters, per_link

Curve: TypeAlias = Callable[[Tensor], Tensor]

# Added to a flow of 0, where a power below 1 has no finite slope.
_FLOW_OFFSET = 1e-100
# The trips that an inverse demand sees for a pair without demand. It may be infinite at 0, and
# masking that afterwards would leave NaN in the gradient.
_DUMMY_TRIPS = 1e-30


class UserCurve(Function):
    """The user's `cost` or `inverse_demand`, in float64, with `dims` dimensions a scenario."""

    def __init__(self, curve: Curve, name: str, dims: int) -> None:
        super().__init__(curve, name)
        self.dims = dims

    def forward(self, x: Tensor) -> Tensor:
        try:
            return super().forward(x)
        except RuntimeError as error:
            if not all(dtype in str(error).lower() for dtype in ("float", "double")):
                raise
            raise TypeError(
                f"{self.name} is called with float64, but works in another dtype. "
                "Call .double() on its module or tensors."
            ) from error

    def _with_masked_samples(self, bad: Tensor) -> Self:
        return super()._with_masked_samples(bad[(..., *(None,) * (self.dims - 1))])


class BPR(Part):
    """The network's own travel times."""

    free_flow_time: Tensor
    per_capacity: Tensor
    b: Tensor
    power: Tensor

    def __init__(self, network: Network) -> None:
        super().__init__()
        parameters = bpr_parameters(network)
        self.hold("per_capacity", 1 / parameters.pop("capacity"), dims=1)
        for name, value in parameters.items():
            self.hold(name, value, dims=1)

    def forward(self, flow: Tensor) -> Tensor:
        load = flow * self.per_capacity + _FLOW_OFFSET
        return self.free_flow_time * (1 + self.b * load**self.power)


class Costs(Part):
    """The costs that drivers see: on the links, and then on the excess-demand links if any.

    Args:
        network: gives the fixed costs, and the travel times unless `cost` does.
        demand: the table of trips, flattened.
        tolls: added to the links' costs.
        cost: the user's travel times.
        inverse_demand: the user's cost at which each pair makes a given number of trips.
    """

    fixed_cost: Tensor
    tolls: Tensor
    demand: Tensor

    def __init__(
        self,
        network: Network,
        demand: Tensor,
        tolls: Tensor,
        cost: Curve | None,
        inverse_demand: Curve | None,
    ) -> None:
        super().__init__()
        self.links, self.zones = network.links, network.zones
        self.time = BPR(network) if cost is None else UserCurve(cost, "cost", dims=1)
        self.inverse_demand = (
            None if inverse_demand is None else UserCurve(inverse_demand, "inverse_demand", dims=2)
        )
        self.size = self.links + (0 if self.inverse_demand is None else self.zones**2)
        self.hold("demand", demand, dims=1)
        self.hold("fixed_cost", per_link(network, network.fixed_cost, "fixed_cost"), dims=1)
        self.hold("tolls", tolls, dims=1)

    def forward(self, flow: Tensor) -> Tensor:
        if self.inverse_demand is None:
            return self.untolled(flow) + self.tolls
        excess = self.inverse_demand_at(self.trips(flow))
        return join([self.untolled(flow[..., : self.links]) + self.tolls, excess])

    def inverse_demand_at(self, trips: Tensor) -> Tensor:
        """The cost at which each pair makes so many trips, or 0 if it has no demand."""
        assert self.inverse_demand is not None
        wanted = self.demand > 0
        table = torch.where(wanted, trips, _DUMMY_TRIPS).unflatten(-1, (self.zones, self.zones))
        return torch.where(wanted, self.inverse_demand(table).flatten(-2), 0.0)

    def untolled(self, link_flow: Tensor) -> Tensor:
        """The links' own costs. Rounding and momentum can leave a flow below 0."""
        return self.time(_non_negative(link_flow)) + self.fixed_cost

    def total(self, flow: Tensor) -> Tensor:
        """The denominator of the gap, `(*batch, 1)`: Σ flow · (|time| + |fixed cost|)."""
        on_links = flow[..., : self.links]
        return dot(on_links, self.time(on_links).abs() + self.fixed_cost.abs())

    def trips(self, flow: Tensor) -> Tensor:
        """The trips that are made, flattened as the demand is."""
        excess = (
            torch.zeros_like(flow[..., :1])
            if self.inverse_demand is None
            else flow[..., self.links :]
        )
        return _non_negative(self.demand - excess)

    def capped(self, bound: Tensor) -> Self:
        """These costs, with no demand above `bound`."""
        twin = shallow_copy(self)
        twin._buffers = {**self._buffers, "demand": self.demand.clamp(max=bound)}
        return twin

    def secant_step(self, flow: Tensor) -> Tensor:
        """A small increase of every flow, over which secants measure slopes."""
        on_links = flow[..., : self.links]
        rise = 1e-2 * on_links + 1e-3 * on_links.mean(-1, keepdim=True)
        return rise if self.inverse_demand is None else join([rise, 1e-2 * self.trips(flow)])

    def symmetric(self, flow: Tensor) -> bool:
        """Whether the costs' Jacobian is symmetric near `flow`, as that of a gradient is."""
        if self._sources() is not None:  # No function of the user's is involved.
            return True
        rise = self.secant_step(flow)
        probe = rise * probe_vector(self.size, flow)
        vjp = torch.func.vjp(self, flow + rise)[1]
        one, other = vjp(rise)[0] * probe, vjp(probe)[0] * rise
        return not ((one - other).nansum(-1).abs() > 1e-9 * one.abs().nansum(-1)).any()


def slopes(costs: Curve, flow: Tensor, rise: Tensor) -> Tensor:
    """How steep each link's cost is. Unlike a derivative, a secant is not 0 on an empty link."""
    return divide(costs(flow + rise) - costs(flow), rise).abs()


def _non_negative(flow: Tensor) -> Tensor:
    """max(flow, 0), with slope 1 at zero. From torch 2.14, `clamp` has slope 0 there."""
    return flow.masked_fill(flow < 0, 0.0)
