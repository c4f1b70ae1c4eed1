"""One factorisation of A, after which every sample can have its own penalty for free."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense


class Spectrum(NamedTuple):
    """A = UB, where U has orthonormal columns and BBᵀ = diag(values), with k = min(m, n)."""

    U: Dense
    B: Dense
    values: Tensor
    """The squares of the singular values, `(*batch, k)`. Where one is 0, so is its column of U."""


def spectrum_of(A: LinearOperator, like: Tensor) -> Spectrum:
    """Factor A, or reuse its factors if it has not changed."""
    return A.derived(("spectrum", like.dtype), lambda: _factor(A.to_dense(like)))


def _factor(matrix: Tensor) -> Spectrum:
    precise, (m, n) = matrix.double().nan_to_num(0.0, 0.0, 0.0), matrix.shape[-2:]
    values, vectors = torch.linalg.eigh(precise @ precise.mT if m <= n else precise.mT @ precise)
    # Below this, a value is rounding: of the Gram matrix, or of the user's own entries.
    noise = max(min(m, n) * torch.finfo(torch.float64).eps, 4 * torch.finfo(matrix.dtype).eps ** 2)
    values = torch.where(values > noise * values[..., -1:], values, 0.0)
    if m > n:
        vectors = divide(precise @ vectors, values.sqrt().unsqueeze(-2))
    U = vectors * (values > 0).unsqueeze(-2)
    U, B = U.to(matrix.dtype).contiguous(), (U.mT @ precise).to(matrix.dtype)
    return Spectrum(Dense(U), Dense(B), values.to(matrix.dtype))
