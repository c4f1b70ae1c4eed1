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
from torchvi.traffic.limits import Multipliers, least_charges
from torchvi.traffic.routes import Routes
from torchvi.traffic.scenarios import Scenarios

_MAX_ROUNDS = 500
# A round is scaled by the slopes at its start, which go stale, so its steps are limited.
_ROUND_STEPS = 500
# Each round cuts the gap on its own routes by this factor. More is wasted while routes are missing.
_REDUCTION = 0.1
_PROGRESS = 0.99
# A round updates the pairs that could save most: this many, or this fraction if that is more.
# Taking all of a large network's at once takes far more memory, and is no faster.
_ACTIVE_PAIRS, _ACTIVE_FRACTION = 20_000, 0.3
# An unused route is kept while it is within the gap, and this fraction, of the shortest.
_NEAR = 1e-3
# Sums of the same costs in another order differ by less than this fraction.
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


class _GapEstimate(NamedTuple):
    """One scenario's gap on its true shortest paths, and the routes to add and keep."""

    gap: float
    floor: float
    """The gap that the rounding of tolls and charges could hide. No smaller one is claimed."""
    total: float
    """The cost of all trips, without tolls and charges."""
    active: Mask
    """The pairs that the next round updates."""
    fraction: float
    """Their fraction of the gap."""
    new_routes: Routes
    """The routes that they lack."""
    near_shortest: Mask
    """Which routes are nearly shortest."""

    def inner_tolerance(self, error: float, tolerance: float, stalled: bool) -> float:
        """How much the active pairs may still be able to save after the next round."""
        enough = tolerance / 2 if error <= tolerance else _REDUCTION * min(error, 1.0)
        if stalled:  # A tiny excess over a limit added so little to the gap that no step was taken.
            enough = max(self.floor, _ROUNDING)
        return max(_REDUCTION * self.gap, enough) * self.fraction * self.total

    def is_at_rounding_floor(self, error: float, tolerance: float) -> bool:
        """Whether only rounding error is left, and it exceeds the tolerance."""
        return self.floor > tolerance and max(self.gap, error) <= 10 * self.floor


def first_routes(scenarios: Scenarios, earlier: Routes | None) -> Routes:
    """Split the demand as the `earlier` routes did, and send the rest along free-flow routes."""
    graph, demand, count = scenarios.graph, scenarios.demand, scenarios.count
    parts = [Routes.empty(csr_array((0, scenarios.costs.size)), graph.pairs[:0], count)]
    placed = np.zeros_like(demand)
    if earlier is not None:
        is_open = earlier.matrix[:, graph.closed_links].sum(1) == 0
        earlier = earlier.where(np.isin(earlier.pair, graph.pairs) & is_open)
        index = np.searchsorted(graph.pairs, earlier.pair)
        np.add.at(placed.T, index, earlier.flow.T)
        growth = np.divide(demand, placed, out=np.zeros_like(demand), where=placed > 0)
        parts.append(earlier._replace(flow=earlier.flow * growth[:, index]))
    for k, cost in enumerate(scenarios.free_flow):
        if len(index := np.flatnonzero((demand[k] > 0) & (placed[k] == 0))):
            # All trips are made at first, since an inverse demand may be infinite at 0 trips.
            shortest = graph.search(np.where(np.arange(len(cost)) < graph.links, cost, np.inf))
            shortest.require_routes(index)
            parts.append(Routes.empty(shortest.routes(index), graph.pairs[index], count))
            parts[-1].flow[k] = demand[k, index]
    return Routes.union(parts)


def generate(
    scenarios: Scenarios, routes: Routes, charge: Floats, tolerance: float, max_steps: int
) -> Assignment:
    """Go on until each scenario's gap, and the error in its limits, are at most `tolerance`."""
    unknown, steps = np.full(scenarios.count, np.inf), np.zeros(scenarios.count, np.int64)
    status = np.where(scenarios.bad, Status.NOT_FINITE, RUNNING)
    start = Assignment(routes, charge, unknown, unknown, status, steps)
    return _rounds(scenarios, start, ~scenarios.bad, tolerance, max_steps)


def refine(scenarios: Scenarios, found: Assignment, tolerance: float, max_steps: int) -> Assignment:
    """Continue the converged scenarios to a smaller `tolerance`. Each keeps its better result."""
    converged = found.status == Status.CONVERGED
    later = _rounds(scenarios, found, converged, tolerance, max_steps)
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
    scenarios: Scenarios, start: Assignment, running: Mask, tolerance: float, max_steps: int
) -> Assignment:
    routes, flow, steps = start.routes, start.routes.link_flow(), start.steps
    status = np.where(running, RUNNING, start.status)
    gap, best_error = np.full(len(flow), np.nan), np.full(len(flow), np.inf)
    multipliers = Multipliers(scenarios, flow, start.charge[:, : scenarios.network.links])
    stalled = np.zeros(len(flow), bool)
    for rounds in range(_MAX_ROUNDS + 1):
        cost = scenarios.array(scenarios.costs(scenarios.tensor(flow))) + multipliers.charge
        total = scenarios.array(scenarios.costs.total(scenarios.tensor(flow)))[:, 0]
        error, inner_tolerance, estimates = multipliers.error(flow), np.full(len(flow), np.inf), []
        for k in np.flatnonzero(running).tolist():
            if not np.isfinite(cost[k]).all():
                status[k], gap[k] = Status.DIVERGED if rounds else Status.NOT_FINITE, np.nan
                continue
            estimate = _estimate_gap(scenarios, routes, k, flow[k], cost[k], total[k])
            gap[k] = estimate.gap
            if max(gap[k], error[k]) <= tolerance:
                status[k] = Status.CONVERGED
            elif error[k] > tolerance and multipliers.infeasible(k):
                status[k] = Status.INFEASIBLE
            elif steps[k] < max_steps and not estimate.is_at_rounding_floor(error[k], tolerance):
                inner_tolerance[k] = estimate.inner_tolerance(error[k], tolerance, stalled[k])
                estimates.append(estimate)
        running = np.isfinite(inner_tolerance)
        if not estimates or rounds == _MAX_ROUNDS:
            break

        # Routes are dropped only after progress, or oscillating charges could make them cycle.
        if (np.maximum(gap, error) < best_error)[running].all():
            routes = routes.where(np.any([*routes.flow, *(e.near_shortest for e in estimates)], 0))
        best_error = np.minimum(best_error, _PROGRESS * np.maximum(gap, error))
        routes = Routes.union([routes, *(estimate.new_routes for estimate in estimates)])
        active = np.any([estimate.active for estimate in estimates], 0)
        multipliers.adapt_penalty(error, gap)
        budget = min(_ROUND_STEPS, int(max_steps - steps[running].max()))
        taken = _equilibrate(scenarios, routes, active, multipliers, inner_tolerance, budget)
        flow, steps, stalled = routes.link_flow(), steps + taken, taken == 0
        multipliers.update(flow, running)
    charge = least_charges(scenarios, flow, multipliers.charge, status == Status.CONVERGED)
    return Assignment(routes, charge, gap, np.maximum(gap, error), status, steps)


def _estimate_gap(
    scenarios: Scenarios, routes: Routes, k: int, flow: Floats, cost: Floats, total: float
) -> _GapEstimate:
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

    active = np.zeros(len(saving), bool)
    active[np.argsort(-saving)[: max(_ACTIVE_PAIRS, int(_ACTIVE_FRACTION * len(saving)))]] = True
    best = np.minimum.reduceat(route_cost, starts)
    index = np.flatnonzero(active & (saving > 0) & (shortest.least < best - _ROUNDING * abs(best)))
    new_routes = Routes.empty(shortest.routes(index), graph.pairs[index], scenarios.count)
    near_shortest = route_cost <= least + (min(gap, _NEAR) + _ROUNDING) * abs(least)
    fraction = saving[active].sum() / saving.sum() if saving.any() else 1.0
    return _GapEstimate(gap, floor, total, active, fraction, new_routes, near_shortest)


def _equilibrate(
    scenarios: Scenarios,
    routes: Routes,
    active: Mask,
    multipliers: Multipliers,
    inner_tolerance: Floats,
    max_steps: int,
) -> Indices:
    """Shift flow until the `active` pairs could save at most `inner_tolerance`. Count steps."""
    sizes = routes.sizes
    active = active & (sizes > 1)  # A pair with one route has no choice.
    if not len(free := np.flatnonzero(np.repeat(active, sizes))):
        return np.zeros(scenarios.count, np.int64)
    detours = routes.matrix[free] - routes.matrix[np.repeat(routes.busiest(), sizes)[free]]
    route_flow, flow = scenarios.tensor(routes.flow[:, free]), scenarios.tensor(routes.link_flow())
    problem = RouteChoice(
        multipliers.costs(),
        scenarios.operator(detours),
        sizes[active],
        route_flow,
        flow,
        scenarios.costs.secant_step(flow),
        scenarios.tensor(np.nan_to_num(inner_tolerance[:, None] / _REDUCTION)),
    )
    options = Options(rtol=_REDUCTION, max_steps=max_steps, on_failure="ignore")
    solver = RouteSwitching if scenarios.costs.symmetric(flow) else Extragradient
    solution = solver(**options)(problem, route_flow / problem.f.unit)
    steps = solution.steps.flatten().numpy(force=True)
    moved = np.flatnonzero(steps)
    routes.flow[np.ix_(moved, free)] = scenarios.array(solution.x * problem.f.unit)[moved]
    return steps
