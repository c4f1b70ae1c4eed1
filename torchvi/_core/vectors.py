"""Arithmetic on batches of vectors.

A number that belongs to a sample has shape `(*batch, 1)` here and in every solver, so that it
multiplies a `(*batch, n)` vector as it would on paper.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchvi._core import compat
from torchvi._core.tensors import on_host

# Multiplications below which a product gains nothing from oneDNN.
_SMALL_PRODUCT = 2**22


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
    return torch.where(vanishes, otherwise, top / torch.where(vanishes, 1.0, bottom))


def positive_or(value: Tensor, fallback: Tensor | float) -> Tensor:
    """`value` where it is positive and finite, and `fallback` elsewhere."""
    return torch.where((value > 0) & value.isfinite(), value, fallback)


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
    shifted so that neither an entry nor their mean is zero.
    """
    prime = 1_000_003
    k = torch.arange(1, size + 1, device=like.device) % prime
    entries = ((k * k * 381_966 + k * 414_213) % prime).to(like.dtype) / prime - 0.45
    return divide(entries, norm(entries))


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """The product of a matrix `(*batch, m, n)` with each vector of `x`, `(*batch, n)`."""
    if matrix.ndim > 2:
        return torch.einsum("...mn,...n->...m", matrix, x)
    if _suits_onednn(matrix, x):
        return _OneDNNProduct.apply(matrix, x)
    return x @ matrix.mT


def _suits_onednn(matrix: Tensor, x: Tensor) -> bool:
    return (
        x.dtype == matrix.dtype == torch.float32
        and not torch.compiler.is_compiling()  # The next line would pin a dynamic batch.
        and x.numel() * matrix.shape[0] > _SMALL_PRODUCT
        and x.ndim > 1
        and on_host(x)
        and on_host(matrix)
        and compat.has_onednn()
        and not compat.dispatch_mode_active()  # A FLOP counter would miss the product.
    )


class _OneDNNProduct(torch.autograd.Function):
    """x Mᵀ through oneDNN, which is twice as fast as the default BLAS on AMD processors."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(matrix, x if ctx.needs_input_grad[0] else None)
        if not (matrix.is_contiguous() or matrix.mT.is_contiguous()):
            matrix = matrix.contiguous()
        return compat.onednn_product(x.contiguous(), matrix)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        matrix, x = ctx.saved_tensors
        return (
            None if x is None else times(x.flatten(0, -2).mT, grad.flatten(0, -2).mT),
            times(matrix.mT, grad) if ctx.needs_input_grad[1] else None,
        )
