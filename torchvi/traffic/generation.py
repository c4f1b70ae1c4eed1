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
from torchvi.traffic.limits import Charges, least_charges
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
_EPS = float(np.finfo(float).eps)


class Assignment(NamedTuple):
    """Where route generation ended, for each scenario."""

    routes: Routes
    charge: Floats
    gap: Floats
    error: Floats
    """The larger of the gap and the error in the limits."""
    status: Indices
    steps: Indices


class _Survey(NamedTuple):
    """One scenario's routes, held against its true shortest paths."""

    gap: float
    floor: float
    """The gap that the rounding of tolls and charges could hide. No smaller one is claimed."""
    total: float
    """The cost of all trips, without tolls and charges."""
    moving: Mask
    """The pairs to move next."""
    share: float
    """Their share of the gap."""
    shorter: Routes
    """The routes that they lack."""
    promising: Mask
    """Which routes are nearly shortest."""

    def allowance(self, error: float, goal: float, idle: bool) -> float:
        """How much the moving pairs may still be able to save after the next round."""
        enough = goal / 2 if error <= goal else _REDUCTION * min(error, 1.0)
        if idle:  # A trickle over a limit adds so little to the gap that no step was taken.
            enough = max(self.floor, _ROUNDING)
        return max(_REDUCTION * self.gap, enough) * self.share * self.total

    def hopeless(self, error: float, goal: float) -> bool:
        """Whether all that is left is rounding, and yet more than the goal."""
        return self.floor > goal and max(self.gap, error) <= 10 * self.floor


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
    unknown, steps = np.full(scenarios.count, np.inf), np.zeros(scenarios.count, np.intp)
    status = np.where(scenarios.bad, Status.NOT_FINITE, RUNNING)
    start = Assignment(routes, charge, unknown, unknown, status, steps)
    return _rounds(scenarios, start, ~scenarios.bad, goal, max_steps)


def refine(scenarios: Scenarios, found: Assignment, goal: float, max_steps: int) -> Assignment:
    """Take the scenarios that converged on towards a smaller `goal`. None ends worse for it."""
    converged = found.status == Status.CONVERGED
    later = _rounds(scenarios, found, converged, goal, max_steps)
    better = converged & (later.error < found.error)
    parts = (found.routes, ~better), (later.routes, better)
    flows = [r._replace(flow=np.where(kept[:, None], r.flow, 0.0)) for r, kept in parts]
    return Assignment(
        Routes.union(flows),
        np.where(better[:, None], later.charge, found.charge),
        np.where(better, later.gap, found.gap),
        np.where(better, later.error, found.error),
        found.status,
        later.steps,
    )


def _rounds(
    scenarios: Scenarios, start: Assignment, running: Mask, goal: float, max_steps: int
) -> Assignment:
    routes, flow, steps = start.routes, start.routes.link_flow(), start.steps
    status = np.where(running, RUNNING, start.status)
    gap, record = np.full(len(flow), np.nan), np.full(len(flow), np.inf)
    charges = Charges(scenarios, flow, start.charge[:, : scenarios.network.links])
    idle = np.zeros(len(flow), bool)
    for rounds in range(_MAX_ROUNDS + 1):
        cost = scenarios.array(scenarios.costs(scenarios.tensor(flow))) + charges.charge
        total = scenarios.array(scenarios.costs.total(scenarios.tensor(flow)))[:, 0]
        error, allowed, surveys = charges.error(flow), np.full(len(flow), np.inf), []
        for k in np.flatnonzero(running).tolist():
            if not np.isfinite(cost[k]).all():
                status[k], gap[k] = Status.DIVERGED if rounds else Status.NOT_FINITE, np.nan
                continue
            survey = _survey(scenarios, routes, k, flow[k], cost[k], total[k])
            gap[k] = survey.gap
            if max(gap[k], error[k]) <= goal:
                status[k] = Status.CONVERGED
            elif error[k] > goal and charges.infeasible(k):
                status[k] = Status.INFEASIBLE
            elif steps[k] < max_steps and not survey.hopeless(error[k], goal):
                allowed[k] = survey.allowance(error[k], goal, idle[k])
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
        taken = _equilibrate(scenarios, routes, moving, charges, allowed, budget)
        flow, steps, idle = routes.link_flow(), steps + taken, taken == 0
        charges.update(flow, running)
    charge = least_charges(scenarios, flow, charges.charge, status == Status.CONVERGED)
    return Assignment(routes, charge, gap, np.maximum(gap, error), status, steps)


def _survey(
    scenarios: Scenarios, routes: Routes, k: int, flow: Floats, cost: Floats, total: float
) -> _Survey:
    graph, starts = scenarios.graph, routes.starts
    shortest, route_cost = graph.search(cost), routes.matrix @ cost
    least = np.repeat(shortest.least, routes.sizes)
    saving = np.add.reduceat(routes.flow[k] * (route_cost - least).clip(min=0), starts)
    if not total:  # Where trips cost nothing, a saving beyond rounding is infinite. Call that 1.
        total = float(flow @ abs(cost))
        total = saving.sum() if saving.sum() > _ROUNDING * total else total or 1.0
    paid = float(flow[: graph.links] @ abs(cost[: graph.links]))
    floor = _EPS * max(paid / total - 1, 0.0)
    gap = max(saving.sum() / total, floor)

    moving = np.zeros(len(saving), bool)
    moving[np.argsort(-saving)[: max(_MOVING_PAIRS, int(_MOVING_SHARE * len(saving)))]] = True
    best = np.minimum.reduceat(route_cost, starts)
    index = np.flatnonzero(moving & (saving > 0) & (shortest.least < best - _ROUNDING * abs(best)))
    shorter = Routes.empty(shortest.routes(index), graph.pairs[index], scenarios.count)
    promising = route_cost <= least + (min(gap, _NEAR) + _ROUNDING) * abs(least)
    share = saving[moving].sum() / saving.sum() if saving.any() else 1.0
    return _Survey(gap, floor, total, moving, share, shorter, promising)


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
