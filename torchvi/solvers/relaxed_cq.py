"""Dong, Ke, He and Qin, "A new relaxed projection and its applications", Section 5.1."""

from collections.abc import Mapping
from typing import ClassVar, Literal, NamedTuple, Unpack

from torch import Tensor

from torchvi._core.tensors import Value, require_choice
from torchvi._core.vectors import divide, square
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.split_feasibility import SplitFeasibility


class State(NamedTuple):
    x: Tensor


class RelaxedCQ(Solver[SplitFeasibility, State]):
    """CQ with a step that needs no ‖A‖, and half-spaces in place of level sets.

        e = Ax − P_Qₖ(Ax),    t = ρ‖e‖² / (2‖Aᵀe‖²)                          (5.8)
        x ← P_Cₖ(x − t Aᵀe)

    This is Section 5.1 of Dong, Ke, He and Qin, "A new relaxed projection and its applications"
    (2021). For a `sets.LevelSet`, Cₖ or Qₖ is the half-space of one linearisation. Any other set is
    projected onto exactly. The step assumes that a solution exists: for noisy measurements use
    `tv.lasso`.

    Args:
        rho: the relaxation ρ in (0, 4), a number or `(*batch,)`. The default is 2.
        cut: where C is linearised: at the "trial" point x − tAᵀe (Algorithm 5.3), or at the
            "iterate" (Algorithm 5.2, of López and others).
        **options: those of `tv.solve`.

    Examples:
        >>> from torchvi import problems, sets
        >>> problem = problems.SplitFeasibility([[1.0, 2.0]], sets.Box(0, 1), sets.Box(3, 4))
        >>> RelaxedCQ()(problem).x.round(decimals=3)
        tensor([1., 1.])
    """

    takes = (SplitFeasibility,)
    erratic = True
    ranges: ClassVar[Mapping[str, Range]] = {"rho": Range(0, 4)}

    def __init__(
        self,
        rho: Value | None = None,
        cut: Literal["trial", "iterate"] = "trial",
        **options: Unpack[Options],
    ) -> None:
        require_choice(cut, "cut", ("trial", "iterate"))
        super().__init__({"rho": rho}, options)
        self.cut = cut

    def start(self, problem: SplitFeasibility, point: Iterate, p: Parameters) -> State:
        return State(point.x)

    def step(self, problem: SplitFeasibility, state: State, p: Parameters) -> State:
        image = problem.A.matvec(state.x)
        excess = image - problem.Q.cut(image, image)  # (5.7)
        gradient = problem.A.rmatvec(excess)  # (5.4)
        alpha = p("rho", 2.0) * divide(square(excess) / 2, square(gradient))  # (5.8)
        trial = state.x - alpha * gradient
        place = trial if self.cut == "trial" else state.x
        return State(problem.C.cut(place, trial))  # (5.9), (5.5)
