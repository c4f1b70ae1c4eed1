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
    """Each block in turn solves its VI of the augmented Lagrangian, and then λ moves.

    It takes one or two blocks. With three it can diverge (Chen, He, Ye and Yuan).

    Args:
        beta: the penalty β > 0. The default balances the constraint against f.
        inner_rtol: a subproblem is solved until its residual has fallen by this factor. It starts
            from its last solution, so its error vanishes as the method converges.
        inner_steps: the most steps that one subproblem gets.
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
        tasks, parts, images = state.subproblems, [], problem.images(state.x)
        beta = p("beta", tasks.beta)
        for i, (block, x) in enumerate(problem.each(state.x)):
            price = state.multiplier - beta * (problem.violation(images) - images[i])
            x, tasks = tasks.solve(i, block, x, price, beta, self.inner, p)  # (1.3a), (1.3b)
            parts.append(x)
            images[i] = block.A.matvec(x)
        multiplier = state.multiplier - beta * problem.violation(images)  # (1.3c)
        return State(join(parts), multiplier, tasks)
