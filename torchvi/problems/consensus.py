"""Problems on an intersection of sets, posed with a copy of x in each set."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.function import Function
from torchvi._core.vectors import norm
from torchvi.operators.base import LinearOperator
from torchvi.operators.maps import Map
from torchvi.problems.base import Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.family import MapFamily, Members, SetFamily, as_list, copies
from torchvi.problems.stacked import FlatMap, FlatSet
from torchvi.problems.structured import StructuredVI
from torchvi.problems.term import length_of


class ResourceAllocation(Problem):
    """Maximise Σ θᵢ(x) over the intersection of the sets.

    This is (5.9) of He and Xu, "A projection-based splitting method for structured variational
    inequalities" (2014).

    Each user i has a utility θᵢ and a set. Solvers give each user a copy of x, and evaluate θᵢ
    outside the sets too. `Solution.x` is the mean of the copies, and `Solution.multiplier` holds
    the multipliers of the constraints that each copy equal that mean, one after another.

    Args:
        utilities: concave functions from `(*batch, n)` to `(*batch,)`, or None for no utility.
            Autograd finds their gradients. That of a stack maps `(*batch, t, n)` to `(*batch, t)`.
        sets: a set, or a `sets.Stack`, for each utility.

    If no set fixes n, the solver needs a starting point.

    Examples:
        >>> import torch
        >>> from torchvi import sets, solvers
        >>> users = [lambda x: x[..., 0].log1p(), lambda x: 2 * x[..., 1].log1p()]
        >>> problem = ResourceAllocation(users, [sets.NonNegative(), sets.HalfSpace([1, 1], 4)])
        >>> solvers.ProjSM()(problem).x.round(decimals=2)
        tensor([1., 3.])
    """

    def __init__(
        self, utilities: Sequence[Callable[[Tensor], Tensor] | None], sets: Members
    ) -> None:
        super().__init__()
        self.sets = nonempty(SetFamily(sets, "sets"))
        listed = enumerate(as_list(utilities, "utilities", "functions"))
        costs = [None if u is None else _Descent(u, f"utilities[{i}]") for i, u in listed]
        self.size, self.f = self.sets.size, MapFamily(costs, "utilities", sets, None)
        self.unique = any(cost is not None for cost in costs)
        batch_shape(self)
        dtype_like(self)

    @property
    def multipliers(self) -> int:  # type: ignore[override]
        return self.sets.count * (self.size or 0)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        form, x = self._consensus(point.x.shape[-1]), point.x
        near = form.lift(Iterate.primal(reference_scale)).x
        optimal = form.problem.measure(form.lift(point), near)
        return Residual.of([optimal, largest_distance(self.sets, x, length_of(x, reference_scale))])

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        form = self._consensus(point.x.shape[-1])
        # Equal copies never violate the constraint, so only the multiplier's drift is evidence.
        return form.problem.infeasible(form.lift(point), form.lift(earlier._replace(x=point.x)))

    def forms(self) -> Forms:
        return {StructuredVI: lambda: self._consensus(self.size or 1)}

    def _consensus(self, size: int) -> Form[StructuredVI]:
        return consensus_form(self.sets, size, self.f if self.unique else None)


def consensus_form(family: SetFamily, size: int, f: Map | None = None) -> Form[StructuredVI]:
    """(5.6) and (5.10) of He and Xu, as one block whose matrix subtracts the mean of the copies.

    That matrix has the null space of their cyclic differences (5.7), and condition number 1.
    """
    count = family.count
    block = Block(_Centring(count, size), f and FlatMap(f, count), FlatSet(family))

    def lift(point: Iterate) -> Iterate:
        return point._replace(x=copies(point.x, count).flatten(-2)).with_multipliers(count * size)

    def recover(point: Iterate) -> Iterate:
        return point._replace(x=point.x.unflatten(-1, (count, size)).mean(-2))

    return Form(StructuredVI([block]), lift, recover)


def largest_distance(family: SetFamily, x: Tensor, length: Tensor) -> Residual:
    """The residual of x lying in every set of a family that is not empty."""
    rows = copies(x, family.count)
    return Residual(norm(rows - family.project(rows)).amax(-2), length)


def nonempty(family: SetFamily) -> SetFamily:
    """Check that a problem's argument `sets` lists something."""
    if not family.count:
        raise ValueError("sets must hold at least one set, but is empty.")
    return family


class _Centring(LinearOperator):
    def __init__(self, count: int, size: int) -> None:
        super().__init__((count * size, count * size))
        self.layout = (count, size)

    def matvec(self, x: Tensor) -> Tensor:
        rows = x.unflatten(-1, self.layout)
        return (rows - rows.mean(-2, keepdim=True)).flatten(-2)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.matvec(y)

    def _norm(self, like: Tensor) -> Tensor:
        return like.new_ones(())


class _Descent(Map):
    """−∇θ."""

    is_gradient = True

    def __init__(self, utility: Callable[[Tensor], Tensor], name: str) -> None:
        super().__init__()
        self.utility = Function(utility, name, scalar=True)

    def forward(self, x: Tensor) -> Tensor:
        return -self.utility.gradient(x)
