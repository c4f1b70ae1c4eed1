"""Euclidean lengths of vectors whose squares could overflow or underflow."""

import torch
from torch import Tensor

from torchvi._core.complex import to_pairs
from torchvi._core.tensors import on_host
from torchvi._core.vectors import norm, square


def rescaled(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A multiple v of u that is safe to square, ‖v‖, and ‖u‖.

    For u = 0, a constant above 0 stands for ‖v‖, and all derivatives of both lengths are 0.
    """
    if on_host(u) and in_range(length := norm(u)):
        return u, length, length
    scaled, unit = by_largest(u)
    length = scaled_square(scaled).sqrt()
    return scaled, length, unit * length


def in_range(lengths: Tensor) -> bool:
    """Whether the squares from which these lengths came cannot have lost digits to their range."""
    if lengths.numel() == 0:
        return True
    least, most = (end.item() for end in lengths.detach().aminmax())
    bound = torch.finfo(lengths.dtype).max ** 0.25
    return 1 / bound < least and most < bound


def by_largest(u: Tensor) -> tuple[Tensor, Tensor]:
    """u divided by its largest magnitude, and that magnitude. Zero stays zero."""
    if u.shape[-1] == 0:
        return u, u.real.new_zeros(*u.shape[:-1], 1)
    largest = u.detach().abs().amax(-1, keepdim=True)
    return u / divisor(largest), largest


def divisor(largest: Tensor) -> Tensor:
    """`largest`, or 1 where it is too small to divide by."""
    return largest.masked_fill(largest < torch.finfo(largest.dtype).tiny, 1.0)


def scaled_square(scaled: Tensor) -> Tensor:
    """‖u‖² of a result of `by_largest`, which is at least 1. For u = 0 it is a constant above 0.

    So its root and its reciprocal have finite derivatives of every order.
    """
    return square(to_pairs(scaled) if scaled.is_complex() else scaled).clamp(min=0.5)
