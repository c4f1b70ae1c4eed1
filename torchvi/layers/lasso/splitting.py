"""The library's ProjSM and CQ steps, on a problem that each step whitens with its own ridge."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import norm
from torchvi.engine.parameters import Parameters, Range, Settings
from torchvi.layers.lasso.base import RecoveryMethod, geometric, shrink
from torchvi.layers.lasso.preconditioner import Preconditioned
from torchvi.layers.schedule import Scheduled, replaced
from torchvi.penalties.entrywise import WeightedL1
from torchvi.problems.base import Iterate
from torchvi.problems.block import Block
from torchvi.problems.split_feasibility import SplitFeasibility
from torchvi.problems.structured import StructuredVI
from torchvi.sets.base import Set
from torchvi.sets.simple import Point
from torchvi.solvers import cq, projsm


class ProjSMState(NamedTuple):
    x: Tensor
    inner: projsm.State
    problem: StructuredVI


class LearnedProjSM(RecoveryMethod[ProjSMState]):
    """ProjSM on min penalty · ‖x‖₁ subject to WBx = Wy, as one proximal block."""

    ranges: ClassVar[dict[str, Range]] = {
        **{name: projsm.ProjSM.ranges[name] for name in ("beta", "gamma", "r")},
        "penalty": Range(),
        "ridge": Range(),
    }

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(shape)
        self.settings = Settings(dict.fromkeys([*self.ranges, "nu"]), self.ranges)
        self.projsm = projsm.ProjSM()

    def schedule(self, B: Preconditioned, p: Parameters, steps: int) -> dict[str, Tensor]:
        beta, ridge = p("beta", 1.0), p("ridge", 0.1)
        penalty = p("penalty", geometric(1.0, 0.8, 0.01, steps, beta))
        return {
            "beta": beta,
            "gamma": p("gamma", projsm.GAMMA),
            "nu": p("nu", projsm.NU).expand_as(beta),
            "r": p("r", 0.75 / projsm.NU * beta),  # Remark 3.2, for one block with ‖WB‖ ≤ 1.
            "penalty": penalty,
            "penalties": penalty * _l1_weights(B),
            "ridge": ridge,
            "weights": B.whitening_weights(ridge),
        }

    def start(self, B: Preconditioned, y: Tensor, x: Tensor) -> ProjSMState:
        inner = projsm.State.of_unit_block(Iterate(x, torch.zeros_like(y)))
        block = Block(B, penalty=_PositiveWeightedL1(B.pairs))
        return ProjSMState(x, inner, StructuredVI([block], y))

    def step(self, B: Preconditioned, y: Tensor, state: ProjSMState, p: Scheduled) -> ProjSMState:
        WB, (block,) = B.whitened(p("weights")), state.problem.blocks
        assert block.penalty is not None
        block = replaced(block, A=WB, penalty=replaced(block.penalty, weights=p("penalties")))
        problem = replaced(state.problem, blocks=[block], b=WB.weigh(y))
        inner = self.projsm.step(problem, state.inner, p)
        return ProjSMState(inner.x, inner, state.problem)


class CQState(NamedTuple):
    x: Tensor
    previous: Tensor
    squared_norm: Tensor
    """1, which bounds ‖WB‖²."""
    problem: SplitFeasibility


class LearnedCQ(RecoveryMethod[CQState]):
    """CQ with momentum, for x in an ℓ1 ball with WBx = Wy. Each step estimates the radius."""

    ranges: ClassVar[dict[str, Range]] = {
        **cq.CQ.ranges,
        "momentum": Range(0, 1),
        "margin": Range(),
        "ridge": Range(),
    }

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(shape)
        self.cq = cq.CQ()

    def schedule(self, B: Preconditioned, p: Parameters, steps: int) -> dict[str, Tensor]:
        momentum, margin, ridge = p("momentum", 0.6), p("margin", 1.5), p("ridge", 0.1)
        return {
            "step": p("step", 1.5, below=ridge.new_full((1,), 2.0)),
            "momentum": momentum,
            "extrapolation": 1 + momentum,
            "margin": margin,
            "margins": margin * (_l1_weights(B) / B.shape[1] ** 0.5),
            "ridge": ridge,
            "weights": B.whitening_weights(ridge),
        }

    def start(self, B: Preconditioned, y: Tensor, x: Tensor) -> CQState:
        one = x.new_ones(1)
        return CQState(x, x, one, SplitFeasibility(B, _EstimatedBall(x, one, B.pairs), Point(y)))

    def step(self, B: Preconditioned, y: Tensor, state: CQState, p: Scheduled) -> CQState:
        WB, posed = B.whitened(p("weights")), state.problem
        ahead = torch.lerp(state.previous, state.x, p("extrapolation"))
        C = replaced(posed.C, origin=ahead, margin=p("margins"))
        problem = replaced(posed, A=WB, C=C, Q=replaced(posed.Q, value=WB.weigh(y)))
        x = self.cq.step(problem, cq.State(ahead, state.squared_norm), p).x
        return CQState(x, state.x, state.squared_norm, posed)


def _l1_weights(B: Preconditioned) -> Tensor:
    """Ones, unless scaling B's short columns up would mostly magnify noise."""
    return torch.where(B.coherence.attenuating, B.l1_weights(), 1.0)


class _PositiveWeightedL1(WeightedL1):
    """A weighted ℓ1 norm with no weight of zero, whose proximal map takes fewer operations."""

    def __init__(self, pairs: bool) -> None:
        super().__init__(1.0)
        self.pairs = pairs

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        return shrink(x, step * self.read("weights", x), self.pairs)


class _EstimatedBall(Set):
    """The ℓ1 ball whose radius is Σ max(|vᵢ| − θ, 0) at the point v that it projects.

    That is ‖v‖₁ less what error would explain: θ is `margin` times the length of the move
    from `origin` to v. The projection onto this ball shrinks by θ, so it needs no search.
    """

    def __init__(self, origin: Tensor, margin: Tensor, pairs: bool = False) -> None:
        super().__init__()
        self.origin, self.margin, self.pairs = origin, margin, pairs

    def project(self, x: Tensor) -> Tensor:
        return shrink(x, self.margin * norm(x - self.origin), self.pairs)
