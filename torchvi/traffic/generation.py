"""Route generation: solve on the routes so far, add those that are shorter, and repeat."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchvi.engine.options import Options
from torchvi.engine.solution import Status
from torchvi.engine.stopping import RUNNING
from torchvi.solvers.extragradient import Extragradient
from torchvi.traffic.choice import RouteChoice, RouteSwitching
from torchvi.traffic.graph import Floats, Indices, Mask
from torchvi.traffic.limits import Charges
from torchvi.traffic.routes import Routes
from torchvi.traffic.scenarios import Scenarios

_MAX_ROUNDS = 500
# The slopes that scale a round are those at its start, so it should not last for ever.
_ROUND_STEPS = 500
# Each round cuts the gap on its own routes to this share. More is wasted while routes are missing.
_REDUCTION = 0.1
# An unused route is kept while it is within this many gaps of the shortest.
_NEAR = 10.0
# Sums of the same costs in another order differ by less than this share.
_ROUNDING = 1e-14


class Assignment(NamedTuple):
    """Where route generation ended, for each scenario."""

    routes: Routes
    charge: Floats
    gap: Floats
    status: Indices
    steps: Indices


class _Survey(NamedTuple):
    """One scenario's routes, held against its true shortest paths."""

    gap: float
    total: float
    """The cost of all trips."""
    promising: Mask
    """Which routes are nearly shortest."""
    shorter: Routes


def first_routes(scenarios: Scenarios, earlier: Routes | None) -> Routes:
    """Split the demand as the `earlier` routes did, and send the rest along free-flow routes."""
    graph, demand, count = scenarios.graph, scenarios.demand, scenarios.count
    parts = [Routes.empty(csr_array((0, scenarios.costs.size)), graph.pairs[:0], count)]
    placed = np.zeros_like(demand)
    if earlier is not None:
        earlier = earlier.where(np.isin(earlier.pair, graph.pairs))
        index = np.searchsorted(graph.pairs, earlier.pair)
        np.add.at(placed, (slice(None), index), earlier.flow)
        growth = np.divide(demand, placed, out=np.zeros_like(demand), where=placed > 0)
        parts.append(earlier._replace(flow=earlier.flow * growth[:, index]))
    for scenario, cost in enumerate(scenarios.free_flow):
        if len(index := np.flatnonzero((demand[scenario] > 0) & (placed[scenario] == 0))):
            # Nobody stays at home yet: an inverse demand may be infinite where all do.
            shortest = graph.search(np.where(np.arange(len(cost)) < graph.links, cost, np.inf))
            shortest.require_routes(index)
            parts.append(Routes.empty(shortest.routes(index), graph.pairs[index], count))
            parts[-1].flow[scenario] = demand[scenario, index]
    return Routes.union(parts)


def generate(
    scenarios: Scenarios, routes: Routes, charge: Floats, goal: float, max_steps: int
) -> Assignment:
    """Go on until each scenario's gap, and the error in its limits, are at most `goal`."""
    bad = scenarios.bad
    status, steps = np.where(bad, Status.NOT_FINITE, RUNNING), np.zeros(len(bad), np.intp)
    gap, total = np.full(len(bad), np.nan), np.zeros(len(bad))
    running, flow = ~bad, routes.link_flow()
    charges = Charges(scenarios, flow, charge)
    for rounds in range(_MAX_ROUNDS + 1):
        cost = scenarios.array(scenarios.costs(scenarios.tensor(flow))) + charges.charge
        error, kept, found = charges.error(flow), routes.flow.any(0), []
        for k in np.flatnonzero(running):
            if not np.isfinite(cost[k]).all():
                status[k], gap[k] = Status.DIVERGED if rounds else Status.NOT_FINITE, np.nan
                continue
            gap[k], total[k], promising, shorter = _survey(scenarios, routes, k, flow[k], cost[k])
            kept, found = kept | promising, [*found, shorter]
            if gap[k] <= goal and error[k] <= goal:
                status[k] = Status.CONVERGED
            elif error[k] > goal and charges.infeasible(k):
                status[k] = Status.INFEASIBLE
        running &= (status == RUNNING) & (steps < max_steps)
        if not running.any() or rounds == _MAX_ROUNDS:
            break

        routes = Routes.union([routes.where(kept), *found])
        charges.retune(error, gap)
        target = np.maximum(_REDUCTION * gap, np.where(error > goal, _REDUCTION * error, goal / 2))
        allowed = np.where(running, target * total, np.inf)
        budget = min(_ROUND_STEPS, int(max_steps - steps[running].max()))
        steps += _equilibrate(scenarios, routes, charges, flow, allowed, budget)
        flow = routes.link_flow()
        charges.update(flow, running)
    return Assignment(routes, charges.charge, gap, status, steps)


def _survey(scenarios: Scenarios, routes: Routes, k: int, flow: Floats, cost: Floats) -> _Survey:
    graph = scenarios.graph
    shortest, route_cost = graph.search(cost), routes.matrix @ cost
    least = np.repeat(shortest.least, routes.sizes)
    used = routes.flow[k] > 0
    excess = max(routes.flow[k, used] @ (route_cost - least)[used], 0.0)
    total = flow[: graph.links] @ abs(cost[: graph.links])
    gap = excess / total if total > 0 else float(excess > 0)

    best = np.minimum.reduceat(route_cost, routes.starts)
    beaten = shortest.least < best - _ROUNDING * abs(best)
    index = np.flatnonzero(beaten & (scenarios.demand[k] > 0))
    shorter = Routes.empty(shortest.routes(index), graph.pairs[index], scenarios.count)
    promising = route_cost <= least + (_NEAR * gap + _ROUNDING) * abs(least)
    return _Survey(gap, total, promising, shorter)


def _equilibrate(
    scenarios: Scenarios,
    routes: Routes,
    charges: Charges,
    link_flow: Floats,
    allowed: Floats,
    max_steps: int,
) -> Indices:
    """Move the flows of `routes` until drivers could save at most `allowed`. Return the steps."""
    sizes = routes.sizes
    free = np.flatnonzero(np.repeat(sizes > 1, sizes))  # A pair with one route has no choice.
    if not len(free):
        return np.zeros(scenarios.count, np.intp)
    detours = routes.matrix[free] - routes.matrix[np.repeat(routes.busiest(), sizes)[free]]
    route_flow, flow = scenarios.tensor(routes.flow[:, free]), scenarios.tensor(link_flow)
    problem = RouteChoice(
        charges.costs(),
        scenarios.operator(detours),
        sizes[sizes > 1],
        route_flow,
        flow,
        scenarios.costs.nudge(flow),
        scenarios.tensor(np.nan_to_num(allowed[:, None] / _REDUCTION)),
    )
    options = Options(rtol=_REDUCTION, max_steps=max_steps, on_failure="ignore")
    solver = RouteSwitching if scenarios.costs.symmetric(flow) else Extragradient
    solution = solver(**options)(problem, route_flow / problem.f.unit)
    steps = solution.steps.flatten().numpy(force=True)
    moved = np.flatnonzero(steps)
    routes.flow[np.ix_(moved, free)] = scenarios.array(solution.x * problem.f.unit)[moved]
    return steps
