"""The library's ProjSM and CQ steps, each on a whitened problem that is posed anew every step."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchvi.engine.parameters import Parameters, Range, Settings
from torchvi.layers.lasso.base import Recovery, RecoveryMethod, mean_square
from torchvi.penalties.entrywise import L1, soft_threshold
from torchvi.problems.base import Iterate
from torchvi.problems.block import Block
from torchvi.problems.split_feasibility import SplitFeasibility
from torchvi.problems.structured import StructuredVI
from torchvi.sets.base import Set
from torchvi.sets.simple import Point
from torchvi.solvers import cq, projsm
from torchvi.solvers._coupling import Coupling


class LearnedProjSM(RecoveryMethod[projsm.State]):
    """ProjSM on min penalty · ‖x‖₁ subject to WBx = Wy, as one proximal block."""

    ranges: ClassVar[Mapping[str, Range]] = {
        **{name: projsm.ProjSM.ranges[name] for name in ("beta", "gamma", "r")},
        "penalty": Range(),
        "ridge": Range(),
    }

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(shape)
        self.settings = Settings(dict.fromkeys([*self.ranges, "nu"]), self.ranges)
        self.projsm = projsm.ProjSM()

    def start(self, problem: Recovery, point: Iterate, p: Parameters) -> projsm.State:
        point, one = point.with_multipliers(problem.A.shape[0]), point.x.new_ones(1)
        coupling = Coupling(0 * one, gains=one, known_slopes=0 * one, known=(True,), beta=one)
        return projsm.State(*point, point, coupling, shares=one)

    def step(self, problem: Recovery, state: projsm.State, p: Parameters) -> projsm.State:
        B, y = problem.system(p("ridge", 0.1))
        penalty = L1()  # Its constructor would read the weight on the host, to check the sign.
        penalty.weight = p("penalty", max(0.8**p.index, 0.01)).squeeze(-1)
        return self.projsm.step(StructuredVI([Block(B, penalty=penalty)], y), state, p)


class CQState(NamedTuple):
    x: Tensor
    previous: Tensor


class LearnedCQ(RecoveryMethod[CQState]):
    """CQ with momentum, for x in an ℓ1 ball with WBx = Wy. Each step estimates the radius."""

    ranges: ClassVar[Mapping[str, Range]] = {
        **cq.CQ.ranges,
        "momentum": Range(0, 1),
        "margin": Range(),
        "ridge": Range(),
    }

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(shape)
        self.cq = cq.CQ()

    def start(self, problem: Recovery, point: Iterate, p: Parameters) -> CQState:
        return CQState(point.x, point.x)

    def step(self, problem: Recovery, state: CQState, p: Parameters) -> CQState:
        B, y = problem.system(p("ridge", 0.1))
        ahead = state.x + p("momentum", 0.6) * (state.x - state.previous)
        posed = SplitFeasibility(B, _EstimatedBall(ahead, p("margin", 1.5)), Point(y))
        return CQState(self.cq.step(posed, cq.State(ahead, ahead.new_ones(1)), p).x, state.x)


class _EstimatedBall(Set):
    """The ℓ1 ball whose radius is Σ max(|vᵢ| − θ, 0) at the trial point v that it is handed.

    That is ‖v‖₁ less what error would explain: θ is `margin` times the root mean square of the
    move from `origin` to v. The projection onto this ball shrinks by θ, so it needs no search.
    """

    def __init__(self, origin: Tensor, margin: Tensor) -> None:
        super().__init__()
        self.origin, self.margin = origin, margin

    def project(self, x: Tensor) -> Tensor:
        return soft_threshold(x, self.margin * torch.sqrt(mean_square(x - self.origin)))
