"""Euclidean lengths of vectors whose squares could overflow or underflow."""

import torch
from torch import Tensor

from torchvi._core.complex import to_pairs
from torchvi._core.vectors import square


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
