"""Proofs, from the iterates, that a problem has no solution.

They compare each entry with the terms that it is summed from, never with a norm, so a badly scaled
but solvable problem passes none: what they prove holds for some matrix whose entries differ from
the user's by a relative `slack`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, join, norm, positive_or, probe_vector
from torchvi.operators.base import LinearOperator
from torchvi.problems.term import Term


class Support(NamedTuple):
    """The point of a block's domain that maximises ⟨Aᵀy, x⟩."""

    direction: Tensor
    """Aᵀy."""
    sizes: Tensor
    """|A|ᵀ|y|."""
    x: Tensor
    doubt: Tensor | float
    """How much higher the maximum may be. It is infinite if x may be nowhere near it."""


def slack(like: Tensor) -> float:
    """The relative change in the data that a certificate allows: 7e-5 in float32, 4e-10 in 64."""
    return torch.finfo(like.dtype).eps ** 0.6


def is_farkas_vector(y: Tensor, b: Tensor, supports: Iterable[Support], tolerance: float) -> Tensor:
    """Whether ⟨y, Σ Aᵢxᵢ⟩ < ⟨y, b⟩ on all the blocks' domains, so that Σ Aᵢxᵢ = b cannot hold."""
    margin, doubt = dot(y, b), tolerance * dot(y.abs(), b.abs())
    for block in supports:
        margin = margin - dot(block.direction, block.x)
        doubt = doubt + tolerance * dot(block.sizes, block.x.abs()) + block.doubt
    return margin > 10 * doubt


def support_of_box(
    direction: Tensor, sizes: Tensor, lower: Tensor, upper: Tensor, near: Tensor, tolerance: float
) -> Support:
    """An entry of `direction` within rounding of zero counts as zero, as far out as `near`."""
    counts = (size := direction.abs()) > tolerance * sizes
    corner = upper.where(direction > 0, lower).where(counts, 0.0)
    return Support(direction, sizes, corner, dot(size * ~counts, near.abs()))


def is_primal_infeasible(
    operators: Sequence[LinearOperator],
    terms: Sequence[Term],
    blocks: Sequence[Tensor],
    b: Tensor,
    y: Tensor,
) -> Tensor:
    """Whether y is a Farkas vector for domains that are known only by their projections.

    The best xᵢ is the one that a step along Aᵢᵀy no longer moves. The search starts at `blocks`.
    """
    tolerance, eps, supports = slack(y), torch.finfo(y.dtype).eps, []
    y = without_small_entries(y, tolerance)
    for A, term, x in zip(operators, terms, blocks, strict=True):
        direction, sizes = A.rmatvec(y), summands(A.rmatvec, y)
        length = positive_or(norm(x), divide(norm(y) ** 2, norm(direction)))
        step = divide(100 * length, norm(sizes))
        for _ in range(3):
            before, x = x, term.domain.project(x + step * direction)
        # A step too short to change x in this precision is no evidence that x is held.
        moved = (x - before).abs() + torch.where(direction == 0, 0.0, eps * x.abs())
        rests = (moved <= tolerance * step * sizes).all(-1, keepdim=True)
        supports.append(Support(direction, sizes, x, torch.where(rests, 0.0, torch.inf)))
    return is_farkas_vector(y, b, supports, tolerance)


def is_dual_infeasible(
    terms: Sequence[Term], blocks: Sequence[Tensor], directions: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Whether −f still points outward at a point z of the domain far beyond x, and z − x.

    A monotone f has ⟨f(z), z − x*⟩ ≥ 0 at each solution x*, so then none is anywhere near.
    """
    x = join(blocks)
    tolerance = slack(x)
    direction = without_small_entries(join(directions), tolerance)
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
    monotone = dot(there - here, ray) >= -10 * tolerance * dot(there.abs(), ray.abs())
    return growing & (norm(ray) > reach / 2) & descends(there, ray, tolerance) & monotone, ray


def descends(gradient: Tensor, ray: Tensor, tolerance: float) -> Tensor:
    """Whether ⟨gradient, ray⟩ < 0 by more than the `tolerance` of its terms."""
    terms = gradient * ray
    return terms.sum(-1, keepdim=True) < -10 * tolerance * terms.abs().sum(-1, keepdim=True)


def annihilates(matvec: Callable[[Tensor], Tensor], ray: Tensor) -> Tensor:
    """Whether a linear map sends `ray` to zero, to within the slack of each entry's terms."""
    return (matvec(ray).abs() <= slack(ray) * summands(matvec, ray)).all(-1, keepdim=True)


def summands(matvec: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """An estimate from below of |M| |v|, for a matrix M that can only be applied."""
    signs = probe_vector(v.shape[-1], v).sign()
    first = torch.arange(v.shape[-1], device=v.device) % 2 == 0
    probes = (v, v * signs, v * first, v * (signs > 0))
    return torch.stack([matvec(probe).abs() for probe in probes]).amax(0)


def without_small_entries(v: Tensor, tolerance: float) -> Tensor:
    """v without the entries that are on their way to zero. Any vector may serve as a witness."""
    return torch.where(v.abs() > tolerance * norm(v), v, 0.0)
