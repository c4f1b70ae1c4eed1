"""An error bound for a structured VI that splits one composite problem, as denoising does.

With blocks x and z tied by Ax + Sz = b, where S is diagonal and z has only a penalty g, the problem
is 0 ∈ f(x) + ∂h(x) + Kᵀ∂g(c − Kx). Suppose that f is strongly monotone with modulus μ, that λ is an
ε-subgradient of g there, and that v is what the inclusion misses by. Then

    ‖x − x*‖ ≤ ‖v‖ / μ + √(ε / μ).

That takes a few products, where an estimate of ‖J⁻¹‖ takes more than the solve did.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear
from torchvi._core.vectors import divide, dot, norm, positive_or, probe_vector
from torchvi.problems.block import Block
from torchvi.sets.base import Reals


def diagonal_of(matrix: Linear, like: Tensor) -> Tensor:
    """The diagonal of a square matrix that acts on vectors like `like`, or 0 if it has more."""
    probe = probe_vector(like.shape[-1], like).expand_as(like)
    diagonal, image = matrix(torch.ones_like(like)), matrix(probe)
    alone = (image - diagonal * probe).abs() <= 16 * torch.finfo(like.dtype).eps * image.abs()
    return diagonal * alone.all(-1, keepdim=True)


def composite_bound(
    blocks: Sequence[Block], parts: Sequence[Tensor], multiplier: Tensor, b: Tensor
) -> Tensor | None:
    """A bound on the distance of the `parts` from the solution, `(*batch, 1)`, which may be inf.

    It is None if the blocks are not of that kind.
    """
    if len(blocks) != 2:
        return None
    (first, x), (last, z) = sorted(zip(blocks, parts, strict=True), key=lambda it: it[0].f is None)
    g, free = last.penalty, last.f is None and isinstance(last.domain, Reals)
    if first.f is None or g is None or not free or last.size != last.A.shape[0]:
        return None
    if not first.domain.convex:
        return None
    slopes, S = diagonal_of(Jacobian(first.f, x).transposed, x), diagonal_of(last.A.matvec, z)
    modulus, least = slopes.amin(-1, keepdim=True), S.abs().amin(-1, keepdim=True)

    # One proximal step in each block gives points with known subgradients.
    s, t = 1 / positive_or(slopes.amax(-1, keepdim=True), 1.0), _step(z, S * multiplier)
    gradient = first.f(x) - first.A.rmatvec(multiplier)
    x_hat, z_hat = first.prox(x - s * gradient, s), g.prox(z + t * S * multiplier, t)
    subgradient = S * multiplier + (z - z_hat) / t
    v = (x - x_hat) / s - gradient + first.f(x_hat) - first.A.rmatvec(divide(subgradient, S))
    feasible = divide(b - first.A.matvec(x_hat), S)
    value = g.value(feasible)
    epsilon = value - g.value(z_hat) - dot(subgradient, feasible - z_hat)
    epsilon = epsilon.clamp(min=0) + 4 * torch.finfo(x.dtype).eps * value.abs()

    distance = norm(v) / modulus + (epsilon / modulus).sqrt()
    gain = first.A.norm(x).unsqueeze(-1) / least
    bound = torch.hypot(distance + norm(x - x_hat), gain * distance + norm(z - feasible))
    return bound.where((modulus > 0) & (least > 0) & ~bound.isnan(), torch.inf)


def _step(z: Tensor, subgradient: Tensor) -> Tensor:
    return positive_or(divide(norm(z), norm(subgradient)), 1.0)
