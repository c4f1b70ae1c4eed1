"""A structured VI rescaled for the methods that measure x and λ in one Euclidean norm.

With xᵢ = sᵢxᵢ′ and the constraint multiplied by c, the problem has fᵢ′ = sᵢfᵢ, Aᵢ′ = c sᵢAᵢ and
λ = cλ′. The factors are powers of two, so the change rounds nothing and has no gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import join, positive_or, power_of_two
from torchvi.problems.base import Iterate
from torchvi.problems.block import Block
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._coupling import Coupling


class Rescaled(NamedTuple):
    """One block, in the new units."""

    block: Block
    s: Tensor
    c: Tensor

    def field(self, x: Tensor) -> Tensor:
        return self.s * self.block.field(self.s * x)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self.block.prox(self.s * x, step * self.s**2) / self.s

    def project(self, x: Tensor) -> Tensor:
        return self.block.domain.project(self.s * x) / self.s

    def matvec(self, x: Tensor) -> Tensor:
        return self.c * self.block.A.matvec(self.s * x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.s * self.block.A.rmatvec(self.c * y)


class Units(NamedTuple):
    """The factors, and the problem's constants in the new units."""

    s: Tensor
    """`(*batch, m)`."""
    c: Tensor
    lipschitz: Tensor
    squared_norms: Tensor

    @classmethod
    def given(cls, coupling: Coupling) -> "Units":
        """The user's own units, in which a method runs as it was published."""
        s, c = torch.ones_like(coupling.lipschitz), torch.ones_like(coupling.beta)
        return cls(s, c, coupling.lipschitz, coupling.squared_norms)

    @classmethod
    def equilibrated(cls, coupling: Coupling, weight: float) -> "Units":
        """Units in which Lᵢ + weight · ‖Aᵢ‖² is near 1 for each block, and so is a good penalty."""
        c = power_of_two((coupling.beta / weight).sqrt())
        curvature = coupling.lipschitz + weight * c**2 * coupling.squared_norms
        s = power_of_two(positive_or(curvature, 1.0).rsqrt())
        return cls(s, c, s**2 * coupling.lipschitz, (c * s) ** 2 * coupling.squared_norms)

    def each(self, problem: StructuredVI, x: Tensor) -> list[tuple[Rescaled, Tensor]]:
        """Each block with its part of x."""
        pairs = zip(problem.each(x), self.s.split(1, -1), strict=True)
        return [(Rescaled(block, s, self.c), part) for (block, part), s in pairs]

    def violation(self, problem: StructuredVI, pairs: Sequence[tuple[Rescaled, Tensor]]) -> Tensor:
        """Σ Aᵢxᵢ − b."""
        return self.c * problem.violation([it.block.A.matvec(it.s * x) for it, x in pairs])

    def scaled(self, problem: StructuredVI, point: Iterate) -> Iterate:
        """A point of the user's, in the new units."""
        x = join([part / block.s for block, part in self.each(problem, point.x)])
        return Iterate(x, point.multiplier / self.c)

    def unscaled(self, problem: StructuredVI, point: Iterate) -> Iterate:
        """A point in the new units, in the user's."""
        x = join([part * block.s for block, part in self.each(problem, point.x)])
        return Iterate(x, point.multiplier * self.c)
