"""Arithmetic on batches of vectors.

A number that belongs to a sample has shape `(*batch, 1)` here and in every solver, so that it
multiplies a `(*batch, n)` vector as it would on paper.
"""

from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from torchvi._core.products import times as times
from torchvi._core.tensors import concrete

_LONGEST_CACHED = 2**16


def dot(u: Tensor, v: Tensor) -> Tensor:
    """⟨u, v⟩ for each sample."""
    return (u * v).sum(-1, keepdim=True)


def square(u: Tensor) -> Tensor:
    """‖u‖² for each sample."""
    return dot(u, u)


def norm(u: Tensor) -> Tensor:
    """‖u‖ for each sample, with gradient 0 at u = 0."""
    return torch.linalg.vector_norm(u, dim=-1, keepdim=True)


def divide(top: Tensor | float, bottom: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """top / bottom, or `otherwise` where bottom vanishes. The gradient is finite there too."""
    vanishes = bottom.abs() < torch.finfo(bottom.dtype).tiny
    quotient = top / bottom.masked_fill(vanishes, 1.0)
    if isinstance(otherwise, Tensor):
        return torch.where(vanishes, otherwise, quotient)
    return quotient.masked_fill(vanishes, otherwise)


def positive_or(value: Tensor, fallback: Tensor | float) -> Tensor:
    """`value` where it is positive and finite, and `fallback` elsewhere."""
    return torch.where((value > 0) & (value < torch.inf), value, fallback)


def power_of_two(value: Tensor) -> Tensor:
    """A nearby power of two: a factor that rounds nothing and has no gradient."""
    # Not plain rounding, whose ties are common values such as √2.
    return (value.detach().log2() + 0.45).floor().exp2()


def join(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate vectors whose batch dimensions broadcast."""
    if len(parts) == 1:
        return parts[0]
    batch = parts[0].shape[:-1]
    if any(part.shape[:-1] != batch for part in parts):
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        parts = [part.expand(*batch, part.shape[-1]) for part in parts]
    return torch.cat(list(parts), -1)


def probe_vector(size: int, like: Tensor) -> Tensor:
    """A fixed unit vector with no pattern, to probe with where a random one would do.

    It leaves the global generator alone. Its entries are a quadratic sequence modulo a prime,
    shifted so that neither an entry nor their mean is zero. Callers must not change it.
    """
    if concrete(like) and size <= _LONGEST_CACHED:
        return _cached_probe(size, like.dtype, like.device)
    return _probe(size, like.dtype, like.device)


def _probe(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    prime = 1_000_003
    k = torch.arange(1, size + 1, device=device) % prime
    entries = ((k * k * 381_966 + k * 414_213) % prime).to(dtype) / prime - 0.45
    return divide(entries, norm(entries))


@lru_cache(maxsize=32)
def _cached_probe(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # So that autograd can save it later.
        return _probe(size, dtype, device)
