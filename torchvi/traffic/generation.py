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
_PROGRESS = 0.99
# A round moves the pairs that could save most: this many, or this share if that is more. Moving
# all of a large network's at once takes far more memory, and is no faster.
_MOVING_PAIRS, _MOVING_SHARE = 20_000, 0.3
# An unused route is kept while it is within the gap, and this share, of the shortest.
_NEAR = 1e-3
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
    moving: Mask
    """The pairs to move next."""
    share: float
    """Their share of the gap."""
    shorter: Routes
    """The routes that they lack."""
    promising: Mask
    """Which routes are nearly shortest."""

    def allowance(self, error: float, goal: float) -> float:
        """How much the moving pairs may still be able to save after the next round."""
        enough = goal / 2 if error <= goal else _REDUCTION * min(error, 1.0)
        return max(_REDUCTION * self.gap, enough) * self.share * self.total


def first_routes(scenarios: Scenarios, earlier: Routes | None) -> Routes:
    """Split the demand as the `earlier` routes did, and send the rest along free-flow routes."""
    graph, demand, count = scenarios.graph, scenarios.demand, scenarios.count
    parts = [Routes.empty(csr_array((0, scenarios.costs.size)), graph.pairs[:0], count)]
    placed = np.zeros_like(demand)
    if earlier is not None:
        earlier = earlier.where(np.isin(earlier.pair, graph.pairs))
        index = np.searchsorted(graph.pairs, earlier.pair)
        np.add.at(placed.T, index, earlier.flow.T)
        growth = np.divide(demand, placed, out=np.zeros_like(demand), where=placed > 0)
        parts.append(earlier._replace(flow=earlier.flow * growth[:, index]))
    for k, cost in enumerate(scenarios.free_flow):
        if len(index := np.flatnonzero((demand[k] > 0) & (placed[k] == 0))):
            # Nobody stays at home yet: an inverse demand may be infinite where all do.
            shortest = graph.search(np.where(np.arange(len(cost)) < graph.links, cost, np.inf))
            shortest.require_routes(index)
            parts.append(Routes.empty(shortest.routes(index), graph.pairs[index], count))
            parts[-1].flow[k] = demand[k, index]
    return Routes.union(parts)


def generate(
    scenarios: Scenarios, routes: Routes, charge: Floats, goal: float, max_steps: int
) -> Assignment:
    """Go on until each scenario's gap, and the error in its limits, are at most `goal`."""
    running, flow = ~scenarios.bad, routes.link_flow()
    status, steps = np.where(running, RUNNING, Status.NOT_FINITE), np.zeros(len(flow), np.intp)
    gap, record = np.full(len(flow), np.nan), np.full(len(flow), np.inf)
    charges = Charges(scenarios, flow, charge)
    for rounds in range(_MAX_ROUNDS + 1):
        cost = scenarios.array(scenarios.costs(scenarios.tensor(flow))) + charges.charge
        error, allowed, surveys = charges.error(flow), np.full(len(flow), np.inf), []
        for k in np.flatnonzero(running).tolist():
            if not np.isfinite(cost[k]).all():
                status[k], gap[k] = Status.DIVERGED if rounds else Status.NOT_FINITE, np.nan
                continue
            survey = _survey(scenarios, routes, k, flow[k], cost[k])
            gap[k] = survey.gap
            if max(gap[k], error[k]) <= goal:
                status[k] = Status.CONVERGED
            elif error[k] > goal and charges.infeasible(k):
                status[k] = Status.INFEASIBLE
            elif steps[k] < max_steps:
                allowed[k] = survey.allowance(error[k], goal)
                surveys.append(survey)
        running = np.isfinite(allowed)
        if not surveys or rounds == _MAX_ROUNDS:
            break

        # Routes are dropped only on progress. Or they could come and go for ever as charges swing.
        if (np.maximum(gap, error) < record)[running].all():
            routes = routes.where(np.any([*routes.flow, *(s.promising for s in surveys)], 0))
        record = np.minimum(record, _PROGRESS * np.maximum(gap, error))
        routes = Routes.union([routes, *(survey.shorter for survey in surveys)])
        moving = np.any([survey.moving for survey in surveys], 0)
        charges.retune(error, gap)
        budget = min(_ROUND_STEPS, int(max_steps - steps[running].max()))
        steps += _equilibrate(scenarios, routes, moving, charges, allowed, budget)
        flow = routes.link_flow()
        charges.update(flow, running)
    return Assignment(routes, charges.charge, gap, status, steps)


def _survey(scenarios: Scenarios, routes: Routes, k: int, flow: Floats, cost: Floats) -> _Survey:
    graph, starts = scenarios.graph, routes.starts
    shortest, route_cost = graph.search(cost), routes.matrix @ cost
    least = np.repeat(shortest.least, routes.sizes)
    saving = np.add.reduceat(routes.flow[k] * (route_cost - least).clip(min=0), starts)
    total = float(flow[: graph.links] @ abs(cost[: graph.links]))
    # Where trips cost nothing, any saving is infinitely large. Call that a gap of 1.
    total = total or saving.sum() or 1.0
    gap = saving.sum() / total

    moving = np.zeros(len(saving), bool)
    moving[np.argsort(-saving)[: max(_MOVING_PAIRS, int(_MOVING_SHARE * len(saving)))]] = True
    best = np.minimum.reduceat(route_cost, starts)
    index = np.flatnonzero(moving & (saving > 0) & (shortest.least < best - _ROUNDING * abs(best)))
    shorter = Routes.empty(shortest.routes(index), graph.pairs[index], scenarios.count)
    promising = route_cost <= least + (min(gap, _NEAR) + _ROUNDING) * abs(least)
    share = saving[moving].sum() / saving.sum() if gap else 1.0
    return _Survey(gap, total, moving, share, shorter, promising)


def _equilibrate(
    scenarios: Scenarios,
    routes: Routes,
    moving: Mask,
    charges: Charges,
    allowed: Floats,
    max_steps: int,
) -> Indices:
    """Shift flow until the `moving` pairs could save at most `allowed`. Return the steps taken."""
    sizes = routes.sizes
    moving = moving & (sizes > 1)  # A pair with one route has no choice.
    if not len(free := np.flatnonzero(np.repeat(moving, sizes))):
        return np.zeros(scenarios.count, np.intp)
    detours = routes.matrix[free] - routes.matrix[np.repeat(routes.busiest(), sizes)[free]]
    route_flow, flow = scenarios.tensor(routes.flow[:, free]), scenarios.tensor(routes.link_flow())
    problem = RouteChoice(
        charges.costs(),
        scenarios.operator(detours),
        sizes[moving],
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
