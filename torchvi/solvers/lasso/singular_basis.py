"""One factorisation of A, after which every sample can have its own penalty for free."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense

# Columns get units of their own, which cost a sort in each step with a radius, if one is so many
# times longer than another. One that is negligible beside the longest is left as it is.
_UNEVEN, _NEGLIGIBLE = 4.0, 1e-12


class Spectrum(NamedTuple):
    """A = UB · diag(units), where U has orthonormal columns and BBᵀ = diag(values)."""

    U: Dense
    B: Dense
    values: Tensor
    """The squares of the singular values, `(*batch, min(m, n))`. Where one is 0, so is its column
    of U."""
    units: Tensor
    """The lengths of A's columns, `(*batch, n)`, or a single 1 if they are all alike."""


def spectrum_of(A: LinearOperator, like: Tensor) -> Spectrum:
    """Factor A, or reuse its factors if it has not changed."""
    return A.derived(("spectrum", like.dtype), lambda: _factor(A.to_dense(like)))


def _factor(matrix: Tensor) -> Spectrum:
    precise, (m, n) = matrix.double().nan_to_num(0.0, 0.0, 0.0), matrix.shape[-2:]
    units = _units(precise)
    precise = precise / units.unsqueeze(-2)
    values, vectors = torch.linalg.eigh(precise @ precise.mT if m <= n else precise.mT @ precise)
    # Below this, a value is rounding: of the Gram matrix, or of the user's own entries.
    noise = max(min(m, n) * torch.finfo(torch.float64).eps, 4 * torch.finfo(matrix.dtype).eps ** 2)
    values = torch.where(values > noise * values[..., -1:], values, 0.0)
    if m > n:
        vectors = divide(precise @ vectors, values.sqrt().unsqueeze(-2))
    U = vectors * (values > 0).unsqueeze(-2)
    U, B = U.to(matrix.dtype).contiguous(), (U.mT @ precise).to(matrix.dtype)
    return Spectrum(Dense(U), Dense(B), values.to(matrix.dtype), units.to(matrix.dtype))


def _units(matrix: Tensor) -> Tensor:
    lengths = matrix.square().sum(-2).sqrt()
    longest = lengths.amax(-1, keepdim=True)
    lengths = torch.where(lengths > _NEGLIGIBLE * longest, lengths, longest)
    uneven = _UNEVEN * lengths.amin(-1, keepdim=True) < longest
    return torch.where(uneven & (longest > 0), lengths, 1.0) if uneven.any() else matrix.new_ones(1)
