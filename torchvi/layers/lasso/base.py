"""What the methods of `UnrolledLasso` share: their base class, and soft thresholding.

Entries are real, or complex and held as pairs (Re, Im).
"""

from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchvi.engine.parameters import Parameters, Range, Settings
from torchvi.layers.lasso.preconditioner import Preconditioned
from torchvi.layers.schedule import Scheduled
from torchvi.penalties.entrywise import soft_threshold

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


def moduli(x: Tensor, pairs: bool) -> Tensor:
    """|xᵢ|, in the shape of x: both parts of a pair get its modulus."""
    if not pairs:
        return x.abs()
    parts = x.unflatten(-1, (x.shape[-1] // 2, 2))
    return torch.linalg.vector_norm(parts, dim=-1, keepdim=True).expand_as(parts).flatten(-2)


def with_moduli(x: Tensor, old: Tensor, new: Tensor, pairs: bool) -> Tensor:
    """The signs or phases of x, whose moduli are `old`, with the moduli `new`."""
    if not pairs:
        return new.copysign(x)
    return x * (new / old.clamp(min=torch.finfo(x.dtype).tiny ** 0.5))


def shrink(x: Tensor, threshold: Tensor, pairs: bool) -> Tensor:
    """Lower each modulus by `threshold`, and stop at zero."""
    if not pairs:
        return soft_threshold(x, threshold)
    sizes = moduli(x, pairs)
    return with_moduli(x, sizes, (sizes - threshold).relu(), pairs)
