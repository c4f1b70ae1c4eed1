"""The text files of Transportation Networks for Research. Their nodes count from 1."""

import math
import os
import re
from collections import defaultdict, deque
from decimal import Decimal

import numpy as np
import torch
from torch import Tensor

from torchvi._core.atomic import whole_file
from torchvi._core.text import UnreadableError
from torchvi.engine.solution import Status
from torchvi.traffic.graph import Floats, Graph, Indices
from torchvi.traffic.network import Network
from torchvi.traffic.result import Equilibrium
from torchvi.traffic.scenarios import between_zones
from torchvi.traffic.tntp_parser import Cell, PathLike, Sheet, reading

MAX_ZONES = 10_000
MAX_NODES = MAX_LINKS = 10_000_000

_LINK = ("init node", "term node", "capacity", "length", "free flow time", "B", "power")
_TOLL_COLUMN = 8
_ORIGIN = re.compile(r"origin\s*(\S*)(.*)", re.I)
_TRIP = re.compile(r"[\s;]*+([^\s:;]++)\s*+:\s*+([^\s:;]++)")
# Entries may have been rounded after they were added up.
_TOTAL_RTOL = 1e-5


def read_tntp(
    net: PathLike, trips: PathLike, toll_factor: float = 0, distance_factor: float = 0
) -> Network:
    """Read a network and its demand, in float64. Node k of the files becomes node k − 1.

    Args:
        net: the file of links.
        trips: the file of demand.
        toll_factor: the time that one unit of a link's toll is worth.
        distance_factor: the time that one unit of its length is worth.
    """
    with reading(net) as sheet:
        nodes = _claimed(sheet, "NUMBER OF NODES", MAX_NODES)
        zones = _claimed(sheet, "NUMBER OF ZONES", MAX_ZONES)
        sheet.required("NUMBER OF ZONES").whole("<NUMBER OF ZONES>", nodes, "<NUMBER OF NODES> is")
        first = sheet.metadata.get("FIRST THRU NODE", Cell(0, "1"))
        first_thru = first.whole("<FIRST THRU NODE>", nodes + 1, "the nodes allow at most", least=0)
        (tail, head), (capacity, length, time, b, power, toll) = _links(sheet, nodes)
    with reading(trips) as sheet:
        demand, lines = _demand(sheet, zones)
        network = Network(
            tail,
            head,
            demand,
            free_flow_time=time,
            capacity=capacity,
            b=b,
            power=power,
            fixed_cost=toll_factor * toll + distance_factor * length,
            first_thru_node=max(first_thru - 1, 0),
        )
        _require_routes(network, demand, lines)
    return network


def read_flows(path: PathLike, network: Network) -> Tensor:
    """Read a file of link flows, `(links,)`, into the network's order of links.

    Rows may come in any order, but those of parallel links keep theirs.
    """
    waiting: dict[tuple[int, int], deque[int]] = defaultdict(deque)
    for link, ends in enumerate(_ends(network)):
        waiting[ends].append(link)
    flow = np.zeros(network.links)
    with reading(path) as sheet:
        for row in sheet.table(("from", "to", "volume")):
            ends = (
                _node(row[0], MAX_NODES, "the limit is"),
                _node(row[1], MAX_NODES, "the limit is"),
            )
            if not waiting[ends]:
                raise row[0].fault(f"the network has no link {ends[0]} → {ends[1]}, or no more.")
            flow[waiting[ends].popleft()] = row[2].number("the volume", 0)
        if missing := [ends for ends, links in waiting.items() if links]:
            raise UnreadableError(f"it has no row for the link {missing[0][0]} → {missing[0][1]}.")
    return torch.from_numpy(flow)


def read_nodes(path: PathLike, network: Network) -> Tensor:
    """Read the x and y of each node, `(nodes, 2)`. Nodes that no link touches may be NaN."""
    needed = {node for ends in _ends(network) for node in ends}
    places: dict[int, list[float]] = {}
    with reading(path) as sheet:
        for row in sheet.table(("node", "x", "y")):
            if (node := _node(row[0], MAX_NODES, "the limit is")) in places:
                raise row[0].fault(f"node {node} is listed twice.")
            places[node] = [row[1].number("x"), row[2].number("y")]
        if missing := needed - places.keys():
            raise UnreadableError(f"it has no row for node {min(missing)}.")
    positions = np.full((max(places), 2), np.nan)
    positions[np.array(list(places)) - 1] = list(places.values())
    return torch.from_numpy(positions)


def write_flows(path: PathLike, network: Network, result: Equilibrium) -> None:
    """Write the flows and costs of one scenario, with every digit, in the order of the links."""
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
    return list(zip((network.tail + 1).tolist(), (network.head + 1).tolist(), strict=True))


def _claimed(sheet: Sheet, name: str, most: int) -> int:
    return sheet.required(name).whole(f"<{name}>", most, "the limit is")


def _node(cell: Cell, nodes: int, why: str = "<NUMBER OF NODES> is") -> int:
    return cell.whole("a node", nodes, why)


def _links(sheet: Sheet, nodes: int) -> tuple[Indices, Floats]:
    """The links' two ends, and their capacity, length, free-flow time, B, power and toll."""
    claimed, rows = _claimed(sheet, "NUMBER OF LINKS", MAX_LINKS), sheet.table(_LINK)
    ends, values = [], []
    for row in rows:
        ends.append([_node(cell, nodes) - 1 for cell in row[:2]])
        capacity, length, time, b, power = (
            row[k].number(_LINK[k], 0) for k in range(2, len(_LINK))
        )
        if capacity == 0 and time * b * power > 0:
            raise row[0].fault("capacity is 0, which only a link of constant cost may have.")
        toll = row[_TOLL_COLUMN].number("toll") if len(row) > _TOLL_COLUMN else 0.0
        values.append([capacity or 1.0, length, time, b, power, toll])
    if len(rows) != claimed:
        raise sheet.required("NUMBER OF LINKS").fault(
            f"<NUMBER OF LINKS> is {claimed}, but the file has {len(rows)}."
        )
    return np.array(ends).T, np.array(values).T


def _demand(sheet: Sheet, zones: int) -> tuple[Floats, dict[int, int]]:
    """The table of trips, and the line on which each pair stands."""
    if (claimed := _claimed(sheet, "NUMBER OF ZONES", MAX_ZONES)) != zones:
        raise sheet.required("NUMBER OF ZONES").fault(
            f"<NUMBER OF ZONES> is {claimed}, but the network has {zones}."
        )
    demand, origin, why = np.zeros(zones * zones), None, "<NUMBER OF ZONES> is"
    lines: dict[int, int] = {}
    for row in sheet.rows:
        if match := _ORIGIN.match(row.text):
            origin = Cell(row.line, match[1].rstrip(":;")).whole("the origin", zones, why)
            row = Cell(row.line, match[2])
        for destination, trips in _entries(row):
            if origin is None:
                raise row.fault("trips come before the first line 'Origin'.")
            pair = (origin - 1) * zones + destination.whole("a destination", zones, why) - 1
            if pair in lines:
                raise row.fault(
                    f"the trips from {origin} to {destination.text} were given on line "
                    f"{lines[pair]} already."
                )
            demand[pair], lines[pair] = trips.number("a demand", 0), row.line
    if origin is None:
        raise UnreadableError("it has no line 'Origin'. Check that this is the file of trips.")
    if "TOTAL OD FLOW" in sheet.metadata:
        _require_total(sheet.metadata["TOTAL OD FLOW"], sum(demand[list(lines)].tolist()))
    return demand.reshape(zones, zones), lines


def _entries(row: Cell) -> list[tuple[Cell, Cell]]:
    """Each "destination : trips" of a line."""
    entries, end = [], 0
    while match := _TRIP.match(row.text, end):
        entries.append((Cell(row.line, match[1]), Cell(row.line, match[2])))
        end = match.end()
    if rest := row.text[end:].replace(";", " ").strip():
        raise row.fault(f"{rest[:40]!r} is neither 'Origin zone' nor 'zone : trips;'.")
    return entries


def _require_total(cell: Cell, total: float) -> None:
    claimed = cell.number("<TOTAL OD FLOW>", 0)
    last_digit = 10.0 ** min(int(Decimal(cell.text).as_tuple().exponent), 0)
    if not math.isclose(claimed, total, rel_tol=_TOTAL_RTOL, abs_tol=last_digit / 2):
        raise cell.fault(
            f"<TOTAL OD FLOW> is {cell.text}, but the trips add up to {total:.10g}. "
            "If the file is whole, correct that line or remove it."
        )


def _require_routes(network: Network, demand: Floats, lines: dict[int, int]) -> None:
    graph = Graph(network, between_zones(demand.ravel() > 0, network.zones))
    if len(lost := graph.pairs[~graph.reachable()]):
        origin, destination = divmod(lost[0], network.zones)
        raise Cell(lines[lost[0]], "").fault(
            f"no route leads from zone {origin + 1} to zone {destination + 1}. Links are one-way, "
            "and no route passes through a node below <FIRST THRU NODE>."
        )
