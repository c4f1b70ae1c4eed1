"""The largest singular value of a matrix, and of an operator known only by its products."""

import torch
from torch import Tensor

from torchvi._core.devices import decompose
from torchvi._core.linalg.krylov import Linear
from torchvi._core.linalg.lanczos import bidiagonal, lanczos
from torchvi._core.vectors import divide, norm, probe_vector

# From a random start, k Lanczos steps miss ‖A‖² by a fraction ε with probability at most
# 1.65 √n exp(−√ε (2k − 1)), whatever the spectrum (Kuczyński and Woźniakowski, "Estimating the
# largest eigenvalue by the power and Lanczos algorithms with a random start", 1992).
# For this margin and a million unknowns that is 3e-4.
_STEPS = 40
_MARGIN = 1.02


def exact_norm(matrix: Tensor) -> Tensor:
    """‖M‖ for each matrix of `(*batch, m, n)`, from the smaller of its Gram matrices."""
    unit, gram = _scaled_gram(matrix if matrix.shape[-2] <= matrix.shape[-1] else matrix.mT)
    # With an entry of size 1 the eigenvalue is at least 1, so the floor acts only on M = 0.
    return unit * decompose(torch.linalg.eigvalsh, gram).select(-1, -1).clamp(min=0.5).sqrt()


def estimated_norm(matvec: Linear, rmatvec: Linear, size: int, like: Tensor) -> Tensor:
    """An estimate of ‖A‖ that is at most 2% too high, and almost never too low.

    It keeps a few vectors. Its gradient is that of ‖Aᵀu‖, for the leading Ritz vector u.
    """
    start = matvec(probe_vector(size, like))
    reduced = bidiagonal(matvec, rmatvec, size, like, _STEPS)
    value = exact_norm(reduced)
    if not start.requires_grad:
        return _MARGIN * value
    with torch.no_grad():  # The steps are repeated, so that the basis need not be stored.
        weights = decompose(torch.linalg.eigh, _scaled_gram(reduced)[1])[1].select(-1, -1)
        ritz = torch.zeros_like(start)
        for k, (u, _, _) in enumerate(lanczos(matvec, rmatvec, size, like, _STEPS)):
            ritz = ritz + weights.narrow(-1, k, 1) * u
    slope = norm(rmatvec(divide(ritz, norm(ritz)))).squeeze(-1)
    return _MARGIN * (value + (slope - slope.detach()))


def _scaled_gram(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The largest entry c of M, and MMᵀ / c².

    Dividing keeps the squares in range. If an entry is NaN then so is c, which hands NaN to the
    one sample where an eigenvalue routine would raise for all.
    """
    unit = matrix.detach().abs().amax((-2, -1), keepdim=True)
    matrix = torch.where(unit.isfinite(), divide(matrix, unit), 0.0)
    return unit.squeeze((-2, -1)), matrix @ matrix.mH
