"""Proofs, from the iterates, that a problem has no solution.

Both need only projections. Both compare each entry with the terms that it is summed from, never
with a norm, so a badly scaled but solvable problem passes neither: what they prove holds for some
matrix whose entries differ from the user's by a relative `slack`.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, join, norm, positive_or, probe_vector
from torchvi.operators.base import LinearOperator
from torchvi.problems.term import Term


def slack(like: Tensor) -> float:
    """The relative change in the data that a certificate allows: 7e-5 in float32, 4e-10 in 64."""
    return torch.finfo(like.dtype).eps ** 0.6


def is_primal_infeasible(
    operators: Sequence[LinearOperator],
    terms: Sequence[Term],
    blocks: Sequence[Tensor],
    b: Tensor,
    y: Tensor,
) -> Tensor:
    """Whether ⟨y, Σ Aᵢxᵢ⟩ < ⟨y, b⟩ on all the terms' domains, so that Σ Aᵢxᵢ = b cannot hold.

    The best xᵢ is the one that a push along Aᵢᵀy no longer moves. The search starts at `blocks`.
    """
    y, tolerance, eps = _cleaned(y), slack(y), torch.finfo(y.dtype).eps
    margin, size, rests = dot(y, b), dot(y.abs(), b.abs()), torch.ones_like(y[..., :1]).bool()
    for A, term, x in zip(operators, terms, blocks, strict=True):
        push, sizes = A.rmatvec(y), summands(A.rmatvec, y)
        step = divide(100 * positive_or(norm(x), divide(norm(y) ** 2, norm(push))), norm(sizes))
        for _ in range(3):
            before, x = x, term.domain.project(x + step * push)
        # A push too weak to change x in this precision is no evidence that x is held.
        moved = (x - before).abs() + torch.where(push == 0, 0.0, eps * x.abs())
        rests = rests & (moved <= tolerance * step * sizes).all(-1, keepdim=True)
        margin, size = margin - dot(push, x), size + dot(sizes, x.abs())
    return rests & (margin > 10 * tolerance * size)


def is_dual_infeasible(
    terms: Sequence[Term], blocks: Sequence[Tensor], directions: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Whether f still pulls outward at a point z of the domain far beyond x, and z − x.

    A monotone f has ⟨f(z), z − x*⟩ ≥ 0 at each solution x*, so then none is anywhere near.
    """
    x, direction = join(blocks), _cleaned(join(directions))
    tolerance = slack(x)
    growing = norm(direction) > 0.1 * norm(x)
    if not growing.any() or any(term.penalised for term in terms):
        return torch.zeros_like(growing), direction
    reach = torch.where(growing, norm(x) / torch.finfo(x.dtype).eps ** 2, 0.0)
    far = (x + divide(reach, norm(direction)) * direction).split([b.shape[-1] for b in blocks], -1)
    ends = [term.domain.project(z) for term, z in zip(terms, far, strict=True)]
    here, there = (
        join([t.field(z) for t, z in zip(terms, zs, strict=True)]) for zs in (blocks, ends)
    )
    ray = join(ends) - x
    least = 10 * tolerance * dot(there.abs(), ray.abs())
    outward, monotone = dot(there, ray) < -least, dot(there - here, ray) >= -least
    return growing & (norm(ray) > reach / 2) & outward & monotone, ray


def annihilates(matvec: Callable[[Tensor], Tensor], ray: Tensor) -> Tensor:
    """Whether a linear map sends `ray` to zero, to within the slack of each entry's terms."""
    return (matvec(ray).abs() <= slack(ray) * summands(matvec, ray)).all(-1, keepdim=True)


def summands(matvec: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """An estimate from below of |M| |v|, for a matrix M that can only be applied."""
    signs = probe_vector(v.shape[-1], v).sign()
    first = torch.arange(v.shape[-1], device=v.device) % 2 == 0
    probes = (v, v * signs, v * first, v * (signs > 0))
    return torch.stack([matvec(probe).abs() for probe in probes]).amax(0)


def _cleaned(v: Tensor) -> Tensor:
    """v without the entries that are on their way to zero. Any vector may serve as a witness."""
    return torch.where(v.abs() > slack(v) * norm(v), v, 0.0)
