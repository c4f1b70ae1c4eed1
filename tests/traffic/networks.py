"""Networks for the tests, and checks that use none of the package's own code."""

import numpy as np
import torch

from torchvi import traffic

PUBLIC = {
    "Braess": "Braess-Example/Braess",
    "SiouxFalls": "SiouxFalls/SiouxFalls",
    "Anaheim": "Anaheim/Anaheim",
    "Winnipeg": "Winnipeg/Winnipeg",
    "Berlin": "Berlin-Friedrichshain/friedrichshain-center",
}


def public_file(data, name, kind):
    return data / "tntp" / f"{PUBLIC[name]}_{kind}.tntp"


def public(data, name):
    return traffic.read_tntp(public_file(data, name, "net"), public_file(data, name, "trips"))


def two_roads(trips=3.0):
    """Parallel links that cost 1 + v and 2 + v."""
    demand = [[0, trips], [0, 0]]
    return traffic.Network([0, 0], [1, 1], demand, free_flow_time=[1, 2], b=[1, 0.5], power=1)


def grid(side=3, **changes):
    """Congested two-way streets of unequal lengths, with trips between all crossings."""
    generator = torch.Generator().manual_seed(1)
    places = torch.cartesian_prod(torch.arange(side), torch.arange(side)).double()
    tail, head = (torch.cdist(places, places) == 1).nonzero().T

    def draw(*shape):
        return 1 + torch.rand(shape, generator=generator, dtype=torch.float64)

    arguments = {
        "demand": draw(side**2, side**2),
        "free_flow_time": draw(len(tail)),
        "capacity": side * draw(len(tail)) + 2,
    }
    return traffic.Network(tail, head, **arguments | changes)


def bpr(network, flow):
    return network.free_flow_time * (1 + network.b * (flow / network.capacity) ** network.power)


def beckmann(network, flow):
    """The sum of the integrals of the link costs."""
    mean = network.free_flow_time + (bpr(network, flow) - network.free_flow_time) / (
        network.power + 1
    )
    return float(flow @ (mean + network.fixed_cost))


def distances(network, cost):
    """The cost of the shortest route between each two zones, by Bellman and Ford."""
    tail, head, cost = network.tail.numpy(), network.head.numpy(), cost.detach().numpy()
    nodes, rows = max(tail.max(), head.max()) + 1, []
    for origin in range(network.zones):
        usable = (tail >= network.first_thru_node) | (tail == origin)
        distance, before = np.where(np.arange(nodes) == origin, 0.0, np.inf), None
        while not np.array_equal(distance, before):
            before = distance.copy()
            np.minimum.at(distance, head[usable], before[tail[usable]] + cost[usable])
        rows.append(distance[: network.zones])
    return torch.from_numpy(np.stack(rows))


def true_gap(network, flow, cost, trips=None):
    """The relative gap of link flows, which must carry the trips."""
    trips = network.demand if trips is None else trips
    surplus = torch.zeros(int(max(network.tail.max(), network.head.max())) + 1).double()
    surplus.index_add_(0, network.head, flow).index_add_(0, network.tail, -flow)
    surplus[: network.zones] -= trips.sum(0) - trips.sum(1)
    assert surplus.abs().max() <= 1e-12 * trips.sum()
    assert flow.min() >= 0
    return float(1 - (trips * distances(network, cost))[trips > 0].sum() / (flow @ cost))
