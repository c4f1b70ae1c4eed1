"""What keeps a method from diverging on a matrix that its theory does not cover."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, norm, square
from torchvi.layers.lasso.preconditioner import Preconditioned

# A sample diverges if its residual is `_GROWTH` times its least so far, within these multiples of
# ‖y‖. On random matrices, message passing stays below that limit even where it finds no sparse x.
_GROWTH, _LOWEST_LIMIT, _HIGHEST_LIMIT = 3.0, 0.4, 1.5
# On a structured matrix, it stalls if after so many steps its residual is above this multiple.
_STALL_STEPS, _STALL_LIMIT = 3, 0.7


class Safeguard(NamedTuple):
    """Which samples take a method's fallback step. Each tensor broadcasts to `(*batch, 1)`."""

    active: Tensor
    """True from the start if B does not suit the method, or once a sample diverges or stalls."""
    limit: Tensor
    """The length of the residual at which that happens."""
    lowest: Tensor
    """The limit never falls below this."""

    @classmethod
    def start(cls, B: Preconditioned, y: Tensor, active: Tensor) -> "Safeguard":
        y_norm = y.new_full((1,), B.shape[1] ** 0.5)
        return cls(active, _HIGHEST_LIMIT * y_norm, _LOWEST_LIMIT * y_norm)

    @staticmethod
    def ceilings(B: Preconditioned, steps: int, like: Tensor) -> Tensor:
        """The most that each step leaves the limit at, `(steps, 1)`."""
        taken = torch.arange(1, steps + 1, device=like.device).unsqueeze(-1)
        stalls = (taken == _STALL_STEPS) & B.coherence.structured
        return like.new_full((steps, 1), torch.inf).masked_fill(
            stalls, _STALL_LIMIT * B.shape[1] ** 0.5
        )

    def check(
        self, B: Preconditioned, y: Tensor, x: Tensor, ceiling: Tensor, slack: float = 1.0
    ) -> tuple["Safeguard", Tensor, Tensor]:
        """The next safeguard, x and y − Bx. A sample that fails restarts at x = 0.

        `slack` multiplies every limit, for a method whose residual may rise on the way.
        """
        residual = y - B.matvec(x)
        length = norm(residual.detach())
        active = self.active | (length > (self.limit if slack == 1 else slack * self.limit))
        restart = (active ^ self.active).to(x.dtype)
        limit = (_GROWTH * length).clamp(self.lowest, ceiling).minimum(self.limit)
        x = torch.addcmul(x, restart, x, value=-1)
        return Safeguard(active, limit, self.lowest), x, torch.lerp(residual, y, restart)


def no_worse_than_zero(B: Preconditioned, y: Tensor, x: Tensor) -> Tensor:
    """x if ‖Bx − y‖ ≤ ‖y‖, and otherwise the multiple of x in [0, 1] that fits y best."""
    image = B.matvec(x)
    best = divide(dot(image, y), square(image), 1.0)
    return x * best.clamp(min=0).masked_fill(best >= 0.5, 1.0)  # ‖Bx − y‖ ≤ ‖y‖ just if best ≥ ½.
