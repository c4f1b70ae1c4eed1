"""Steps whose parameters are all computed before the first, on a problem that is posed once.

Every tensor operation is a kernel launch on an accelerator. Mapping a learned offset into its
range takes about ten, so a layer does that for all its steps at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor, nn

from torchvi._core.part import shallow_copy
from torchvi.engine.parameters import Parameters

M = TypeVar("M", bound=nn.Module)


@dataclass(frozen=True)
class Scheduled(Parameters):
    """One step's parameters. A solver takes those in `values` as they are."""

    values: Mapping[str, Tensor] = field(default_factory=dict)

    def __call__(self, name: str, default: Tensor | float = 1.0, **limits: Tensor | None) -> Tensor:
        if name in self.values:
            return self.values[name]
        return super().__call__(name, default, **limits)

    def chosen(self, name: str) -> bool:
        return name not in self.values and super().chosen(name)


def by_step(p: Parameters, schedule: Mapping[str, Tensor]) -> list[Scheduled]:
    """The parameters of each step, from values of shape `(steps, ...)`."""
    rows = zip(*(values.unbind() for values in schedule.values()), strict=True)
    return [
        Scheduled(
            p.settings, p.ranges, p.like, k, True, values=dict(zip(schedule, row, strict=True))
        )
        for k, row in enumerate(rows)
    ]


def replaced(part: M, **attributes: Any) -> M:
    """A copy of a part with other attributes, for one step. Nothing is checked or registered."""
    twin = shallow_copy(part)
    twin.__dict__.update(attributes)
    return twin
