"""Gradients of link flows and charges, from the optimality condition.

Route flows are not unique, so the condition is written in link flows. A change of demand is put
on any shortest route. Beyond that, link flows can only move along cycles Z: differences between
routes that tie for shortest, whether or not the solver happened to use them. So

    v = v* + R (demand − demand*) + Z u,    Zᵀ(cost(v) + charge) = 0,

and v = limit wherever there is a charge. Cycles may depend on each other. That makes the system
in u singular, but leaves it solvable, and every solution gives the same v.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import block_diag, csr_array, vstack
from torch import Tensor

from torchvi._core.implicit import attach
from torchvi._core.vectors import join, positive_or
from torchvi.engine.solution import Status
from torchvi.operators.sparse import Sparse
from torchvi.traffic.costs import Costs, slopes
from torchvi.traffic.generation import Assignment
from torchvi.traffic.graph import Floats, Graph, Rows
from torchvi.traffic.routes import fingerprints
from torchvi.traffic.scenarios import Scenarios, between_zones

# Routes tie if their costs differ by ten gaps, but within these shares.
_TIES = 1e-12, 1e-5


def linked(
    scenarios: Scenarios,
    costs: Costs,
    limits: Tensor,
    found: Assignment,
    failed: Tensor,
    report: Callable[[str], None],
) -> tuple[Tensor, Tensor]:
    """The flows and charges that were `found`, differentiable in what `costs` and `limits` read.

    The `failed` scenarios, which must be blank in `costs`, get zeros.
    """
    flow, charge = (
        scenarios.tensor(a).masked_fill(failed.unsqueeze(-1), 0.0)
        for a in (found.routes.link_flow(), found.charge)
    )
    binds, graph = charge > 0, scenarios.graph
    if costs.demand.requires_grad:  # A pair with no demand has a derivative too.
        graph = Graph(scenarios.network, between_zones(np.ones(graph.zones**2, bool), graph.zones))
    with torch.no_grad():
        slope = slopes(costs, flow, costs.nudge(flow))
        cost, resists = scenarios.array(costs(flow) + charge), scenarios.array(slope + binds)
        routes, cycles = _directions(scenarios, graph, found, cost, resists)
        # Units in which the system's diagonal, and that of its Schur complement, are near 1.
        crosses = cycles.with_values(cycles.values.abs())
        steepness = _apply(crosses.rmatvec, slope)
        cycle_unit = positive_or(steepness, positive_or(slope.amax(-1, keepdim=True), 1.0)).rsqrt()
        charge_unit = binds * positive_or(_apply(crosses.matvec, cycle_unit**2), 1.0).rsqrt()

    change = (costs.demand - costs.demand.detach()).expand(*scenarios.batch, -1)
    shifted = flow + _apply(routes.matvec, change)
    limit = torch.where(binds, torch.nn.functional.pad(limits, (0, costs.size - costs.links)), 0.0)
    sizes = [cycle_unit.shape[-1], costs.size]

    def decode(u: Tensor) -> tuple[Tensor, Tensor]:
        along, extra = u.split(sizes, -1)
        return shifted + _apply(cycles.matvec, cycle_unit * along), charge + charge_unit * extra

    def condition(u: Tensor) -> Tensor:
        flow, charge = decode(u)
        imbalance = _apply(cycles.rmatvec, costs(flow) + charge)
        return join([cycle_unit * imbalance, charge_unit * (limit - flow)])

    root = flow.new_zeros(*scenarios.batch, sum(sizes))
    return decode(attach(condition, root, rtol=1e-9, report=report))


def _directions(
    scenarios: Scenarios, graph: Graph, found: Assignment, cost: Floats, resists: Floats
) -> tuple[Sparse, Sparse]:
    """R and Z, each with one diagonal block for a scenario."""
    shape = graph.zones**2, cost.shape[-1]
    routes = [csr_array(shape) for _ in cost]
    cycles = [csr_array((0, shape[1])) for _ in cost]
    for k in np.flatnonzero(found.status <= Status.MAX_STEPS):
        shortest = graph.search(cost[k])
        index = np.flatnonzero(np.isfinite(shortest.least))
        best = shortest.routes(index).tocoo()
        routes[k] = csr_array((best.data, (graph.pairs[index[best.row]], best.col)), shape)

        used = found.routes.where(found.routes.flow[k] > 0)
        travelling = used.pair[used.matrix[:, : graph.links].sum(1) > 0]
        rtol = float(np.clip(10 * found.gap[k], *_TIES))
        ties = shortest.ties(np.searchsorted(graph.pairs, travelling), rtol)
        cycles[k] = _distinct(vstack([used.matrix - routes[k][used.pair], ties], "csr"), resists[k])
    most = max(1, *(block.shape[0] for block in cycles))
    for block in cycles:
        block.resize((most, shape[1]))
    return scenarios.operator(block_diag(routes)), scenarios.operator(block_diag(cycles))


def _distinct(cycles: Rows, resists: Floats) -> Rows:
    """Each cycle once. Flow round one on which no link `resists` is arbitrary, and stays put."""
    cycles = cycles[np.flatnonzero(abs(cycles) @ resists)]
    return cycles[np.unique(abs(fingerprints(cycles)), return_index=True)[1]]


def _apply(product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A block-diagonal product, with one block for each scenario of `x`."""
    return product(x.flatten()).reshape(*x.shape[:-1], -1)
