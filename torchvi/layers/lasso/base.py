"""The base class of the methods of `UnrolledLasso`."""

from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchvi.engine.parameters import Parameters, Range, Settings
from torchvi.layers.lasso.preconditioner import Preconditioned
from torchvi.layers.schedule import Scheduled

S = TypeVar("S")


class RecoveryMethod(nn.Module, Generic[S]):
    """A method of fixed depth that finds a sparse x with Bx ≈ y. All its `ranges` are learned.

    B is A at unit scale, and each y is zero or has ‖y‖² = n. So the entries of x have a mean
    square near 1, and the parameters are pure numbers.
    """

    ranges: ClassVar[dict[str, Range]]
    whitens: ClassVar[bool] = True
    """Whether B should have unit columns and orthogonal rows."""

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()
        self.settings = Settings(dict.fromkeys(self.ranges), self.ranges)

    def schedule(self, B: Preconditioned, p: Parameters, steps: int) -> dict[str, Tensor]:
        """Each parameter at each step, `(steps, 1)`, and whatever follows from them and B alone."""
        raise NotImplementedError

    def start(self, B: Preconditioned, y: Tensor, x: Tensor) -> S:
        """The state before the first step, from x = 0. Its field `x` is the answer so far."""
        raise NotImplementedError

    def step(self, B: Preconditioned, y: Tensor, state: S, p: Scheduled) -> S:
        """One iteration. It reads no value on the host and changes no tensor in place."""
        raise NotImplementedError


def geometric(first: float, ratio: float, least: float, steps: int, like: Tensor) -> Tensor:
    """max(first · ratioᵏ, least) for each step k, `(steps, 1)`."""
    k = torch.arange(steps, dtype=like.dtype, device=like.device).unsqueeze(-1)
    return (first * ratio**k).clamp(min=least)
