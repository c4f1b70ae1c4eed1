"""The variational inequality."""

import torch
from torch import Tensor

from torchvi._core.vectors import positive_or
from torchvi.operators.maps import Map, MapLike
from torchvi.penalties.base import Penalty
from torchvi.problems.base import Condition, Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.certificates import is_dual_infeasible
from torchvi.problems.term import Term, length_of
from torchvi.sets.base import Set


class VI(Term, Problem):
    """Find x in `domain` with ⟨f(x), z − x⟩ + g(z) − g(x) ≥ 0 for all z in it.

    Args:
        f: a monotone function or module from `(*batch, n)` to the same shape.
        domain: a set. None means all of ℝⁿ.
        penalty: g. None means zero.

    If neither f nor the domain fixes n, the solver needs a starting point.

    Examples:
        A complementarity problem, x ≥ 0 with f(x) ≥ 0 and ⟨x, f(x)⟩ = 0:

        >>> import torchvi as tv
        >>> f = tv.operators.Affine([[2.0, 1.0], [-1.0, 2.0]], [-4.0, 3.0])
        >>> tv.solve(VI(f, tv.sets.NonNegative())).x.round(decimals=3)
        tensor([2., 0.])
    """

    f: Map

    def __init__(
        self, f: MapLike, domain: Set | None = None, penalty: Penalty | None = None
    ) -> None:
        if f is None:
            raise TypeError("f must be a function or a module. To project, call the set itself.")
        super().__init__(f, domain, penalty)

    def project(self, x: Tensor) -> Tensor:
        return self.domain.project(x)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        x, value = point.x, self.f(point.x)
        return self.stationarity(
            x, value, self.operator_scale(x, value, reference_scale), length_of(x, reference_scale)
        )

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        x = point.x
        with torch.no_grad():
            value = self.f(x)
            force = positive_or(self.operator_scale(x, value, reference_scale), 1.0)
            step = self.step_length(x, value, force, length_of(x, reference_scale)) / force
        return Condition(x, lambda u: u - self.prox(u - step * self.f(u), step), Iterate.primal)

    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        return is_dual_infeasible([self], [point.x], [point.x - earlier.x])[0]

    def forms(self) -> Forms:
        from torchvi.problems.structured import StructuredVI  # Each is a form of the other.

        no_rows = torch.zeros(0, self.size or 1, dtype=torch.int)
        block = Block(no_rows, self.f, self.domain, self.penalty)
        return {StructuredVI: lambda: Form(StructuredVI([block]))}
