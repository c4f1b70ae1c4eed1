"""Byrne's CQ method, as (6.3) of Censor, Gibali and Reich."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value
from torchvi._core.vectors import positive_or
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.split_feasibility import SplitFeasibility


class State(NamedTuple):
    x: Tensor
    squared_norm: Tensor
    """‖A‖²."""


class CQ(Solver[SplitFeasibility, State]):
    """Byrne's CQ method, for split feasibility.

        x ← P_C(x + t Aᵀ(P_Q(Ax) − Ax))

    This is (6.3) of Censor, Gibali and Reich, "The split variational inequality problem" (2010). If
    no solution exists, x tends to the point of C whose image is nearest to Q, and the status says
    so.

    Args:
        step: a fixed t in (0, 2/‖A‖²), a number or `(*batch,)`. The default is 1.5/‖A‖².
        **options: those of `tv.solve`.

    Examples:
        >>> from torchvi import problems, sets
        >>> problem = problems.SplitFeasibility([[1.0, 2.0]], sets.Box(0, 1), sets.Box(3, 4))
        >>> CQ()(problem).x.round(decimals=3)
        tensor([1., 1.])
    """

    takes = (SplitFeasibility,)
    ranges: ClassVar[Mapping[str, Range]] = {"step": Range()}

    def __init__(self, step: Value | None = None, **options: Unpack[Options]) -> None:
        super().__init__({"step": step}, options)

    def start(self, problem: SplitFeasibility, point: Iterate, p: Parameters) -> State:
        return State(point.x, positive_or(problem.A.norm(point.x).unsqueeze(-1) ** 2, 1.0))

    def step(self, problem: SplitFeasibility, state: State, p: Parameters) -> State:
        limit = 2 / state.squared_norm
        step = p("step", 0.75 * limit, below=limit)
        image = problem.A.matvec(state.x)
        correction = problem.A.rmatvec(problem.Q.project(image) - image)
        x = problem.C.project(torch.addcmul(state.x, step, correction))  # (6.3)
        return State(x, state.squared_norm)
