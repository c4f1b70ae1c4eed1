"""The Lanczos iteration, in Golub and Kahan's form: on AAᵀ, without squaring the scale of A."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.linalg.krylov import Linear
from torchvi._core.vectors import divide, norm, probe_vector


def lanczos(
    matvec: Linear, rmatvec: Linear, size: int, like: Tensor, steps: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each step's left vector u and its entries α and β of the bidiagonal matrix."""
    v, u, beta = probe_vector(size, like), like.new_zeros(1), like.new_zeros(1)
    for _ in range(steps):
        u = matvec(v) - beta * u
        u = u * divide(1.0, alpha := norm(u))
        v = rmatvec(u) - alpha * v
        v = v * divide(1.0, beta := norm(v))
        yield u, alpha, beta


@torch.no_grad()
def bidiagonal(matvec: Linear, rmatvec: Linear, size: int, like: Tensor, steps: int) -> Tensor:
    """That matrix, `(*batch, steps, steps + 1)`. Its norm approaches ‖A‖ from below."""
    iteration = lanczos(matvec, rmatvec, size, like, steps)
    _, alphas, betas = next(iteration)
    # In a list, these small tensors would keep the allocator from reusing the large ones.
    for _, alpha, beta in iteration:
        alphas, betas = torch.cat([alphas, alpha], -1), torch.cat([betas, beta], -1)
    return betas.diag_embed(1).narrow(-2, 0, steps) + pad(alphas.diag_embed(), (0, 1))
