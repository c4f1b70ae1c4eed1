"""What a traffic solve returns, and what it says of the scenarios that failed."""

from dataclasses import dataclass, field

from torch import Tensor

from torchvi._core.errors import name_samples
from torchvi.engine.solution import Status
from torchvi.traffic.routes import Routes

_ADVICE = {
    Status.MAX_STEPS: (
        "did not reach the gap, or meet the limits that closely. Raise max_steps or gap, and check "
        "that costs rise with flow, that the limits leave some room, and that no toll is so large "
        "that its rounding exceeds the gap"
    ),
    Status.DIVERGED: "met a cost that is not finite. Define it for every flow of at least 0",
    Status.NOT_FINITE: (
        "met NaN or infinity at the start. Check the data; to close a link, give it a limit of 0"
    ),
    Status.INFEASIBLE: (
        "proved infeasible: no flow meets the limits. Raise those of the links with a charge"
    ),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Equilibrium:
    """The equilibria of a batch of scenarios, in float64 and in the network's order of links.

    Pass it as `init` to warm-start another solve on the same links.

    Examples:
        >>> from torchvi import traffic
        >>> roads = traffic.Network([0, 0], [1, 1], [[0, 3], [0, 0]], b=[2, 1], power=1)
        >>> result = traffic.equilibrium(roads)
        >>> result.link_flow.round(), result.converged
        (tensor([1., 2.], dtype=torch.float64), tensor(True))
    """

    link_flow: Tensor
    """`(*batch, links)`."""
    link_cost: Tensor
    """Travel time plus the network's fixed cost. Drivers see this plus `tolls` plus `charge`."""
    charge: Tensor
    """The toll that keeps each link within its limit. If none can, the proof of that."""
    trips: Tensor = field(repr=False)
    """The trips that are made, `(*batch, zones, zones)`: the demand, unless it is elastic."""
    gap: Tensor
    """What drivers would save on true shortest routes, over Σ flow · `link_cost`, `(*batch,)`."""
    status: Tensor
    """A `Status` for each scenario, as integers, `(*batch,)`."""
    steps: Tensor
    """How many steps each scenario took, `(*batch,)`."""
    _routes: Routes = field(repr=False)
    _layout: tuple[object, ...] = field(repr=False)

    @property
    def converged(self) -> Tensor:
        """Whether each scenario met the gap and its limits, `(*batch,)`."""
        return self.status == Status.CONVERGED.value


def describe(status: Tensor) -> str | None:
    """One message for all the scenarios that failed, or None if none did."""
    lines = [
        f"- {name_samples(status == kind)} {advice}."
        for kind, advice in _ADVICE.items()
        if (status == kind).any()
    ]
    closing = "Equilibrium.status tells them apart; on_failure='ignore' mutes this."
    return "\n".join(["equilibrium did not converge:", *lines, closing]) if lines else None
