"""A road network with its link costs and its trips."""

from typing import Any

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.part import Part
from torchvi._core.tensors import Array, Value, as_tensor, require, require_count

BPR_PARAMETERS = ("free_flow_time", "capacity", "b", "power")

# Beyond these, (v / capacity)^power may overflow, and 0 times that is NaN.
_LEAST_UNUSED_CAPACITY, _LARGEST_UNUSED_POWER = 1e-9, 16


class Network(Part):
    """A road network: directed links, their costs, and the trips between zones.

    A flow v on a link costs free_flow_time · (1 + b (v / capacity)^power) + fixed_cost.

    Nodes count from 0, and the zones are the first nodes. Links may be parallel, and may cost
    nothing. Each cost parameter is one number or `(*batch, links)`. Where a parameter has no
    effect, as `capacity` has none where `b` is 0, it may be any placeholder, such as 0, −1, inf
    or NaN, and its gradient is 0. If `capacity` or `power` is one, that in `b` has no meaning.

    Args:
        tail: the node at which each link starts, `(links,)`.
        head: the node at which it ends.
        demand: the trips from each zone (row) to each zone (column), `(*batch, zones, zones)`.
        free_flow_time: the travel time on an empty link. Infinity closes the link.
        capacity: the flow at which the travel time has grown by the fraction `b`. It is no limit.
        b: the factor of the Bureau of Public Roads' (BPR) formula.
        power: its exponent.
        fixed_cost: what else a link costs, in units of time. It may be negative.
        first_thru_node: no route passes through a node below this one.

    Examples:
        >>> Network([0, 0], [1, 1], [[0, 3], [0, 0]], free_flow_time=[1, 2], b=[1, 0.5], power=1)
        Network(links=2, zones=2)
    """

    tail: Tensor
    head: Tensor
    demand: Tensor
    free_flow_time: Tensor | float
    capacity: Tensor | float
    b: Tensor | float
    power: Tensor | float
    fixed_cost: Tensor | float
    node_numbers: tuple[int, ...] | None = None
    """Each node's number in the TNTP files, if `read_tntp` had to number them afresh."""

    def __init__(
        self,
        tail: Array,
        head: Array,
        demand: Array,
        *,
        free_flow_time: Value = 1.0,
        capacity: Value = 1.0,
        b: Value = 0.15,
        power: Value = 4.0,
        fixed_cost: Value = 0.0,
        first_thru_node: int = 0,
    ) -> None:
        super().__init__()
        self.register_buffer("tail", _as_nodes(tail, "tail"))
        self.register_buffer("head", _as_nodes(head, "head"))
        if len(self.head) != len(self.tail):
            raise ValueError(
                f"tail has {len(self.tail)} entries, but head has {len(self.head)}. "
                "Each needs one for every link."
            )
        require_count(first_thru_node, "first_thru_node", least=0)
        self.first_thru_node = int(first_thru_node)
        self.hold("demand", as_demand(demand), dims=2)
        for name, value in zip(BPR_PARAMETERS, (free_flow_time, capacity, b, power), strict=True):
            self.hold(name, value, dims=1)
        self.hold("fixed_cost", fixed_cost, dims=1)
        self._require_valid()

    def __setattr__(self, name: str, value: Any) -> None:
        """Let an assignment take the numbers, lists and arrays that the constructor does."""
        if name in self.__dict__.get("_dims", ()) and hasattr(self, name):
            if (tensor := as_tensor(value, name)) is not value:
                value = tensor.to(self.tail.device, torch.float64)
            if name in self.__dict__:  # A number gives way to a tensor that moves with the rest.
                delattr(self, name)
                return self.hold(name, value, self._dims[name])
        return super().__setattr__(name, value)

    @property
    def links(self) -> int:
        """How many links there are."""
        return len(self.tail)

    @property
    def zones(self) -> int:
        """How many zones there are."""
        return self.demand.shape[-1]

    def _require_valid(self) -> None:
        """Check the cost parameters, which training or an assignment may have changed."""
        for name in (*BPR_PARAMETERS, "fixed_cost"):
            per_link(self, getattr(self, name), name)
        batch_shape(self)
        parameters = bpr_parameters(self)
        for name, value in parameters.items():
            require(
                ~(value < 0),
                f"Network's {name} must be at least 0, but has a smaller entry. "
                "If it is learned, pass it through softplus or exp.",
            )
        require(
            parameters["capacity"] != 0,
            "Network's capacity must be positive, but is 0 on some link whose cost depends on it. "
            "For a constant cost, set b to 0. To close a link, pass equilibrium a limit of 0.",
        )

    def extra_repr(self) -> str:
        return f"links={self.links}, zones={self.zones}"


def per_link(network: Network, value: Value, name: str) -> Tensor:
    """`value` as `(*batch, links)`, in float64 and on the network's device."""
    tensor = as_tensor(value, name)
    if tensor.shape[-1:] not in ((), (1,), (network.links,)):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but the network has {network.links} links. "
            f"Pass one number, or one for each link: (*batch, {network.links})."
        )
    tensor = tensor.to(network.demand.device, torch.float64)
    return tensor.expand(*tensor.shape[:-1], network.links)


def closed_links(network: Network) -> Tensor:
    """Which links have an infinite free-flow time in every scenario, `(links,)`."""
    time = per_link(network, network.free_flow_time, "free_flow_time")
    return time.isposinf().reshape(-1, network.links).all(0)


def bpr_parameters(network: Network) -> dict[str, Tensor]:
    """The parameters of the travel time, with harmless values in place of placeholders.

    A usable value is kept even where it has no effect, since the gradient in b depends on it.
    """
    time, capacity, b, power = (per_link(network, getattr(network, k), k) for k in BPR_PARAMETERS)
    time = torch.where(closed_links(network), 0.0, time)
    b = torch.where((time == 0) & ~(b.isfinite() & (b >= 0)), 0.0, b)
    is_flat = (time == 0) | (b == 0)
    is_usable = (power >= 0) & (power <= _LARGEST_UNUSED_POWER)
    power = torch.where(is_flat & ~is_usable, 1.0, power)
    is_usable = capacity >= _LEAST_UNUSED_CAPACITY
    capacity = torch.where((is_flat | (power == 0)) & ~is_usable, torch.inf, capacity)
    return dict(zip(BPR_PARAMETERS, (time, capacity, b, power), strict=True))


def as_demand(value: Array, zones: int | None = None) -> Tensor:
    """Check a table of trips. NaN fails only its own scenario."""
    demand = as_tensor(value, "demand")
    if demand.ndim < 2 or demand.shape[-2:] != (zones or max(demand.shape[-1], 1),) * 2:
        raise ValueError(
            f"demand has shape {tuple(demand.shape)}, but must hold the trips from each zone to "
            f"each zone: (*batch, {zones or 'zones'}, {zones or 'zones'})."
        )
    require(
        ~(demand < 0),
        "demand must be at least 0, but has a smaller entry. "
        "If it is learned, pass it through softplus or exp.",
    )
    return demand


def _as_nodes(value: Array, name: str) -> Tensor:
    nodes = as_tensor(value, name)
    if nodes.ndim != 1 or not len(nodes) or nodes.is_floating_point() or nodes.long().min() < 0:
        raise ValueError(
            f"{name} must list a node for each link, as integers of at least 0, but got {nodes}."
        )
    return nodes.long()
