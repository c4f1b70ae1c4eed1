"""The largest singular value of a matrix, and of an operator known only by its products."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.linalg.krylov import Linear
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
    return unit * torch.linalg.eigvalsh(gram).select(-1, -1).clamp(min=0.5).sqrt()


def estimated_norm(matvec: Linear, rmatvec: Linear, size: int, like: Tensor) -> Tensor:
    """An estimate of ‖A‖ that is at most 2% too high, and all but never too low.

    It keeps a few vectors. Its gradient is that of ‖Aᵀu‖, for the leading Ritz vector u.
    """
    start = matvec(probe_vector(size, like))
    with torch.no_grad():
        # In a list, these small tensors would keep the allocator from reusing the large ones.
        alphas = betas = start.narrow(-1, 0, 0)
        for _, alpha, beta in _bidiagonalize(matvec, rmatvec, size, like):
            alphas, betas = torch.cat([alphas, alpha], -1), torch.cat([betas, beta], -1)
        bidiagonal = betas.diag_embed(1).narrow(-2, 0, _STEPS) + pad(alphas.diag_embed(), (0, 1))
        value = exact_norm(bidiagonal)
    if not start.requires_grad:
        return _MARGIN * value
    with torch.no_grad():  # Repeating the steps spares keeping the basis.
        weights = torch.linalg.eigh(_scaled_gram(bidiagonal)[1]).eigenvectors.select(-1, -1)
        ritz = torch.zeros_like(start)
        for k, (u, _, _) in enumerate(_bidiagonalize(matvec, rmatvec, size, like)):
            ritz = ritz + weights.narrow(-1, k, 1) * u
    slope = norm(rmatvec(divide(ritz, norm(ritz)))).squeeze(-1)
    return _MARGIN * (value + (slope - slope.detach()))


def _bidiagonalize(
    matvec: Linear, rmatvec: Linear, size: int, like: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Golub and Kahan's u, α and β: Lanczos on AAᵀ, without squaring the scale of A."""
    v, u, beta = probe_vector(size, like), like.new_zeros(1), like.new_zeros(1)
    for _ in range(_STEPS):
        u = matvec(v) - beta * u
        u = u * divide(1.0, alpha := norm(u))
        v = rmatvec(u) - alpha * v
        v = v * divide(1.0, beta := norm(v))
        yield u, alpha, beta


def _scaled_gram(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The largest entry c of M, and MMᵀ / c².

    Dividing keeps the squares in range. If an entry is NaN then so is c, which hands NaN to the
    one sample where an eigenvalue routine would raise for all.
    """
    unit = matrix.detach().abs().amax((-2, -1), keepdim=True)
    matrix = torch.where(unit.isfinite(), divide(matrix, unit), 0.0)
    return unit.squeeze((-2, -1)), matrix @ matrix.mH
