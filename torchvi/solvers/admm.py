"""The alternating direction method of multipliers, as (1.3) of He and Xu."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack

from torch import Tensor

from torchvi._core.tensors import Value
from torchvi._core.vectors import join
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.structured import StructuredVI
from torchvi.solvers._augmented import Inner, Subproblems


class State(NamedTuple):
    x: Tensor
    multiplier: Tensor
    subproblems: Subproblems


class ADMM(Solver[StructuredVI, State]):
    """The alternating direction method of multipliers, for one or two blocks.

        for each i in turn:  xᵢ ← the solution of the VI of fᵢ(xᵢ) − Aᵢᵀ(λ − β(Σ Aⱼxⱼ − b))
        λ ← λ − β(Σ Aⱼxⱼ − b)

    This is (1.3) of He and Xu, "A projection-based splitting method for structured variational
    inequalities" (2014). With three blocks it can diverge (Chen, He, Ye and Yuan).

    Args:
        beta: the penalty β > 0, a number or `(*batch,)`. The default balances the constraint
            against f.
        inner_rtol: a subproblem is solved until its residual has fallen by this factor. It starts
            from its last solution, so its error vanishes as the method converges.
        inner_steps: the most steps that one subproblem gets.
        **options: those of `tv.solve`.

    Examples:
        Minimise ½‖x‖² with x₁ + x₂ = 2:

        >>> from torchvi import problems
        >>> block = problems.Block([[1.0, 1.0]], f=lambda x: x)
        >>> ADMM()(problems.StructuredVI([block], 2.0)).x.round(decimals=3)
        tensor([1., 1.])
    """

    takes = (StructuredVI,)
    ranges: ClassVar[Mapping[str, Range]] = {"beta": Range()}
    check_every = 5

    def __init__(
        self,
        beta: Value | None = None,
        inner_rtol: float = 1e-2,
        inner_steps: int = 100,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"beta": beta}, options)
        self.inner = Inner.of(inner_rtol, inner_steps)

    @classmethod
    def suits(cls, problem: StructuredVI) -> bool:
        return problem.count <= 2

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        return State(*point, Subproblems.of(problem, point.x, None))

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        subproblems, parts, images = state.subproblems, [], problem.images(state.x)
        beta = p("beta", subproblems.beta)
        for i, (block, x) in enumerate(problem.each(state.x)):
            shifted = state.multiplier - beta * (problem.violation(images) - images[i])
            x, subproblems = subproblems.solve(
                i, block, x, shifted, beta, self.inner, p
            )  # (1.3a), (1.3b)
            parts.append(x)
            images[i] = block.A.matvec(x)
        multiplier = state.multiplier - beta * problem.violation(images)  # (1.3c)
        return State(join(parts), multiplier, subproblems)
