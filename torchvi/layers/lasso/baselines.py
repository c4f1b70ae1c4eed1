"""Iterative soft thresholding, and the published learned methods that descend from it."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchvi._core.vectors import divide, times
from torchvi.engine.parameters import Parameters, Range
from torchvi.layers.lasso.base import Recovery, RecoveryMethod
from torchvi.layers.lasso.preconditioner import Preconditioned
from torchvi.penalties.entrywise import soft_threshold
from torchvi.problems.base import Iterate

# An optimiser moves every parameter at about one rate, and that of the scalars is too fast for a
# matrix. So LISTA's is stored this many times too large, beside the entries of A.
_WEIGHT_UNITS = 30.0
# The percentage of entries that ALISTA trusts: its growth with each step, and its limit.
_TRUST_GROWTH, _MOST_TRUST = 1.2, 13.0


class State(NamedTuple):
    x: Tensor
    previous: Tensor
    peak: Tensor
    """‖Bᵀy‖∞, the least penalty at which the LASSO's answer is zero."""


class ISTA(RecoveryMethod[State]):
    """x ← soft(x + t Bᵀ(y − Bx), t λ), where t = step / ‖B‖² and λ = penalty · ‖Bᵀy‖∞."""

    whitens = False
    ranges: ClassVar[Mapping[str, Range]] = {"step": Range(), "penalty": Range()}

    def start(self, problem: Recovery, point: Iterate, p: Parameters) -> State:
        B, y = problem.system()
        return State(point.x, point.x, B.rmatvec(y).abs().amax(-1, keepdim=True))

    def step(self, problem: Recovery, state: State, p: Parameters) -> State:
        B, y = problem.system()
        x, step = self._origin(state, p), p("step", 1.0) / B.preconditioner.gains
        trial = x + step * self._back(B, y - B.matvec(x))
        new = soft_threshold(trial, step * p("penalty", 0.05) * state.peak)
        return State(new, state.x, state.peak)

    def _origin(self, state: State, p: Parameters) -> Tensor:
        return state.x

    def _back(self, B: Preconditioned, residual: Tensor) -> Tensor:
        return B.rmatvec(residual)


class FISTA(ISTA):
    """ISTA from x + momentum · (x − previous). Untrained, it is Beck and Teboulle's method."""

    ranges: ClassVar[Mapping[str, Range]] = {**ISTA.ranges, "momentum": Range(0, 1)}

    def _origin(self, state: State, p: Parameters) -> Tensor:
        before, t = 1.0, 1.0
        for _ in range(p.index):
            before, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
        return state.x + p("momentum", (before - 1) / t) * (state.x - state.previous)


class LISTA(ISTA):
    """ISTA with a learned matrix in place of Bᵀ, shared by all steps.

    This is Gregor and LeCun's method with its two matrices coupled, as Chen, Liu, Wang and Yin
    propose. `weight` is the matrix's departure from Bᵀ.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(shape)
        self.weight = nn.Parameter(torch.zeros(shape[::-1]))

    def _back(self, B: Preconditioned, residual: Tensor) -> Tensor:
        scaled = residual / (_WEIGHT_UNITS * B.shape[0] ** 0.5)
        return B.rmatvec(residual) + times(self.weight.to(residual.dtype), scaled)


class ALISTAState(NamedTuple):
    x: Tensor
    reach: Tensor
    """1 / bᵢᵀ(BBᵀ)⁻¹bᵢ for each column. A preconditioner that is not rotated takes ISTA's step."""


class ALISTA(RecoveryMethod[ALISTAState]):
    """Liu, Chen, Wang and Yin's method, with support selection.

    Entry i steps along (BBᵀ)⁻¹bᵢ / bᵢᵀ(BBᵀ)⁻¹bᵢ. At step k, the largest min(1.2k, 13)% of the
    entries are not shrunk.
    """

    ranges: ClassVar[Mapping[str, Range]] = {"step": Range(), "threshold": Range()}

    def start(self, problem: Recovery, point: Iterate, p: Parameters) -> ALISTAState:
        B, _ = problem.system(point.x.new_zeros(1))
        if B.preconditioner.matrix is None:
            return ALISTAState(point.x, point.x.new_ones(1))
        lengths = B.weigh(B.preconditioner.matrix.mT).square().sum(-1)
        return ALISTAState(point.x, divide(1.0, lengths))

    def step(self, problem: Recovery, state: ALISTAState, p: Parameters) -> ALISTAState:
        B, y = problem.system(state.x.new_zeros(1))
        trial = state.x + p("step", 1.0) * state.reach * B.rmatvec(y - B.matvec(state.x))
        threshold = p("threshold", max(1.35 * 0.75**p.index, 1e-3))
        count = int(problem.size * min(_TRUST_GROWTH * (p.index + 1), _MOST_TRUST) / 100)
        sizes = trial.detach().abs()
        cut = sizes.topk(count + 1, sorted=False).values.amin(-1, keepdim=True)
        trusted = sizes > cut.maximum(threshold.detach())
        return state._replace(x=torch.where(trusted, trial, soft_threshold(trial, threshold)))
