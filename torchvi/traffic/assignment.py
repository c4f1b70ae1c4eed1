"""`equilibrium`: it checks its arguments, runs route generation and attaches the gradient."""

from numbers import Real
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchvi._core.batching import mask_samples
from torchvi._core.errors import name_samples, warn
from torchvi._core.tensors import (
    Array,
    Value,
    full_precision,
    require,
    require_choice,
    require_count,
    uncompiled,
)
from torchvi.engine.failure import report
from torchvi.engine.solution import Status
from torchvi.traffic.costs import Costs, Curve
from torchvi.traffic.generation import Assignment, first_routes, generate, refine
from torchvi.traffic.graph import Floats
from torchvi.traffic.network import Network, as_demand, closed_links, per_link
from torchvi.traffic.result import Equilibrium, describe
from torchvi.traffic.routes import Routes
from torchvi.traffic.scenarios import Scenarios, is_bound_active, with_tighter_bounds
from torchvi.traffic.sensitivity import with_implicit_gradient

_SMALLEST_GAP = 1e-13
# A gradient depends on which routes are in use, and that settles long after the flows do.
_GRADIENT_GAP = 1e-10
_GRADIENT_STEPS = 5_000


@uncompiled
def equilibrium(
    network: Network,
    *,
    demand: Array | None = None,
    tolls: Value | None = None,
    limits: Value | None = None,
    gap: float = 1e-6,
    cost: Curve | None = None,
    inverse_demand: Curve | None = None,
    init: Equilibrium | None = None,
    max_steps: int = 50_000,
    on_failure: Literal["warn", "raise", "ignore"] = "warn",
) -> Equilibrium:
    """Find the flows at which no driver has a cheaper route: Wardrop's user equilibrium.

    The link flows v satisfy ⟨c(v), w − v⟩ ≥ 0 for all link flows w that carry the demand within the
    limits, where c gives the links' costs with tolls.

    Flows, costs, charges and trips are differentiable in every tensor that they depend on. The
    batch dimensions of all arguments, and of the network's tensors, broadcast to the scenarios.

    Each round finds shortest paths with SciPy, on the host, adds the routes that are new, and
    solves a VI on the simplices of route flows. Limits add an augmented Lagrangian, and a flow may
    exceed one by gap · max(limit, 0.01 v), where v is the largest link flow at the start.

    Args:
        network: the links, their costs and the demand.
        demand: takes the place of the network's, `(*batch, zones, zones)`.
        tolls: added to the links' costs, in the same units, `(*batch, links)`.
        limits: the most that each link may carry, `(*batch, links)`. Infinity means no limit.
        gap: the relative gap to reach. Limits are met to the same fraction. If a gradient is
            needed, the solve goes on to 1e-10 where it can.
        cost: takes the place of the BPR formula. It is a monotone torch function or module from
            link flows to travel times, `(*batch, links)` in float64. Links may slow each other
            down.
        inverse_demand: makes demand elastic, with `demand` as its ceiling. It is a falling torch
            function or module from trips to the cost at which so many are made, both
            `(*batch, zones, zones)` in float64.
        init: an earlier result, whose routes and charges are the start.
        max_steps: the most steps that a scenario may take.
        on_failure: what to do if a scenario fails, forward or backward.

    Returns:
        An `Equilibrium`, with the flows, costs, charges, trips and status of each scenario.

    Examples:
        >>> two_roads = Network(
        ...     [0, 0], [1, 1], [[0, 3], [0, 0]], free_flow_time=[1, 2], b=[1, 0.5], power=1
        ... )
        >>> equilibrium(two_roads).link_flow
        tensor([2.0000, 1.0000], dtype=torch.float64)
        >>> equilibrium(two_roads, limits=[1, torch.inf]).charge
        tensor([2.0000, 0.0000], dtype=torch.float64)
    """
    _require_arguments(network, gap, max_steps, on_failure)
    table = as_demand(network.demand if demand is None else demand, network.zones)
    table = table.to(network.demand.device, torch.float64).flatten(-2)
    tolls = per_link(network, 0.0 if tolls is None else tolls, "tolls")
    limits = per_link(network, torch.inf if limits is None else limits, "limits")
    require(~(limits < 0), "limits must be at least 0, but has a smaller entry. For none, use inf.")
    require(
        inverse_demand is None or ~table.isinf(),
        "demand is the ceiling on elastic trips and must be finite, but has an infinite entry. "
        "For no ceiling, pass a large number such as 1e12.",
    )
    given = Costs(network, table, tolls, cost, inverse_demand)
    layout = (
        network.tail.tolist(),
        network.head.tolist(),
        network.first_thru_node,
        network.zones,
        given.size,
    )
    _require_start(init, layout)

    batch = () if init is None else init.status.shape
    # If a tightened bound on elastic demand proves active, the solve is repeated with the user's.
    for costs in (*with_tighter_bounds(network, given, limits, batch), given):
        with full_precision(table.device), torch.no_grad():
            scenarios = Scenarios(network, costs, limits, batch)
            earlier, charge = _warm_start(scenarios, init)
            found = generate(scenarios, first_routes(scenarios, earlier), charge, gap, max_steps)
            if costs is given or not is_bound_active(scenarios, given, found.routes):
                break

    status = scenarios.tensor(found.status)
    failed = status > Status.MAX_STEPS
    solved = mask_samples(costs, failed) if failed.any() else costs
    differentiable = not failed.all() and _needs_gradient(scenarios, solved, limits)

    with full_precision(table.device), torch.no_grad():
        if differentiable and gap > _GRADIENT_GAP:
            found = _refine_for_gradient(scenarios, found, max_steps, on_failure)
        flow = scenarios.tensor(found.routes.link_flow())
        values = _outputs(costs, flow, scenarios.tensor(found.charge))
        values = [_where(status == Status.NOT_FINITE, torch.nan, value) for value in values]
    if differentiable:
        point = with_implicit_gradient(scenarios, solved, limits, found, on_failure)
        pairs = zip(values, _outputs(solved, *point), strict=True)
        values = [_where(failed, value, with_gradient) for value, with_gradient in pairs]

    if message := describe(status):
        report(on_failure, message)
    link_flow, link_cost, charges, trips = values
    return Equilibrium(
        link_flow=link_flow,
        link_cost=link_cost.masked_fill(closed_links(network), torch.inf),
        charge=charges,
        trips=trips.unflatten(-1, (network.zones, network.zones)),
        gap=scenarios.tensor(found.gap),
        status=status,
        steps=scenarios.tensor(found.steps),
        _routes=found.routes,
        _layout=layout,
    )


def _require_arguments(network: Network, gap: float, max_steps: int, on_failure: str) -> None:
    if not isinstance(network, Network):
        raise TypeError(
            f"network must be a traffic.Network, but got {type(network).__name__}. "
            "To read one from files, call traffic.read_tntp(net, trips)."
        )
    network._require_valid()
    if not (isinstance(gap, Real) and _SMALLEST_GAP <= gap < 1):
        raise ValueError(f"gap must be a number in [{_SMALLEST_GAP:g}, 1), but got {gap!r}.")
    require_count(max_steps, "max_steps", least=0)
    require_choice(on_failure, "on_failure", ("warn", "raise", "ignore"))


def _require_start(init: Equilibrium | None, layout: tuple[object, ...]) -> None:
    if init is not None and not isinstance(init, Equilibrium):
        raise TypeError(
            f"init must be an earlier result of equilibrium, but got {type(init).__name__}. "
            "Link flows alone do not tell the routes."
        )
    if init is not None and init._layout != layout:
        raise ValueError(
            "init comes from a network with other links or zones, or only one of the two solves "
            "has an inverse_demand. Leave it out."
        )


def _needs_gradient(scenarios: Scenarios, costs: Costs, limits: Tensor) -> bool:
    """Whether the answer needs a gradient. The costs are called, as a closure may hide a tensor."""
    if not torch.is_grad_enabled():
        return False
    cost = costs(limits.new_zeros(*scenarios.batch, costs.size))
    return cost.requires_grad or costs.demand.requires_grad or limits.requires_grad


def _refine_for_gradient(
    scenarios: Scenarios, found: Assignment, max_steps: int, on_failure: str
) -> Assignment:
    """Continue to the gap that a gradient needs. A scenario that misses it stays converged."""
    max_steps = min(max_steps, int(found.steps.max()) + _GRADIENT_STEPS)
    found = refine(scenarios, found, _GRADIENT_GAP, max_steps)
    short = (found.status == Status.CONVERGED) & (found.error > _GRADIENT_GAP)
    if short.any() and on_failure != "ignore":
        warn(
            f"The gradient may be inexact for {name_samples(scenarios.tensor(short))}: the solve "
            f"met the gap, but stopped at up to {found.error[short].max():.1e} on its way to the "
            f"{_GRADIENT_GAP:g} that a gradient needs. To try for longer, pass that as gap and "
            "raise max_steps; on_failure='ignore' mutes this."
        )
    return found


def _warm_start(scenarios: Scenarios, init: Equilibrium | None) -> tuple[Routes | None, Floats]:
    """The routes and charges of `init`, for each scenario. One that failed there starts afresh."""
    if init is None:
        return None, np.zeros_like(scenarios.limits)
    flow = torch.from_numpy(init._routes.flow).reshape(*init.status.shape, len(init._routes.pair))
    failed = init.status.cpu() > Status.MAX_STEPS
    flow, charge = (_where(failed, 0.0, t.cpu()) for t in (flow, init.charge))
    return init._routes._replace(flow=scenarios.array(flow)), scenarios.array(charge)


def _outputs(costs: Costs, flow: Tensor, charge: Tensor) -> list[Tensor]:
    link_flow, charge = flow[..., : costs.links], charge[..., : costs.links]
    return [link_flow, costs.untolled(link_flow), charge, costs.trips(flow)]


def _where(mask: Tensor, chosen: Tensor | float, other: Tensor) -> Tensor:
    return torch.where(mask.unsqueeze(-1), chosen, other)
