"""A quadratic program as its tensor methods see it: in balanced units, and without gradients."""

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, join, norm
from torchvi.problems.base import Iterate, Problem, Residual
from torchvi.problems.certificates import (
    descends,
    is_farkas_vector,
    slack,
    support_of_box,
    without_small_entries,
)
from torchvi.problems.error_bound import Accuracy
from torchvi.problems.qp.eigenbasis import Eigenbasis
from torchvi.problems.qp.kkt import Active, Solve, factor_on
from torchvi.problems.qp.optimality import Optimality, Vectors, optimality
from torchvi.problems.qp.system import System


class BalancedQP(Problem):
    """Its points are x̂ and ŷ in the units of `system`, but its residuals are in the user's.

    Args:
        eps: the rounding error of the user's data.
        basis: the system's eigenbasis, if it has one that pays.
    """

    size: int
    eps: float

    def __init__(
        self, system: System, data: Vectors, eps: float, basis: Eigenbasis | None = None
    ) -> None:
        super().__init__()
        self.system, self.basis, self.eps = system, basis, eps
        self.multipliers, self.size = system.C.shape
        for name, value in zip(Vectors._fields, data, strict=True):
            self.hold(name, value.detach(), dims=1)

    @property
    def data(self) -> Vectors:
        return Vectors(*(getattr(self, name) for name in Vectors._fields))

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.data.lb, self.data.ub)

    def optimality(self, point: Iterate, reference_scale: Tensor | None = None) -> Optimality:
        return optimality(self.system, self.data, point, reference_scale)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        return self.optimality(point, reference_scale).residual()

    def error(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        """The methods go on to a residual far below the tolerance, which stands for the error."""
        return torch.zeros_like(point.x[..., :1])

    def factor_on(self, active: Active, ratio: Tensor) -> Solve:
        """`kkt.factor_on`, by the cheapest means."""
        return self.basis.factor_on(active) if self.basis else factor_on(self.system, ratio, active)

    def polished(self, point: Iterate, active: Active, ratio: Tensor) -> Iterate:
        """The nearest point at which the active constraints hold exactly and the rest are released.

        It may lie outside the bounds.
        """
        P, C, data = self.system.P, self.system.C, self.data
        x = data.lb.where(active.lower, data.ub.where(active.upper, point.x))
        y = point.multiplier * active.rows
        solve = self.factor_on(active, ratio)
        step = join(solve(C.rmatvec(y) - P.matvec(x) - data.q, data.rhs - C.matvec(x)))
        # What the step has cancelled is zero, which no relative test could tell from its rounding.
        moved = join([x, y]) + step
        moved = moved * (moved.abs() > 1e-9 * step.abs())
        return Iterate(*moved.split([self.size, self.multipliers], -1))

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        """Whether y, or its change, is a Farkas vector."""
        data, tolerance = self.data, self._tolerance(point.x)
        y = torch.stack([point.multiplier, point.multiplier - earlier.multiplier])
        y = y * (data.lower.where(y > 0, data.upper).abs() < torch.inf)
        y = without_small_entries(divide(y, norm(y)), tolerance)
        direction, sizes = self.system.C.rmatvec(y), self.system.abs_C.rmatvec(y.abs())
        support = support_of_box(direction, sizes, data.lb, data.ub, point.x, tolerance)
        return is_farkas_vector(y, data.rhs, [support], tolerance).any(0)

    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        """Whether the objective falls for ever along x, or its change, with nothing in the way.

        Far out on such a ray, rounding hides whether x is feasible. That takes another solve.
        """
        system, data, tolerance = self.system, self.data, self._tolerance(point.x)
        ray = torch.stack([point.x, point.x - earlier.x])
        ray = ray * data.ub.where(ray > 0, data.lb).isinf()
        ray = without_small_entries(divide(ray, norm(ray)), tolerance)
        size, curvature, values = ray.abs(), system.P.matvec(ray), system.C.matvec(ray)
        terms = system.abs_P.matvec(size)
        # The curvature is of second order in the ray's error, so it must vanish to within rounding.
        flat = dot(ray, curvature) <= 2 * self.eps * dot(size, terms)
        excess = values * ~data.upper.where(values > 0, data.lower).isinf()
        kept = join([curvature, excess]).abs() <= tolerance * join(
            [terms, system.abs_C.matvec(size)]
        )
        return (descends(data.q, ray, tolerance) & flat & kept.all(-1, keepdim=True)).any(0)

    def _tolerance(self, like: Tensor) -> float:
        """Iterates from a factorisation are accurate enough to be held to a stricter standard."""
        return max(1e-10, 10 * self.eps) if self.system.factorable else slack(like)
