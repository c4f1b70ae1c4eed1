"""Gradients of link flows and charges, from the optimality condition.

Route flows are not unique, so the condition is written in link flows. A change of demand is put
on any shortest route. Beyond that, link flows can only move along cycles Z: differences between
routes that tie for shortest, whether or not the solver happened to use them. So

    v = v* + R (demand − demand*) + Z u,    Zᵀ(cost(v) + charge) = 0,

and v = limit wherever there is a charge or the link is closed. Cycles may depend on each other.
That makes the system in u singular, but leaves it solvable, and every solution gives the same v.
Where even v or the charges are not unique, as on tied routes of constant cost or under limits that
imply one another, the gradient is that of the smallest change. In the costs of links on a cycle of
constant cost no derivative exists, since any change makes the flow round it jump.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import block_diag, csr_array, vstack
from torch import Tensor

from torchvi._core.errors import name_samples
from torchvi._core.implicit import attach
from torchvi._core.linalg.krylov import conjugate_gradient
from torchvi._core.vectors import divide, dot, join, norm, positive_or
from torchvi.engine.failure import report
from torchvi.engine.solution import Status
from torchvi.operators.sparse import Sparse
from torchvi.traffic.costs import Costs, slopes
from torchvi.traffic.generation import Assignment
from torchvi.traffic.graph import Floats, RoadGraph, Rows, ShortestPaths
from torchvi.traffic.routes import row_hashes
from torchvi.traffic.scenarios import Scenarios, between_zones

# Routes tie if their costs differ by ten gaps, but within these fractions of the costs with tolls.
_TIES = 1e-12, 1e-5
# Secants this much shorter than the solver's are 0 where the derivative is, as on an empty link.
_SECANT_FRACTION = 1e-4
_RTOL = 1e-8
_MAX_STEPS = 10_000


def with_implicit_gradient(
    scenarios: Scenarios, costs: Costs, limits: Tensor, found: Assignment, on_failure: str
) -> tuple[Tensor, Tensor]:
    """The flows and charges that were `found`, differentiable in what `costs` and `limits` read.

    Scenarios without a solution, which must be masked in `costs`, get zeros.
    """
    failed = (found.status > Status.MAX_STEPS)[:, None]
    flow = scenarios.tensor(np.where(failed, 0.0, found.routes.link_flow()))
    charge = scenarios.tensor(np.where(failed, 0.0, found.charge))
    limit = torch.nn.functional.pad(limits, (0, costs.size - costs.links), value=torch.inf)
    binds, graph = (charge > 0) | (limit == 0), scenarios.graph
    if costs.demand.requires_grad:  # A pair with no demand has a derivative too.
        graph = RoadGraph(
            scenarios.network, between_zones(np.ones(graph.zones**2, bool), graph.zones)
        )
    with torch.no_grad():
        slope = slopes(costs, flow, _SECANT_FRACTION * costs.secant_step(flow))
        seen = costs(flow) + charge
        paid = dot(flow[..., : costs.links], seen[..., : costs.links].abs())
        cost, curvature, own = map(
            scenarios.array, (seen, slope + binds, divide(costs.total(flow), paid))
        )
        rtol = np.clip(10 * found.gap * own[:, 0], *_TIES)
        routes, cycles = _directions(scenarios, graph, found, cost, curvature, rtol)
        space = _ReducedSpace(cycles, slope, binds)

    change = (costs.demand - costs.demand.detach()).expand(*scenarios.batch, -1)
    flow = flow + _apply(routes.matvec, change)
    limit = torch.where(binds, limit, 0.0)

    def decode(u: Tensor) -> tuple[Tensor, Tensor]:
        along, extra = u.split(space.sizes, -1)
        return flow + space.to_links(along), charge + space.charge_unit * extra

    def condition(u: Tensor) -> Tensor:
        flow, charge = decode(u)
        return join([space.to_cycles(costs(flow) + charge), space.charge_unit * (limit - flow)])

    def report_inexact(message: str) -> None:
        finding = message.partition(". ")[0]  # The advice after it is not for traffic.
        report(on_failure, f"{finding}. Some costs may be nearly flat; try a smaller gap.")

    zeros = flow.new_zeros(*scenarios.batch, sum(space.sizes))
    root = attach(condition, zeros, rtol=_RTOL, report=report_inexact)
    if root.requires_grad and space.is_singular:
        root.register_hook(
            lambda grad: grad if grad is None else space.project_onto_range(grad, report_inexact)
        )
    return decode(root)


class _ReducedSpace:
    """Flows round cycles, then charges: the unknowns, in units that put the slopes near 1."""

    def __init__(self, cycles: Sparse, slope: Tensor, binds: Tensor) -> None:
        incidence = cycles.with_values(cycles.values.abs())
        steepest = positive_or(slope.amax(-1, keepdim=True), 1.0)
        self.cycles = cycles
        self.cycle_unit = positive_or(_apply(incidence.rmatvec, slope), steepest).rsqrt()
        flow_per_charge = _apply(incidence.matvec, self.cycle_unit**2)
        self.charge_unit = binds * positive_or(flow_per_charge, 1.0).rsqrt()
        self.link_weight = slope.sqrt() + self.charge_unit
        self.sizes = [self.cycle_unit.shape[-1], slope.shape[-1]]
        self.is_singular = bool((binds | ((flow_per_charge > 0) & (slope == 0))).any())

    def to_links(self, along: Tensor) -> Tensor:
        """The link flows of flows round the cycles."""
        return _apply(self.cycles.matvec, self.cycle_unit * along)

    def to_cycles(self, cost: Tensor) -> Tensor:
        """The transpose of that."""
        return self.cycle_unit * _apply(self.cycles.rmatvec, cost)

    def project_onto_range(self, grad: Tensor, report_inexact: Callable[[str], None]) -> Tensor:
        """Project a gradient onto the range of `matrix`: the directions that are determined."""

        def matrix(y: Tensor) -> Tensor:
            cost, along = y.split(self.sizes[::-1], -1)
            pushed = self.to_cycles(self.link_weight * cost)
            return join([pushed, self.charge_unit * self.to_links(along)])

        def transposed(u: Tensor) -> Tensor:
            along, extra = u.split(self.sizes, -1)
            pushed = self.to_cycles(self.charge_unit * extra)
            return join([self.link_weight * self.to_links(along), pushed])

        size = grad.abs().amax(-1, keepdim=True)
        unit = divide(grad, size)
        y = conjugate_gradient(
            lambda y: transposed(matrix(y)), transposed(unit), rtol=1e-11, max_steps=_MAX_STEPS
        )
        if (missed := norm(transposed(unit - matrix(y))).squeeze(-1) > 100 * _RTOL).any():
            report_inexact(f"The implicit gradient is inexact for {name_samples(missed)}")
        return size * matrix(y)


def _directions(
    scenarios: Scenarios,
    graph: RoadGraph,
    found: Assignment,
    cost: Floats,
    curvature: Floats,
    rtol: Floats,
) -> tuple[Sparse, Sparse]:
    """R and Z, each with one diagonal block for a scenario."""
    shape = graph.zones**2, cost.shape[-1]
    routes = [csr_array(shape) for _ in cost]
    cycles = [csr_array((0, shape[1])) for _ in cost]
    for k in np.flatnonzero(found.status <= Status.MAX_STEPS):
        shortest = graph.search(cost[k])
        routes[k] = best = _by_pair(shortest)
        if len(closed := np.flatnonzero(scenarios.limits[k] == 0)):  # New trips avoid these.
            barred = cost[k].copy()
            barred[closed] = np.inf
            routes[k] = _by_pair(graph.search(barred))

        used = found.routes.where(found.routes.flow[k] > 0)
        travelling = used.pair[used.matrix[:, : graph.links].sum(1) > 0]
        ties = shortest.ties(np.searchsorted(graph.pairs, travelling), rtol[k])
        cycles[k] = _distinct(vstack([used.matrix - best[used.pair], ties], "csr"), curvature[k])
    most = max(1, *(block.shape[0] for block in cycles))
    for block in cycles:
        block.resize((most, shape[1]))
    return scenarios.operator(block_diag(routes)), scenarios.operator(block_diag(cycles))


def _by_pair(shortest: ShortestPaths) -> Rows:
    """A row for each entry of the table of trips, with its shortest route if it has one."""
    graph, index = shortest.graph, np.flatnonzero(np.isfinite(shortest.least))
    best, shape = shortest.routes(index).tocoo(), (graph.zones**2, len(shortest.cost))
    return csr_array((best.data, (graph.pairs[index[best.row]], best.col)), shape)


def _distinct(cycles: Rows, curvature: Floats) -> Rows:
    """Each cycle once. One with no `curvature` on any link has arbitrary flow, and is dropped."""
    cycles = cycles[np.flatnonzero(abs(cycles) @ curvature)]
    return cycles[np.unique(abs(row_hashes(cycles)), return_index=True)[1]]


def _apply(product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A block-diagonal product, with one block for each scenario of `x`."""
    return product(x.flatten()).reshape(*x.shape[:-1], -1)
