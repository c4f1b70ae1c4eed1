"""The constrained VI of Censor, Gibali and Reich, "The split variational inequality problem"."""

from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi.operators.maps import MapLike
from torchvi.problems.base import Condition, Iterate, Problem, Residual
from torchvi.problems.term import length_of, membership
from torchvi.problems.vi import VI
from torchvi.sets.base import Set, as_set


class ConstrainedVI(Problem):
    """Find a solution of `VI(f, domain)` that also lies in `constraint`.

    This is (3.1) of Censor, Gibali and Reich, "The split variational inequality problem" (2010).

    This is not the VI on the intersection: the constraint only chooses among the solutions.

    Args:
        f: a monotone function or module from `(*batch, n)` to the same shape.
        domain: the set C. None means all of ℝⁿ.
        constraint: the set Ω.

    Examples:
        Every x with x₁ = 1 solves this VI, and the constraint chooses x₂:

        >>> import torch
        >>> import torchvi as tv
        >>> f = tv.operators.Affine(torch.diag(torch.tensor([1.0, 0.0])), [-1.0, 0.0])
        >>> problem = ConstrainedVI(f, None, tv.sets.Hyperplane([1.0, 1.0], 3.0))
        >>> tv.solve(problem).x.round(decimals=2)
        tensor([1., 2.])
    """

    unique = False

    def __init__(self, f: MapLike, domain: Set | None, constraint: Set) -> None:
        super().__init__()
        self.vi = VI(f, domain)
        self.constraint = as_set(constraint, "constraint", self.vi.size, "the VI")
        self.size = self.constraint.size if self.vi.size is None else self.vi.size
        batch_shape(self)
        dtype_like(self)

    def project(self, x: Tensor) -> Tensor:
        return self.vi.project(x)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        inside = membership(self.constraint, point.x, length_of(point.x, reference_scale))
        return Residual.of([self.vi.measure(point, reference_scale), inside])

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        free = self.vi.condition(point, reference_scale)
        return free._replace(function=lambda u: free.function(u) + u - self.constraint.project(u))
