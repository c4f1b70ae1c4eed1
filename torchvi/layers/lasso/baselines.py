"""Iterative soft thresholding, and the published learned methods that descend from it."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchvi._core.vectors import divide, times
from torchvi.engine.parameters import Parameters, Range
from torchvi.layers.lasso.base import RecoveryMethod, geometric, moduli, shrink
from torchvi.layers.lasso.preconditioner import Preconditioned
from torchvi.layers.lasso.safeguard import Safeguard
from torchvi.layers.schedule import Scheduled

# An optimiser moves every parameter at about one rate, and that of the scalars is too fast for a
# matrix. So LISTA's is stored this many times too large, beside the entries of A.
_WEIGHT_SCALE = 30.0
# The percentage of entries that ALISTA does not shrink: its growth with each step, and its limit.
_SUPPORT_GROWTH, _MOST_SUPPORT = 1.2, 13.0
# ALISTA's long steps overshoot on any matrix, so its safeguard has this much slack.
_SLACK, _FALLBACK_RIDGE = 20.0, 1.0
# A column that the rows barely reach steps at most this many times as far as a typical one.
_LONGEST_STEP = 100.0


class State(NamedTuple):
    x: Tensor
    previous: Tensor
    max_penalty: Tensor
    """‖Bᵀy‖∞, the least penalty at which the LASSO's answer is zero."""


class ISTA(RecoveryMethod[State]):
    """x ← soft(x + t Bᵀ(y − Bx), t λ), where t = step / ‖B‖² and λ = penalty · ‖Bᵀy‖∞."""

    whitens = False
    ranges: ClassVar[dict[str, Range]] = {"step": Range(), "penalty": Range()}

    def schedule(self, B: Preconditioned, p: Parameters, steps: int) -> dict[str, Tensor]:
        return {"step": p("step", 1.0), "penalty": p("penalty", 0.05)}

    def start(self, B: Preconditioned, y: Tensor, x: Tensor) -> State:
        return State(x, x, moduli(B.rmatvec(y), B.pairs).amax(-1, keepdim=True))

    def step(self, B: Preconditioned, y: Tensor, state: State, p: Scheduled) -> State:
        x, step = self._origin(state, p), p("step") / B.preconditioner.eigenvalues
        trial = torch.addcmul(x, step, self._adjoint(B, y - B.matvec(x)))
        new = shrink(trial, step * p("penalty") * state.max_penalty, B.pairs)
        return State(new, state.x, state.max_penalty)

    def _origin(self, state: State, p: Scheduled) -> Tensor:
        return state.x

    def _adjoint(self, B: Preconditioned, residual: Tensor) -> Tensor:
        return B.rmatvec(residual)


class FISTA(ISTA):
    """ISTA from x + momentum · (x − previous). Untrained, it is Beck and Teboulle's method."""

    ranges: ClassVar[dict[str, Range]] = {**ISTA.ranges, "momentum": Range(0, 1)}

    def schedule(self, B: Preconditioned, p: Parameters, steps: int) -> dict[str, Tensor]:
        momenta, before, t = [], 1.0, 1.0
        for _ in range(steps):
            momenta.append(p.like.new_full((1,), (before - 1) / t))
            before, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
        return {**super().schedule(B, p, steps), "momentum": p("momentum", torch.stack(momenta))}

    def _origin(self, state: State, p: Scheduled) -> Tensor:
        return torch.addcmul(state.x, p("momentum"), state.x - state.previous)


class LISTA(ISTA):
    """ISTA with a learned matrix in place of Bᵀ, shared by all steps.

    This is Gregor and LeCun's method with its two matrices coupled, as Chen, Liu, Wang and Yin
    propose. `weight` is the matrix's departure from Bᵀ. If A is complex, it acts on the pairs
    (Re, Im), and so is `(2n, 2m)`.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(shape)
        self.weight = nn.Parameter(torch.zeros(shape[::-1]))

    def _adjoint(self, B: Preconditioned, residual: Tensor) -> Tensor:
        scaled = residual / (_WEIGHT_SCALE * B.shape[0] ** 0.5)
        weight = self.weight.to(residual.dtype)
        if weight.shape[1] == B.shape[0]:
            return B.rmatvec(residual) + times(weight, scaled)
        parts = scaled.unflatten(-1, (weight.shape[1], 2)).mT  # A is real, and y is complex.
        return B.rmatvec(residual) + times(weight, parts).mT.flatten(-2)


class ALISTAState(NamedTuple):
    x: Tensor
    column_steps: Tensor
    """1 / bᵢᵀ(BBᵀ)⁻¹bᵢ for each column. A preconditioner that is not rotated takes ISTA's step."""
    resolvent: Tensor
    """The diagonal of (BBᵀ)⁻¹."""
    fallback_resolvent: Tensor
    safeguard: Safeguard


class ALISTA(RecoveryMethod[ALISTAState]):
    """Liu, Chen, Wang and Yin's method, with support selection.

    Entry i steps along (BBᵀ)⁻¹bᵢ / bᵢᵀ(BBᵀ)⁻¹bᵢ. At step k, the largest min(1.2k, 13)% of the
    entries are not shrunk. That step is stable only on an incoherent matrix, so where the
    `Safeguard` is active it is Bᵀ(BBᵀ + ridge)⁻¹ times the residual, which never overshoots.
    """

    ranges: ClassVar[dict[str, Range]] = {"step": Range(), "threshold": Range()}

    def schedule(self, B: Preconditioned, p: Parameters, steps: int) -> dict[str, Tensor]:
        threshold = geometric(1.35, 0.75, 1e-3, steps, p.like)
        return {
            "step": p("step", 1.0),
            "threshold": p("threshold", threshold),
            "ceiling": Safeguard.ceilings(B, steps, p.like),
        }

    def start(self, B: Preconditioned, y: Tensor, x: Tensor) -> ALISTAState:
        zero, matrix, column_steps = x.new_zeros(1), B.preconditioner.matrix, x.new_ones(1)
        if matrix is not None:
            WB = B.whitened(B.whitening_weights(zero))
            leverages = WB.weigh(matrix.mT).square().sum(-1)
            column_steps = divide(1.0, leverages.maximum(leverages.mean() / _LONGEST_STEP))
        safeguard = Safeguard.start(B, y, B.coherence.coherent | B.coherence.attenuating)
        resolvents = B.resolvent(zero), B.resolvent(zero + _FALLBACK_RIDGE)
        return ALISTAState(x, column_steps, *resolvents, safeguard)

    def step(self, B: Preconditioned, y: Tensor, state: ALISTAState, p: Scheduled) -> ALISTAState:
        safeguard, x, residual = state.safeguard.check(B, y, state.x, p("ceiling"), _SLACK)
        resolvent = torch.where(safeguard.active, state.fallback_resolvent, state.resolvent)
        step = torch.where(safeguard.active, 1.0, p("step") * state.column_steps)
        trial = torch.addcmul(x, step, B.rmatvec(B.solve(resolvent, residual)))
        threshold = p("threshold")
        count = int(B.shape[1] * min(_SUPPORT_GROWTH * (p.index + 1), _MOST_SUPPORT) / 100)
        sizes = moduli(trial.detach(), B.pairs)
        cut = sizes.topk(count + 1, sorted=False).values.amin(-1, keepdim=True)
        selected = sizes > cut.maximum(threshold.detach())
        x = torch.where(selected, trial, shrink(trial, threshold, B.pairs))
        return state._replace(x=x, safeguard=safeguard)
