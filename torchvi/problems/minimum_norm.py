"""The solution of a feasibility problem that is nearest to the origin."""

from itertools import accumulate

from torch import Tensor

from torchvi.operators.maps import Map
from torchvi.problems.base import Form, Forms, Iterate, Problem, Residual
from torchvi.problems.block import Block
from torchvi.problems.split_feasibility import Feasibility
from torchvi.problems.structured import StructuredVI


class MinimumNorm(Problem):
    """Minimise ‖x‖ over the solutions of a feasibility problem.

    For split feasibility, this is the problem of Section 6.1 of Censor, Gibali and Reich, "The
    split variational inequality problem" (2010).

    It is posed as that problem's structured VI, with f(x) = x on the blocks that make up x.

    Args:
        feasibility_problem: a split, multiple-set or convex feasibility problem, or a split
            equality.

    Examples:
        >>> from torchvi import problems, sets, solvers
        >>> line = problems.SplitFeasibility([[1.0, 1.0]], sets.Reals(), sets.Box(2, 3))
        >>> solvers.ProjSM()(MinimumNorm(line)).x.round(decimals=3)
        tensor([1., 1.])
    """

    def __init__(self, feasibility_problem: Feasibility) -> None:
        super().__init__()
        if not isinstance(feasibility_problem, Feasibility):
            raise TypeError(
                "feasibility_problem must be a SplitFeasibility, MultipleSetSplitFeasibility, "
                "ConvexFeasibility, SplitEquality or GeneralizedSplitEquality, but got "
                f"{type(feasibility_problem).__name__}."
            )
        self.problem, self.size = feasibility_problem, feasibility_problem.size
        if self.size is not None:
            self.multipliers = feasibility_problem.structured().problem.multipliers

    def project(self, x: Tensor) -> Tensor:
        return self.problem.project(x)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        return self.problem.split(x)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        form = self._structured(point.x.shape[-1])
        lifted = form.lift(point).with_multipliers(form.problem.multipliers)
        optimal = form.problem.measure(lifted, form.lift(Iterate.primal(reference_scale)).x)
        return Residual.of([optimal, self.problem.measure(point, reference_scale)])

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        return self.problem.sized(point.x.shape[-1]).infeasible(point, earlier)

    def forms(self) -> Forms:
        return {StructuredVI: lambda: self._structured(self.size or 1)}

    def _structured(self, size: int) -> Form[StructuredVI]:
        form = self.problem.sized(size).structured()
        plain = form.problem
        blocks = [
            Block(block.A, _IdentityMap(), block.domain) if end <= size else block
            for block, end in zip(plain.blocks, accumulate(plain.sizes), strict=True)
        ]
        costed = StructuredVI(blocks, plain.b)
        costed._adaptable = set(plain._adaptable)
        return form._replace(problem=costed)


class _IdentityMap(Map):
    """The gradient of ½‖x‖²."""

    is_gradient = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def lipschitz(self, like: Tensor) -> Tensor:
        return like.new_ones(1)
