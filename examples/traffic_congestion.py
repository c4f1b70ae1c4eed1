"""Congestion on a road network.

This finds the drivers' equilibrium, and draws each link by its flow and its congestion. With no
files it builds a town that a river cuts in two.

    python -m examples.traffic_congestion
    python -m examples.traffic_congestion --tntp X_net.tntp X_trips.tntp X_node.tntp
"""

import argparse
from pathlib import Path

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchvi import traffic


def town(side=12):
    """Two-way streets on a grid, with every fourth one wide. Only the wide ones have bridges."""
    places = torch.cartesian_prod(torch.arange(side), torch.arange(side)).double()
    tail, head = (torch.cdist(places, places) == 1).nonzero().T
    middle = (places[tail] + places[head]) / 2
    wide = (middle % 4 == 1).any(-1)
    built = wide | (middle[:, 0] != side / 2 + 0.5)
    network = traffic.Network(
        tail[built],
        head[built],
        demand=2.5 * torch.exp(-torch.cdist(places, places) / 6),
        free_flow_time=torch.where(wide, 0.7, 1.0)[built],
        capacity=torch.where(wide, 700.0, 200.0)[built],
    )
    return network, places


def draw(network, places, flow):
    """Each link lies to the right of its road's middle. Its width is its flow."""
    start, end = places[network.tail], places[network.head]
    along = end - start
    right = torch.nn.functional.normalize(torch.stack([along[:, 1], -along[:, 0]], -1), dim=-1)
    shift = 0.06 * along.norm(dim=-1).median() * right
    lines = LineCollection(
        torch.stack([start + shift, end + shift], 1).numpy(),
        array=(flow / network.capacity).numpy(),
        linewidths=(0.6 + 3 * flow / flow.max()).numpy(),
        cmap="plasma_r",
        clim=(0, 2),
    )
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.add_subplot(aspect="equal", title="Congestion at equilibrium")
    axes.add_collection(lines)
    axes.autoscale()
    axes.set_axis_off()
    figure.colorbar(lines, label="flow / capacity", extend="max")
    return figure


def main(argv=()):
    flags = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    flags.add_argument("--tntp", nargs=3, metavar=("NET", "TRIPS", "NODE"), help="files to read")
    if files := flags.parse_args(argv).tntp:
        network = traffic.read_tntp(*files[:2])
        places = traffic.read_nodes(files[2], network)
    else:
        network, places = town()

    result = traffic.equilibrium(network)
    crowded = (result.link_flow > network.capacity).sum()
    print(f"gap {result.gap:.1e} after {result.steps} steps")
    print(f"total travel time {result.link_flow @ result.link_cost:,.0f}")
    print(f"{crowded} of {network.links} links carry more than their capacity")

    picture = Path("outputs/traffic_congestion.png")
    picture.parent.mkdir(exist_ok=True)
    draw(network, places, result.link_flow).savefig(picture, dpi=130)
    print(f"wrote {picture}")


if __name__ == "__main__":
    main(None)
