"""The split feasibility problem."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.vectors import join, positive_or, power_of_two
from torchvi.operators.convert import Matrix, as_operator, real_form
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal, Identity
from torchvi.operators.maps import Map
from torchvi.problems.base import Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.pairs import paired_set
from torchvi.problems.structured import StructuredVI
from torchvi.problems.term import by_rows, image_length, length_of, membership, row_sizes
from torchvi.problems.vi import VI
from torchvi.sets.base import Set, as_set
from torchvi.sets.simple import Box, NonNegative, Point

# With one of these for Q, each row of A is a constraint of its own, in its own units.
_SEPARABLE = (Point, Box, NonNegative)
# Rows are equilibrated if one is so many times longer than another.
_UNEVEN = 8.0


class Feasibility(Problem):
    """A problem that asks only for a point that meets constraints. It has a structured form."""

    unique = False

    def structured(self) -> Form[StructuredVI]:
        """The form of a generalised split equality, Σ Aᵢxᵢ = b with each xᵢ in a set.

        The problem's own unknown makes up the first blocks.
        """
        raise NotImplementedError

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        form = self.structured()
        return form.problem.infeasible(form.lift(point), form.lift(earlier))


class SplitFeasibility(Feasibility):
    """Find x in C with Ax in Q. It is complex if A, C or Q is.

    Splitting methods solve it in the form (5.3) of He and Xu, "A projection-based splitting method
    for structured variational inequalities" (2014).

    Args:
        A: a matrix or operator, of shape (m, n).
        C: a set in ℝⁿ.
        Q: a set in ℝᵐ.

    Examples:
        >>> import torchvi as tv
        >>> problem = SplitFeasibility([[1.0, 2.0]], tv.sets.Box(0, 1), tv.sets.Box(3, 4))
        >>> tv.solve(problem).x.round(decimals=2)
        tensor([1., 1.])
    """

    size: int

    def __init__(self, A: Matrix, C: Set, Q: Set) -> None:
        super().__init__()
        self.A = as_operator(A, "A", allow_complex=True)
        rows, self.size = self.A.shape
        self.C = as_set(C, "C", self.size, "the input of A", allow_complex=True)
        self.Q = as_set(Q, "Q", rows, "the output of A", allow_complex=True)
        batch_shape(self)
        dtype_like(self)
        if self.A.is_complex or self.C.is_complex or self.Q.is_complex:
            self.A, self.size, self.is_complex = real_form(self.A), 2 * self.size, True
            self.C, self.Q = paired_set(self.C, "C"), paired_set(self.Q, "Q")

    def project(self, x: Tensor) -> Tensor:
        return self.C.project(x)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        x, image = point.x, self.A.matvec(point.x)
        length, image_scale = (
            length_of(x, reference_scale),
            image_length(self.A, x, image, reference_scale),
        )
        if isinstance(self.Q, _SEPARABLE):
            nearest = self.Q.project(image)
            rows = row_sizes(self.A, length).maximum(nearest.detach().abs())
            in_q = by_rows(image - nearest, image_scale, rows)
        else:
            in_q = membership(self.Q, image, image_scale)
        return Residual.of([membership(self.C, x, length), in_q])

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        found, equilibrated = super().infeasible(point, earlier), self.equilibrated(point.x)
        return (
            found
            if equilibrated is self
            else found | Feasibility.infeasible(equilibrated, point, earlier)
        )

    def equilibrated(self, like: Tensor) -> "SplitFeasibility":
        """The same constraints with rows of like lengths, or this problem if it has no better."""
        if not isinstance(self.Q, _SEPARABLE) or 0 in self.A.shape:
            return self
        lengths = self.A._lengths("rows", like).detach()
        longest = positive_or(lengths.amax(-1, keepdim=True), 1.0)
        shortness = longest / positive_or(lengths, longest)
        uneven = shortness.amax(-1, keepdim=True) > _UNEVEN
        if not uneven.any():
            return self
        # As integers, they adopt the dtype of whatever they meet.
        weights = torch.where(uneven, power_of_two(shortness).clamp(max=2**62), 1.0).long()
        A = Diagonal(weights) @ self.A
        if isinstance(self.A, Dense) and dtype_like(self.A) is not None:
            A = Dense(weights.unsqueeze(-1) * self.A.to_dense(like))  # Its norm stays exact.
        return SplitFeasibility(A, self.C, _Scaled(self.Q, weights))

    def forms(self) -> Forms:
        return {
            VI: lambda: Form(VI(_DistanceGradient(self), self.C)),
            StructuredVI: self.structured,
        }

    def structured(self) -> Form[StructuredVI]:
        """Ax − z = 0 with z in Q: the two blocks of (5.3) in He and Xu."""
        second = Block(Identity(self.A.shape[0], -1.0), domain=self.Q)
        return image_form([Block(self.A, domain=self.C), second])


def image_form(blocks: list[Block]) -> Form[StructuredVI]:
    """The form of a problem in x whose two blocks are x and z, tied by Ax − z = 0."""
    first, second = blocks

    def lift(point: Iterate) -> Iterate:
        x = join([point.x, second.domain.project(first.A.matvec(point.x))])
        return point._replace(x=x).with_multipliers(second.size)

    return Form(StructuredVI(blocks), lift, lambda p: p._replace(x=p.x[..., : first.size]))


class _Scaled(Set):
    """A product of intervals, each multiplied by its weight."""

    def __init__(self, intervals: Set, weights: Tensor) -> None:
        super().__init__()
        self.intervals = intervals
        self.hold("weights", weights, dims=1)

    def project(self, x: Tensor) -> Tensor:
        weights = self.read("weights", x)
        return weights * self.intervals.project(x / weights)


class _DistanceGradient(Map):
    """The gradient of ½ dist(Ax, Q)²."""

    is_gradient = True

    def __init__(self, problem: SplitFeasibility) -> None:
        super().__init__()
        self.A, self.Q, self.size = problem.A, problem.Q, problem.size

    def forward(self, x: Tensor) -> Tensor:
        image = self.A.matvec(x)
        return self.A.rmatvec(image - self.Q.project(image))

    def lipschitz(self, like: Tensor) -> Tensor:
        return torch.square(self.A.norm(like)).unsqueeze(-1)
