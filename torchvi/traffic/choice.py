"""The equilibrium on a fixed set of routes, as a VI on simplices."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.part import Part
from torchvi._core.vectors import divide, dot, positive_or, square
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.operators.maps import Map
from torchvi.operators.sparse import Sparse
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.vi import VI
from torchvi.sets.groups import Groups, Simplices
from torchvi.traffic.costs import slopes
from torchvi.traffic.graph import Indices

# A pair with constant costs is scaled as if all its demand raised them by this fraction.
_MIN_SLOPE = 1e-8
_GROWTH = 1.05


class RouteCost(Map):
    """x ↦ U Zᵀ c(base + Z U x), for route flows U x with U = diag(unit).

    A column of Z, `detours`, is a route less its pair's busiest one. What a pair's routes share
    cancels, which changes no choice, and spares both work and rounding.
    """

    base: Tensor
    unit: Tensor

    def __init__(self, costs: Part, detours: Sparse, base: Tensor, unit: Tensor) -> None:
        super().__init__()
        self.costs, self.detours = costs, detours
        self.hold("base", base, dims=1)
        self.hold("unit", unit, dims=1)

    def forward(self, x: Tensor) -> Tensor:
        return self.route_cost(self.costs(self.link_flow(x)))

    def link_flow(self, x: Tensor) -> Tensor:
        """The link flows."""
        return self.base + self.detours.matvec(self.unit * x)

    def route_cost(self, link_cost: Tensor) -> Tensor:
        """The route costs."""
        return self.unit * self.detours.rmatvec(link_cost)


class RouteChoice(VI):
    """Split each pair's demand so that no route in use costs more than another of the pair.

    Each pair's flows have a unit of their own, in which the Jacobian's norm is at most 1 by
    Gershgorin's theorem. The residual is what drivers would save on their cheapest routes.

    Args:
        costs: from link flows to link costs.
        detours: as in `RouteCost`.
        sizes: how many routes each pair has.
        route_flow: the flows now, which fix the demand.
        flow: the link flows now, of these routes and all others.
        rise: the change in them over which slopes are measured.
        scale: what the residual is measured against, `(*batch, 1)`.
    """

    f: RouteCost
    domain: Simplices
    scale: Tensor

    def __init__(
        self,
        costs: Part,
        detours: Sparse,
        sizes: Indices,
        route_flow: Tensor,
        flow: Tensor,
        rise: Tensor,
        scale: Tensor,
    ) -> None:
        groups, incidence = Groups(sizes), detours.with_values(detours.values.abs())
        demand = groups.sum(route_flow)
        # Gershgorin's row sums of |Z|ᵀ diag(slope) |Z| diag(demand).
        row_sum = slopes(costs, flow, rise) * incidence.matvec(groups.spread(demand))
        row_sum = groups.max(incidence.rmatvec(row_sum + _MIN_SLOPE * costs(flow).abs()))
        unit = positive_or(divide(demand, row_sum), 1.0).sqrt()
        domain = Simplices(sizes, demand / unit).to(flow.device)
        base = flow - detours.matvec(route_flow)
        super().__init__(RouteCost(costs, detours, base, groups.spread(unit)), domain)
        self.hold("scale", scale, dims=1)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        groups, cost = self.domain.groups, self.f(point.x)
        return Residual(dot(point.x, cost + groups.spread(groups.max(-cost))), self.scale)


class SwitchingState(NamedTuple):
    x: Tensor
    flow: Tensor
    y: Tensor
    """The extrapolated point. The next two fields are its link flows and link costs."""
    flow_y: Tensor
    cost_y: Tensor
    age: Tensor
    """Steps since the last restart."""
    step: Tensor


class RouteSwitching(Solver[RouteChoice, SwitchingState]):
    """Accelerated projection with a line search, for costs that are a convex function's gradient.

    The method is Beck and Teboulle's ("A fast iterative shrinkage-thresholding algorithm for
    linear inverse problems", 2009), restarted as by O'Donoghue and Candès ("Adaptive restart for
    accelerated gradient schemes", 2015). Momentum and the line search work on link flows, so a step
    takes only two sparse products.
    """

    takes = (RouteChoice,)
    ranges: ClassVar[Mapping[str, Range]] = {}
    check_every = 5

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__({}, options)

    def start(self, problem: RouteChoice, point: Iterate, p: Parameters) -> SwitchingState:
        flow, one = problem.f.link_flow(point.x), torch.ones_like(point.x[..., :1])
        return SwitchingState(point.x, flow, point.x, flow, problem.f.costs(flow), one, 2 * one)

    def step(self, problem: RouteChoice, state: SwitchingState, p: Parameters) -> SwitchingState:
        f, gradient = problem.f, problem.f.route_cost(state.cost_y)

        def attempt(step: Tensor) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor]:
            x = problem.domain.project(state.y - step * gradient)
            cost = f.costs(flow := f.link_flow(x))
            curvature = dot(cost - state.cost_y, flow - state.flow_y)
            return (x, flow, cost), step * curvature <= square(x - state.y)

        step, (x, flow, cost) = p.backtrack(_GROWTH * state.step, 0.5, attempt)
        age = torch.where(dot(state.y - x, x - state.x) > 0, 1.0, state.age + 1)
        momentum = (age - 1) / (age + 2)
        y, flow_y = x.lerp(state.x, -momentum), flow.lerp(state.flow, -momentum)
        cost_y = f.costs(flow_y)
        # Momentum can overshoot to where a cost is infinite, as many inverse demands are at 0.
        safe = cost_y.sum(-1, keepdim=True).isfinite()
        pairs = (y, x), (flow_y, flow), (cost_y, cost)
        y, flow_y, cost_y = (torch.where(safe, far, near) for far, near in pairs)
        return SwitchingState(x, flow, y, flow_y, cost_y, age, step)
