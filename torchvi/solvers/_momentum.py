"""The momentum of FISTA, with O'Donoghue and Candès's restart."""

import torch
from torch import Tensor

from torchvi._core.vectors import dot


def extrapolate(x: Tensor, last: Tensor, ahead: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Where the next step starts, and the next tₖ of Beck and Teboulle.

    The step from `ahead` led to x, and the one before it to `last`. Momentum that points uphill is
    dropped.
    """
    move = x - last
    t = t.masked_fill(dot(ahead - x, move) > 0, 1.0)
    following = 0.5 + (0.25 + t * t).sqrt()
    return torch.addcmul(x, (t - 1) / following, move), following
