"""The constants from which the splitting methods choose their penalty and their steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, join, norm, positive_or, probe_vector
from torchvi.problems.structured import StructuredVI


class Coupling(NamedTuple):
    """Each tensor but `beta` has one entry a block, `(*batch, m)`."""

    slopes: Tensor
    """The Lipschitz constant of fᵢ, or a first guess at it."""
    gains: Tensor
    """‖Aᵢ‖²."""
    known_slopes: Tensor
    """`slopes` with zero in place of each guess."""
    known: tuple[bool, ...]
    beta: Tensor
    """The penalty at which β‖A‖² is as stiff as the costs, in whatever units they come."""


def measure_coupling(problem: StructuredVI, x: Tensor) -> Coupling:
    """Measure a structured VI around its starting point."""
    shortfall = norm(problem.violation(problem.images(x)))
    slopes, gains, known, shares = [], [], [], []
    for block, part in problem.each(x):
        gain = block.A.norm(x).unsqueeze(-1)
        length = positive_or(norm(part).maximum(divide(shortfall, gain)), 1.0)
        slope, value = block.slope(part, length), block.field(part)
        force = block.free_norm(part, value, value, slope * length)
        if block.penalty is not None:
            force = force + block.penalty.value(length * probe_vector(block.size, x)) / length
        stiffness = slope.maximum(force / length)
        slopes.append(slope)
        gains.append(gain**2)
        known.append(block.lipschitz(x) is not None)
        shares.append(join([stiffness, torch.where(stiffness > 0, gain**2, 0.0), gain**2]))
    stiffness, costly_gain, gain = problem.total(sum(shares[1:], shares[0])).split(1, -1)
    beta = positive_or(divide(stiffness, costly_gain), divide(1.0, gain, 1.0))
    known_slopes = join([slope * sure for slope, sure in zip(slopes, known, strict=True)])
    return Coupling(join(slopes), join(gains), known_slopes, tuple(known), beta)


def one_a_block(r: Tensor, problem: StructuredVI) -> Tensor:
    """r with one entry for each block, or an error if the user listed too few or too many."""
    count = len(problem.blocks)
    if r.shape[-1] not in (1, count):
        raise ValueError(
            f"r lists {r.shape[-1]} values, but this problem has {count} blocks in its structured "
            "form. Give one number, or one for each block."
        )
    return r.expand(*r.shape[:-1], count)
