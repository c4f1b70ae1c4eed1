"""Complex vectors as real ones. Solvers work over the reals, and see each entry as a pair."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvi._core.tensors import concrete, widened


def complexified(x: Tensor) -> Tensor:
    """`x` in the complex dtype of its precision."""
    return x if x.is_complex() else torch.complex(x := widened(x), torch.zeros_like(x))


def to_pairs(z: Tensor) -> Tensor:
    """(Re z₁, Im z₁, Re z₂, …): `(*batch, n)` to `(*batch, 2n)`. Norms stay as they are."""
    return torch.view_as_real(complexified(z).resolve_conj()).flatten(-2)


def from_pairs(x: Tensor) -> Tensor:
    """The inverse of `to_pairs`."""
    pairs = x.unflatten(-1, (x.shape[-1] // 2, 2))
    if concrete(x) and x.is_contiguous() and x.numel() > 0 and x.storage_offset() % 2 == 0:
        return torch.view_as_complex(pairs.flatten().view(pairs.shape))
    return torch.complex(*pairs.unbind(-1))


def by_parts(linear: Callable[[Tensor], Tensor], z: Tensor, batch_dims: int) -> Tensor:
    """A real linear map of a complex `z`, in one call. The map may have `batch_dims` of its own."""
    z = z[(None,) * (batch_dims + 1 - z.ndim)]
    return torch.complex(*linear(torch.stack([z.real, z.imag])).unbind())


def by_modulus(shrink: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """The vector with the phases of `z` and the moduli shrink(|z|)."""
    modulus = z.abs()
    # A tiny modulus stands in for 0, so that the ratio there is the slope of `shrink`.
    modulus = torch.where(modulus == 0, torch.finfo(modulus.dtype).tiny ** 0.75, modulus)
    return z * (shrink(modulus) / modulus)
