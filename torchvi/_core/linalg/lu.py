"""LU factorisation of a batch of dense matrices."""

import torch
from torch import Tensor

from torchvi._core.linalg.krylov import Linear

# After torch.set_num_threads, MKL hangs on a batch of matrices much larger than this.
_LARGEST_BATCHED = 140


def lu_factor(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factors and pivots of `(*batch, n, n)`. A singular matrix raises no error."""
    if not matrix.is_cpu or matrix.shape[-1] <= _LARGEST_BATCHED or matrix.shape[:-2].numel() <= 1:
        lu, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    else:
        factors = [torch.linalg.lu_factor_ex(one)[:2] for one in matrix.flatten(0, -3)]
        lu, pivots = (
            torch.stack(part).unflatten(0, matrix.shape[:-2]) for part in zip(*factors, strict=True)
        )
    return lu, pivots


def lu_inverse(matrix: Tensor) -> Linear:
    """r ↦ M⁻¹r for `(*batch, n, n)`. It is differentiable, and not finite where M is singular."""
    lu, pivots = lu_factor(matrix)
    return lambda r: torch.linalg.lu_solve(lu, pivots, r.unsqueeze(-1)).squeeze(-1)
