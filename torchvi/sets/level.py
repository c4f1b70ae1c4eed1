"""The set where a convex function is at most zero.

Equation numbers are from Dong, Ke, He and Qin, "A new relaxed projection and its applications".
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvi._core.compat import tracing_mode_active
from torchvi._core.function import Function
from torchvi._core.tensors import concrete, on_host
from torchvi._core.vectors import divide, dot, square
from torchvi.sets import search
from torchvi.sets.base import Set
from torchvi.sets.derivatives import needs_derivative
from torchvi.sets.halfspace import step_across
from torchvi.sets.level_gradient import with_gradient
from torchvi.sets.level_search import nearest


class LevelSet(Set):
    """The set {x : c(x) ≤ 0} of a convex function c.

    A cut is the half-space {z : c(x) + ⟨ξ, z − x⟩ ≤ 0}, for a subgradient ξ at x. Relaxed methods
    project onto one cut a step. Calling the set finds the nearest point from a sequence of cuts, as
    in (3.8) of Dong, Ke, He and Qin. To converge faster than that loop, it takes quasi-Newton steps
    where c is smooth, and keeps every active cut where c has kinks.

    The result is accurate to rounding if c is smooth or piecewise linear, and to about √ε on a
    curved kink. With kinks in over 128 dimensions only 128 cuts are kept, and c(p) / ‖∇c‖ falls to
    a relative 1e-8, or 3e-6 in float32. If 1,000 cuts are too few, it warns and returns the
    projection onto those it has. A kink within about ε^¾ (‖x‖ + ‖P(x)‖) counts as active in the
    gradient.

    Args:
        c: from `(*batch, n)` to `(*batch,)`.
        subgradient: from `(*batch, n)` to the same shape. By default autograd finds it. The
            projection's gradient differentiates it.

    Examples:
        >>> disc = LevelSet(lambda x: (x * x).sum(-1) - 1)
        >>> disc(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def __init__(
        self, c: Callable[[Tensor], Tensor], subgradient: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        super().__init__()
        self.c = Function(c, "c", scalar=True)
        self.subgradient = None if subgradient is None else Function(subgradient, "subgradient")

    def subgradient_at(self, x: Tensor) -> Tensor:
        """A subgradient of c at x."""
        return self.c.gradient(x) if self.subgradient is None else self.subgradient(x)

    def cut(self, at: Tensor, x: Tensor) -> Tensor:
        """Project `x` onto the half-space {z : c(at) + ⟨ξ, z − at⟩ ≤ 0}, with ξ ∈ ∂c(at)."""
        normal = self.subgradient_at(at)
        return x - step_across(normal, torch.relu(self.c(at) + dot(normal, x - at)))  # (2.2)

    def project(self, x: Tensor) -> Tensor:
        value = self.c(x)
        x = x.expand(*value.shape[:-1], -1)
        if on_host(x) and (value <= 0).all():
            return x
        with torch.no_grad():
            found, kinked = nearest(self.c, self.subgradient_at, x)
        unusable = search.report_unfinished(
            found.error,
            "LevelSet",
            "Check that c is convex, and negative somewhere. If it has kinks in many dimensions, "
            "or x has huge entries, use a set made for it, such as L1Ball.",
        )
        point = found.point
        traced = torch.compiler.is_compiling() or tracing_mode_active()
        if needs_derivative(x, value) and (torch.is_grad_enabled() or not traced):
            point = with_gradient(self.c, self.subgradient_at, x, found, kinked)
        if concrete(x):  # Too few cuts still give the projection onto a larger set.
            unusable = unusable & ~(kinked & found.error.isfinite())
        return torch.where(unusable, torch.nan, point)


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
        step = step_across(level_set.subgradient_at(point), torch.where(running, value, 0.0))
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
