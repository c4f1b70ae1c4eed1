"""When to restart an averaged iteration, and how to retune its penalty safely.

The rules are those of Applegate and others, "Practical large-scale linear programming using
primal-dual hybrid gradient" (2021).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import positive_or

_SUFFICIENT, _NECESSARY, _LONGEST = 0.2, 0.8, 0.36
# A penalty stays within this factor of the one that the data's scale suggests.
_FURTHEST = 1e6


class Restarts(NamedTuple):
    """Each sample's progress since its last restart, `(*batch, 1)`."""

    began: Tensor
    """The step of the last restart."""
    first: Tensor
    """The residual then."""
    last: Tensor
    """The residual at the last review."""

    @classmethod
    def begin(cls, like: Tensor) -> "Restarts":
        never = torch.full_like(like, torch.inf)
        return cls(torch.zeros_like(like), never, never)

    def anchor_weight(self, step: int) -> Tensor:
        """Halpern's weight on the restart point at a step."""
        return 1 / (step - self.began + 2)

    def review(self, residual: Tensor, step: int) -> tuple[Tensor, "Restarts"]:
        """Which samples restart now: those that gained much, have stalled, or ran for long."""
        stalled = (residual <= _NECESSARY * self.first) & (residual > self.last)
        due = (
            (residual <= _SUFFICIENT * self.first)
            | stalled
            | (step - self.began >= _LONGEST * step)
        )
        began, first = torch.where(due, step, self.began), torch.where(due, residual, self.first)
        return due, Restarts(began, first, residual)


def retuned(penalty: Tensor, estimate: Tensor, typical: Tensor, step: int) -> Tensor:
    """Move log `penalty` halfway to a positive `estimate`, within bounds.

    The largest move allowed fades as the steps go by, so that the iteration settles into one with
    a fixed penalty, which converges.
    """
    most = 1 + 4 / (1 + step / 2000) ** 2
    change = (positive_or(estimate, penalty) / penalty).sqrt().clamp(1 / most, most)
    return (penalty * change).clamp(typical / _FURTHEST, typical * _FURTHEST)
