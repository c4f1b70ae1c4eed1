"""The set where a convex function is at most zero.

Equation numbers are those of Dong, Ke, He and Qin's paper on a new relaxed projection.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvi._core.errors import name_samples, warn
from torchvi._core.function import Function
from torchvi._core.tensors import concrete
from torchvi._core.vectors import divide, dot, norm, square
from torchvi.sets.base import Set
from torchvi.sets.halfspace import step_across


class LevelSet(Set):
    """The set {x : c(x) ≤ 0} of a convex function c."""

    def __init__(
        self, c: Callable[[Tensor], Tensor], subgradient: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        super().__init__()
        self.c = Function(c, "c", scalar=True)
        self.subgradient = None if subgradient is None else Function(subgradient, "subgradient")

    def slope(self, x: Tensor) -> Tensor:
        """A subgradient of c at x."""
        return self.c.gradient(x) if self.subgradient is None else self.subgradient(x)

    def cut(self, at: Tensor, x: Tensor) -> Tensor:
        """Project `x` onto the half-space {z : c(at) + ⟨ξ, z − at⟩ ≤ 0}, with ξ ∈ ∂c(at)."""
        normal = self.slope(at)
        return x - step_across(normal, torch.relu(self.c(at) + dot(normal, x - at)))  # (2.2)

    def project(self, x: Tensor) -> Tensor:
        tolerance = 8 * torch.finfo(x.dtype).eps * norm(self.slope(x)) * norm(x)
        point, _ = outer_approximation(self, x, tolerance, 1000)
        if concrete(x) and (failed := self.c(point) > 1e3 * tolerance).any():
            warn(f"LevelSet's projection is unfinished for {name_samples(failed.squeeze(-1))}.")
        return point


def outer_approximation(
    level_set: LevelSet, x: Tensor, tolerance: Tensor | float, max_steps: int
) -> tuple[Tensor, Tensor]:
    """Run the inner loop (3.8) from `x` until c(p) ≤ `tolerance`, a number or `(*batch, 1)`.

    Return p, and the steps that each sample took, `(*batch, 1)`: none from a feasible point.
    """
    point, value = x, level_set.c(x)
    steps = torch.zeros_like(value, dtype=torch.long)
    for _ in range(max_steps):
        running = value > tolerance
        if concrete(x) and not running.any():
            break
        step = step_across(level_set.slope(point), torch.where(running, value, 0.0))
        point = torch.where(running, _onto_two_cuts(x, point, step), point)
        value, steps = level_set.c(point), steps + running
    return point, steps


def _onto_two_cuts(x: Tensor, y: Tensor, b: Tensor) -> Tensor:
    """Q(x, y, y − b) of Lemma 3.2, with ρ = μ‖b⊥‖² so that nothing cancels."""
    a = x - y
    chi, nu = dot(a, b), square(b)
    along = divide(chi, square(a))
    across = b - along * a
    one_cut = (along * nu >= square(across)) | (a == 0).all(-1, keepdim=True)
    return torch.where(
        one_cut, x - (1 + divide(chi, nu)) * b, y - divide(nu, square(across)) * across
    )
