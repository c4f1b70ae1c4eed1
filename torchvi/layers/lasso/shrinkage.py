"""Sizes and soft thresholding of entries that are real, or complex and held as pairs (Re, Im)."""

import torch
from torch import Tensor

from torchvi.penalties.entrywise import soft_threshold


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
