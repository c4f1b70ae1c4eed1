"""Traffic assignment: public networks against AequilibraE, and a large generated network."""

import logging
import os
import warnings
from functools import partial

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array

from benchmarks.harness import data_folder, parser, peak_megabytes, report, timed
from torchvi import traffic

GAP = 1e-6
NETWORKS = {"SiouxFalls": "Sioux Falls", "Anaheim": "Anaheim", "Winnipeg": "Winnipeg"}
# The peer's fastest mode differs from one network to the next, so each is timed.
PEER_MODES = [
    {"bfw_conjugacy": conjugacy, "cores": cores}
    for conjugacy in ("approximate", "exact")
    for cores in sorted({1, os.cpu_count() or 1})
]


def true_gap(network, flow):
    """The relative gap of some link flows, by neither package's code. No links are parallel."""
    n = {name: tensor.numpy(force=True) for name, tensor in network.named_buffers()}
    cost = n["free_flow_time"] * (1 + n["b"] * (flow / n["capacity"]) ** n["power"])
    nodes, least = max(n["tail"].max(), n["head"].max()) + 1, 0.0
    for origin, trips in enumerate(n["demand"]):
        usable = (n["tail"] >= network.first_thru_node) | (n["tail"] == origin)
        graph = csr_array((cost[usable], (n["tail"][usable], n["head"][usable])), (nodes, nodes))
        distance = csgraph.dijkstra(graph, indices=origin)[: len(trips)]
        least += trips[trips > 0] @ distance[trips > 0]
    return 1 - least / (flow @ cost)


def with_torchvi(network, gap=GAP):
    return traffic.equilibrium(network, gap=gap).link_flow.numpy(force=True)


def with_aequilibrae(network, **mode):
    """Link flows by bi-conjugate Frank-Wolfe. `mode` goes to the assignment's `execute`."""
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.routing import Network
    from aequilibrae.traffic import TrafficAssignment, TrafficClass, vdf

    n = {name: tensor.numpy(force=True) for name, tensor in network.named_buffers()}
    ids, zones = np.arange(1, network.links + 1), np.arange(1, network.zones + 1)
    links = pd.DataFrame(
        {"link_id": ids, "a_node": n["tail"] + 1, "b_node": n["head"] + 1, "direction": 1}
        | {name: n[name] for name in ("free_flow_time", "capacity", "b")}
        | {"power": n["power"].clip(min=1)}  # It takes none below 1. Here those links have b = 0.
    )
    trips = AequilibraeMatrix(zones)
    trips["trips"] = n["demand"]
    blocked = {"block_centroid_flows": network.first_thru_node > 0}
    cars = TrafficClass(mode="c", cost="free_flow_time", demand=trips, graph_options=blocked)
    assignment = TrafficAssignment(
        network=Network(links, centroids=zones),
        classes=[cars],
        time_field="free_flow_time",
        capacity_field="capacity",
        vdf=vdf.bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )
    results = assignment.execute(max_iterations=100_000, rgap=GAP, **mode)
    return results["PCE_tot"].reindex(ids, fill_value=0).to_numpy()


def city(side=28, zones=301):
    """A grid of two-way streets, with zones at random crossings and trips between all of them."""
    rng = np.random.default_rng(0)
    grid = rng.permutation(side * side).reshape(side, side)
    one = np.concatenate([grid[:-1].ravel(), grid[:, :-1].ravel()])
    other = np.concatenate([grid[1:].ravel(), grid[:, 1:].ravel()])
    links = 2 * len(one)
    return traffic.Network(
        np.concatenate([one, other]),
        np.concatenate([other, one]),
        rng.uniform(0.5, 3.5, (zones, zones)) * (1 - np.eye(zones)),
        free_flow_time=rng.uniform(1, 3, links),
        capacity=rng.uniform(800, 2400, links),
        b=np.full(links, 0.15),
        power=np.full(links, 4.0),
    )


def large(device):
    network = city().to(device)
    seconds, flow = timed(lambda: with_torchvi(network), repeats=1)
    load = flow / network.capacity.numpy(force=True)
    header = ["Links", "Pairs", "Links over capacity", "Time", "Gap", "Peak memory"]
    sizes = f"{network.links:,}", f"{int((network.demand > 0).sum()):,}", f"{(load > 1).mean():.0%}"
    costs = f"{seconds:.1f} s", f"{true_gap(network, flow):.1e}", f"{peak_megabytes():,.0f} MB"
    return header, [[*sizes, *costs]]


def public(device):
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="aequilibrae")
    import aequilibrae.traffic  # noqa: F401  Importing is no part of the time.

    rows = []
    for name, title in NETWORKS.items():
        files = (data_folder() / "tntp" / name / f"{name}_{k}.tntp" for k in ("net", "trips"))
        network = traffic.read_tntp(*files).to(device)
        ours, flow = timed(partial(with_torchvi, network))
        runs = [timed(partial(with_aequilibrae, network, **mode)) for mode in PEER_MODES]
        theirs, their_flow = min(runs, key=lambda run: run[0])
        exact, _ = timed(partial(with_torchvi, network, 1e-10))
        rows.append(
            [
                title,
                f"{ours:.3f} s ({true_gap(network, flow):.1e})",
                f"{theirs:.2f} s ({true_gap(network, their_flow):.1e})",
                f"{theirs / ours:.1f}×",
                f"{exact:.2f} s",
            ]
        )
    return ["Network", "torchvi (gap)", "AequilibraE (gap)", "Ratio", "torchvi to 1e-10"], rows


def main():
    parts = {"large": large, "public": public}  # The large one first, for its peak memory.
    flags = parser(__doc__)
    flags.add_argument("--only", choices=parts, help="run one of the two tables")
    args = flags.parse_args()
    for name, measure in parts.items():
        if args.only in (None, name):
            report(f"traffic-{name}", *measure(torch.device(args.device)), args.write)


if __name__ == "__main__":
    main()
