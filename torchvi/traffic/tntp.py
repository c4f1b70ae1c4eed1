"""The text files of Transportation Networks for Research. Their nodes count from 1."""

import math
import os
from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchvi._core.atomic import whole_file
from torchvi._core.text import UnreadableError
from torchvi.engine.solution import Status
from torchvi.traffic.graph import RoadGraph
from torchvi.traffic.network import Network
from torchvi.traffic.result import Equilibrium
from torchvi.traffic.scenarios import between_zones
from torchvi.traffic.tntp_parser import (
    FLOW_COLUMNS,
    LINK_COLUMNS,
    MAX_NODE_NUMBER,
    NODE_COLUMNS,
    PathLike,
    TntpFile,
    Token,
    Trips,
    read_table,
    read_trips,
    reading,
)

MAX_ZONES = 10_000
MAX_NODES = MAX_LINKS = 10_000_000


def read_tntp(
    net: PathLike,
    trips: PathLike,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> Network:
    r"""Read a network and its demand, in float64. Node k of the files becomes node k − 1.

    If the files' numbers have gaps, so that some exceed the count of nodes or zones, the nodes are
    numbered afresh, zones first. The network's `node_numbers` then lists the files' own.

    Args:
        net: the file of links.
        trips: the file of demand.
        toll_factor: the time that one unit of a link's toll is worth. By default it is the
            `<TOLL FACTOR>` of the file of links, or 0.
        distance_factor: the time that one unit of its length is worth. By default it is that
            file's `<DISTANCE FACTOR>`, or 0.

    Returns:
        The `Network`, whose `fixed_cost` is toll_factor · toll + distance_factor · length.

    Raises:
        ValueError: a file is faulty. The message has its name, the line and the cause.

    Examples:
        >>> import pathlib, tempfile
        >>> sizes = "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 1\n"
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     net, trips = pathlib.Path(folder, "net.tntp"), pathlib.Path(folder, "trips.tntp")
        ...     _ = net.write_text(sizes + "<END OF METADATA>\n1 2 100 1 5 0.15 4 0 0 1 ;")
        ...     _ = trips.write_text("<NUMBER OF ZONES> 2\n<END OF METADATA>\nOrigin 1\n2 : 30;")
        ...     read_tntp(net, trips)
        Network(links=1, zones=2)
    """
    with reading(net) as file:
        toll = _factor(file, "TOLL FACTOR", toll_factor)
        distance = _factor(file, "DISTANCE FACTOR", distance_factor)
        nodes = file.size("NUMBER OF NODES", MAX_NODES)
        zones = file.size("NUMBER OF ZONES", MAX_ZONES)
        file.required("NUMBER OF ZONES").integer("<NUMBER OF ZONES>", nodes, "<NUMBER OF NODES> is")
        links = _links(file)
        ends = _node_numbers(links, nodes)
        factors = {"toll": toll, "length": distance}
        time, capacity, b, power, fixed_cost = np.array([_costs(k, factors) for k in links]).T
        most = max(nodes, *ends) + 1
        first = file.metadata.get("FIRST THRU NODE", Token(0, "1"))
        first_thru = first.integer("<FIRST THRU NODE>", most, "the nodes allow at most", least=0)
    with reading(trips) as file:
        table = read_trips(file)
        _require_same_factor(file, "TOLL FACTOR", toll_factor, toll)
        _require_same_factor(file, "DISTANCE FACTOR", distance_factor, distance)
        zone_numbers = _zone_numbers(file, table, zones, has_gaps=max(ends) > nodes)
        is_renumbered = max(ends) > nodes or zone_numbers[-1] > len(zone_numbers)
        numbers = [*zone_numbers, *sorted(set(ends) - set(zone_numbers))]
        index = {number: k if is_renumbered else number - 1 for k, number in enumerate(numbers)}
        closed = _count_closed(numbers, first_thru) if is_renumbered else max(first_thru - 1, 0)
        demand = np.zeros((len(zone_numbers), len(zone_numbers)))
        for (origin, destination), amount in table.demand.items():
            demand[index[origin], index[destination]] = amount
        tail, head = np.array([index[number] for number in ends]).reshape(-1, 2).T
        network = Network(
            tail,
            head,
            demand,
            free_flow_time=time,
            capacity=capacity,
            b=b,
            power=power,
            fixed_cost=fixed_cost,
            first_thru_node=closed,
        )
        if is_renumbered:
            network.node_numbers = tuple(numbers)
        _require_routes(network, table, numbers)
    return network


def read_flows(path: PathLike, network: Network) -> Tensor:
    r"""Read a file of link flows.

    Rows may come in any order, but those of parallel links keep theirs.

    Args:
        path: a file with the columns from, to and volume.
        network: the network that the flows belong to.

    Returns:
        The flows in the network's order of links, `(links,)`, in float64.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "flow.tntp")
        ...     _ = path.write_text("From To Volume\n2 1 5\n1 2 30")
        ...     read_flows(path, Network([0, 1], [1, 0], [[0, 30], [5, 0]]))
        tensor([30.,  5.], dtype=torch.float64)
    """
    waiting: dict[tuple[int, int], deque[int]] = defaultdict(deque)
    for link, ends in enumerate(_ends(network)):
        waiting[ends].append(link)
    flow = np.zeros(network.links)
    with reading(path) as file:
        for row in read_table(file, FLOW_COLUMNS, needed=3):
            ends = _node(row["from"]), _node(row["to"])
            if not waiting[ends]:
                raise row["from"].error(
                    f"the network has no link {ends[0]} → {ends[1]}, or no more."
                )
            flow[waiting[ends].popleft()] = row["volume"].number("the volume", 0)
        if missing := [ends for ends, links in waiting.items() if links]:
            raise UnreadableError(f"it has no row for the link {missing[0][0]} → {missing[0][1]}.")
    return torch.from_numpy(flow)


def read_nodes(path: PathLike, network: Network) -> Tensor:
    r"""Read the coordinates of the nodes.

    Args:
        path: a file with the columns node, x and y.
        network: the network that the nodes belong to.

    Returns:
        The x and y of each node, `(nodes, 2)`. Nodes that no link touches may be NaN.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "node.tntp")
        ...     _ = path.write_text("Node X Y\n1 0 0\n2 3 4")
        ...     read_nodes(path, Network([0], [1], [[0, 30], [0, 0]])).tolist()
        [[0.0, 0.0], [3.0, 4.0]]
    """
    needed = {node for ends in _ends(network) for node in ends}
    places: dict[int, list[float]] = {}
    most = MAX_NODE_NUMBER if network.node_numbers else MAX_NODES
    with reading(path) as file:
        for row in read_table(file, NODE_COLUMNS, needed=3):
            if (node := row["node"].integer("a node", most)) in places:
                raise row["node"].error(f"node {node} is listed twice.")
            places[node] = [row["x"].number("x"), row["y"].number("y")]
        if missing := needed - places.keys():
            raise UnreadableError(f"it has no row for node {min(missing)}.")
    numbers = network.node_numbers or range(1, max(places) + 1)
    return torch.from_numpy(np.array([places.get(number, [np.nan] * 2) for number in numbers]))


def write_flows(path: PathLike, network: Network, result: Equilibrium) -> None:
    """Write the flows and costs of one scenario, with every digit, in the order of the links.

    Args:
        path: the file to write.
        network: the network that was solved.
        result: its equilibrium, for one scenario.

    Examples:
        >>> import pathlib, tempfile
        >>> from torchvi import traffic
        >>> roads = traffic.Network([0, 0], [1, 1], [[0, 3], [0, 0]], b=[2, 1], power=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "flow.tntp")
        ...     write_flows(path, roads, traffic.equilibrium(roads))
        ...     read_flows(path, roads).round()
        tensor([1., 2.], dtype=torch.float64)
    """
    if result.link_flow.shape != (network.links,):
        raise ValueError(
            f"result has flows of shape {tuple(result.link_flow.shape)}, but a file holds one "
            f"scenario on the network's {network.links} links. Solve that scenario alone."
        )
    if result.status > Status.MAX_STEPS:
        raise ValueError(
            f"result has the status {Status(int(result.status)).name}, so its flows are no "
            "equilibrium. Mend what the solve warned of, and solve again."
        )
    rows = zip(_ends(network), result.link_flow.tolist(), result.link_cost.tolist(), strict=True)
    lines = [f"{tail}\t{head}\t{flow!r}\t{cost!r}\n" for (tail, head), flow, cost in rows]
    with whole_file(os.path.expanduser(path)) as partial:
        partial.write_text("From\tTo\tVolume\tCost\n" + "".join(lines), "ascii")


def _ends(network: Network) -> list[tuple[int, int]]:
    """Each link's two nodes, by their numbers in the files."""
    numbers = network.node_numbers or range(1, MAX_NODE_NUMBER + 1)
    pairs = zip(network.tail.tolist(), network.head.tolist(), strict=True)
    return [(numbers[tail], numbers[head]) for tail, head in pairs]


def _node(token: Token) -> int:
    return token.integer("a node", MAX_NODE_NUMBER)


def _factor(file: TntpFile, name: str, given: float | None) -> float:
    """The argument, or else the file's line `name`, or else 0."""
    if given is not None:
        return given
    return file.metadata.get(name, Token(0, "0")).number(f"<{name}>")


def _require_same_factor(trips: TntpFile, name: str, given: float | None, used: float) -> None:
    if name in trips.metadata and (stated := _factor(trips, name, given)) != used:
        raise trips.metadata[name].error(
            f"<{name}> is {stated:g}, but the file of links has {used:g}, or no such line. "
            f"Pass {name.lower().replace(' ', '_')} to say which holds."
        )


def _links(file: TntpFile) -> list[dict[str, Token]]:
    claimed, links = file.size("NUMBER OF LINKS", MAX_LINKS), read_table(file, LINK_COLUMNS, 7)
    if len(links) != claimed:
        raise file.required("NUMBER OF LINKS").error(
            f"<NUMBER OF LINKS> is {claimed}, but the file has {len(links)}."
        )
    return links


def _node_numbers(links: list[dict[str, Token]], nodes: int) -> list[int]:
    """The tail and the head of each link in turn. Among them are at most `nodes` numbers."""
    tokens = [link[end] for link in links for end in ("init node", "term node")]
    numbers = [_node(token) for token in tokens]
    if len(set(numbers)) > nodes:
        for token in tokens:
            token.integer("a node", nodes, "<NUMBER OF NODES> is")
    return numbers


def _costs(link: dict[str, Token], factors: dict[str, float]) -> list[float]:
    """A link's free-flow time, capacity, B, power and fixed cost. Unused cells are not checked."""

    def read(name: str, is_used: bool, placeholder: float) -> float:
        try:
            return link[name].number(name, 0, infinite=name == "capacity")
        except UnreadableError:
            if is_used:
                raise
            return placeholder

    time = link["free flow time"].number("free flow time", 0, infinite=True)
    b = read("B", 0 < time < math.inf, 0.0)
    power = read("power", 0 < time < math.inf and b > 0, 0.0)
    varies = 0 < time < math.inf and b > 0 and power > 0
    if (capacity := read("capacity", varies, 0.0)) == 0 and varies:
        raise link["capacity"].error("capacity is 0, which only a link of constant cost may have.")
    fixed = 0.0
    for name, least in (("toll", -math.inf), ("length", 0)):
        if factors[name] and name in link:
            fixed += factors[name] * link[name].number(name, least)
    return [time, capacity or 1.0, b, power, fixed]


def _zone_numbers(file: TntpFile, trips: Trips, zones: int, has_gaps: bool) -> Sequence[int]:
    """The nodes that are zones: the first ones, unless the trips name as many others."""
    claimed, named = file.size("NUMBER OF ZONES", MAX_ZONES), sorted(trips.zones)
    if named[-1] > claimed and (len(named) == claimed or (has_gaps and len(named) < claimed)):
        return named
    if claimed != zones:
        raise file.required("NUMBER OF ZONES").error(
            f"<NUMBER OF ZONES> is {claimed}, but the network has {zones}."
        )
    for role, token in trips.zones.values():
        token.integer(role, zones, "<NUMBER OF ZONES> is")
    return range(1, zones + 1)


def _count_closed(numbers: list[int], first_thru: int) -> int:
    """How many nodes no route may pass through. They must come first."""
    closed = sum(number < first_thru for number in numbers)
    if (last := max(numbers[:closed], default=-1)) >= first_thru:
        raise UnreadableError(
            f"it has a zone {last}, which is not below the network's <FIRST THRU NODE>, though "
            "other nodes are. Give the zones the lowest numbers."
        )
    return closed


def _require_routes(network: Network, trips: Trips, numbers: Sequence[int]) -> None:
    graph = RoadGraph(
        network, between_zones(network.demand.numpy(force=True).ravel() > 0, network.zones)
    )
    if len(lost := graph.pairs[~graph.reachable()]):
        origin, destination = (numbers[zone] for zone in divmod(lost[0], network.zones))
        raise Token(trips.lines[origin, destination], "").error(
            f"no route leads from zone {origin} to zone {destination}. Links are one-way, "
            "and no route passes through a node below <FIRST THRU NODE>."
        )
