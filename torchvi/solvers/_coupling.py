"""The constants from which the splitting methods choose their penalty and their steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, join, norm, positive_or, probe_vector
from torchvi.problems.structured import StructuredVI

# Of 1, 2 and 4, this took the fewest steps on matrix games and on skew linear problems.
_LONGEST_STEP = 2.0


class Coupling(NamedTuple):
    """Each tensor but `beta` has one entry for each block, `(*batch, m)`."""

    lipschitz: Tensor
    """The Lipschitz constant of fᵢ, or an estimate of it from one secant."""
    squared_norms: Tensor
    """‖Aᵢ‖²."""
    known_lipschitz: Tensor
    """`lipschitz` with zero in place of each estimate."""
    known: tuple[bool, ...]
    """Whether each block's Lipschitz constant is known."""
    beta: Tensor
    """The penalty at which β‖A‖² equals the curvature of the costs, in any units."""


def measure_coupling(problem: StructuredVI, x: Tensor) -> Coupling:
    """Measure a structured VI around its starting point."""
    violation = norm(problem.violation(problem.images(x)))
    lipschitz, squared_norms, known, terms = [], [], [], []
    for block, part in problem.each(x):
        matrix_norm = block.A.norm(x).unsqueeze(-1)
        length = positive_or(norm(part).maximum(divide(violation, matrix_norm)), 1.0)
        slope, value = block.slope(part, length), block.field(part)
        f_norm = block.free_norm(part, value, value, slope * length)
        if block.penalty is not None:
            f_norm = f_norm + block.penalty._slope(length * probe_vector(block.size, x))
        curvature, squared = slope.maximum(f_norm / length), matrix_norm**2
        lipschitz.append(slope)
        squared_norms.append(squared)
        known.append(block.lipschitz(x) is not None)
        terms.append(join([curvature, torch.where(curvature > 0, squared, 0.0), squared]))
    curvature, of_blocks_with_costs, of_all = problem.total(sum(terms[1:], terms[0])).split(1, -1)
    beta = positive_or(divide(curvature, of_blocks_with_costs), divide(1.0, of_all, 1.0))
    known_lipschitz = join([value * sure for value, sure in zip(lipschitz, known, strict=True)])
    return Coupling(join(lipschitz), join(squared_norms), known_lipschitz, tuple(known), beta)


def bounds_rotation(r: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """Whether ‖Δf‖ ≤ 2r‖Δx‖, for a step of size 1/r that moves x by Δx and changes f by Δf.

    The published line searches test ⟨Δx, Δf⟩, which is zero for a skew f such as a zero-sum
    game's. They then accept any r, and a search that lowers its own start needs this test too.
    """
    return norm(change) <= _LONGEST_STEP * r * norm(move)


def per_block(r: Tensor, problem: StructuredVI) -> Tensor:
    """r with one entry for each block, or an error if the user listed too few or too many."""
    count = len(problem.blocks)
    if r.shape[-1] not in (1, count):
        raise ValueError(
            f"r lists {r.shape[-1]} values, but this problem has {count} blocks in its structured "
            "form. Give one number, or one for each block."
        )
    return r.expand(*r.shape[:-1], count)
