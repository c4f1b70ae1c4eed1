"""Factorisations of a matrix's Gram matrix MMᵀ, by which its rows are made orthonormal.

They are computed in float64, on the host if the device has none. An entry that is not finite counts
as zero, so that one bad sample cannot make a routine raise for all.
"""

import torch
from torch import Tensor

from torchvi._core.devices import decompose
from torchvi._core.tensors import has_float64
from torchvi._core.vectors import divide, positive_or


def in_float64(matrix: Tensor) -> Tensor:
    """The matrix in float64, with zeros for the entries that are not finite."""
    precise = (matrix if has_float64(matrix.device) else matrix.cpu()).double()
    return precise.nan_to_num(0.0, 0.0, 0.0)


def principal_axes(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of MMᵀ in rising order, and its eigenvectors as columns, in float64.

    Eigenvectors have no derivative where eigenvalues tie, so neither result has a gradient.
    """
    precise = in_float64(matrix.detach())
    values, vectors = decompose(torch.linalg.eigh, precise @ precise.mT)
    return values, vectors


def singular_axes(matrix: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The same for the min(m, n) largest eigenvalues. One lost in rounding is 0, as is its vector.

    `eps` is the relative rounding of the matrix's entries.
    """
    m, n = matrix.shape[-2:]
    values, vectors = principal_axes(matrix if m <= n else matrix.mT)
    noise = max(min(m, n) * torch.finfo(torch.float64).eps, 4 * eps**2)
    values = torch.where(values > noise * values[..., -1:], values, 0.0)
    if m > n:
        vectors = divide(in_float64(matrix.detach()) @ vectors, values.sqrt().unsqueeze(-2))
    return values, vectors * (values > 0).unsqueeze(-2)


def gram_factor(matrix: Tensor, ridge: float) -> Tensor:
    """The lower Cholesky factor of MMᵀ with its diagonal raised by a fraction `ridge`, in float64.

    Unlike the eigenvectors, it is differentiable.
    """
    precise = in_float64(matrix)
    gram = (precise @ precise.mT).nan_to_num(0.0, 0.0, 0.0)
    raised = ridge * positive_or(gram.diagonal(dim1=-2, dim2=-1), 1.0)
    return torch.linalg.cholesky(gram + raised.diag_embed())
