"""Dong, Ke, He and Qin, "A new relaxed projection and its applications", Algorithm 5.8."""

from collections.abc import Mapping
from typing import ClassVar, Literal, NamedTuple, Unpack

from torch import Tensor

from torchvi._core.tensors import Value, require_choice
from torchvi._core.vectors import divide, join, square
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.split_equality import GeneralizedSplitEquality


class State(NamedTuple):
    x: Tensor
    multiplier: Tensor
    """It stays as it came: a feasibility problem has no use for one."""


class RelaxedSplitEquality(Solver[GeneralizedSplitEquality, State]):
    """A gradient step for a split equality that needs no norms, with half-spaces for level sets.

        v = Σ Aᵢxᵢ − b,    t = 2σ‖v‖² / Σ‖Aᵢᵀv‖²                             (5.21)
        xᵢ ← Pᵢ(xᵢ − t Aᵢᵀv)                                                 (5.18)

    This is Algorithm 5.8 of Dong, Ke, He and Qin, "A new relaxed projection and its applications"
    (2021), for any number of blocks. For a `sets.LevelSet`, Pᵢ projects onto one linearisation. Any
    other set is projected onto exactly. The step assumes that a solution exists.

    Args:
        sigma: σ in (0, 1), a number or `(*batch,)`. The default is 0.5.
        cut: where the sets are linearised: at the "trial" point, as in the paper, or at the
            "iterate".
        **options: those of `tv.solve`.

    Examples:
        >>> from torchvi import problems, sets
        >>> problem = problems.SplitEquality([[1.0]], [[2.0]], sets.Box(0, 2), sets.Box(1, 3))
        >>> RelaxedSplitEquality()(problem).x.round(decimals=3)
        tensor([2., 1.])
    """

    takes = (GeneralizedSplitEquality,)
    erratic = True
    ranges: ClassVar[Mapping[str, Range]] = {"sigma": Range(0, 1)}

    def __init__(
        self,
        sigma: Value | None = None,
        cut: Literal["trial", "iterate"] = "trial",
        **options: Unpack[Options],
    ) -> None:
        require_choice(cut, "cut", ("trial", "iterate"))
        super().__init__({"sigma": sigma}, options)
        self.cut = cut

    def start(self, problem: GeneralizedSplitEquality, point: Iterate, p: Parameters) -> State:
        return State(*point)

    def step(self, problem: GeneralizedSplitEquality, state: State, p: Parameters) -> State:
        gap = problem.violation(problem.images(state.x))
        gradient = join([block.A.rmatvec(gap) for block in problem.blocks])
        beta = p("sigma", 0.5) * divide(2 * square(gap), square(gradient))  # (5.21)
        trial = state.x - beta * gradient
        places = problem.parts(trial if self.cut == "trial" else state.x)  # (5.19), (5.20)
        pairs = zip(problem.each(trial), places, strict=True)
        x = join([block.domain.cut(at, u) for (block, u), at in pairs])  # (5.18)
        return state._replace(x=x)
