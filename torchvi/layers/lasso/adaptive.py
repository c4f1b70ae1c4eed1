"""The default method: message passing on whitened rows, with a shrinkage fitted to each sample."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchvi._core.linalg.krylov import conjugate_gradient
from torchvi._core.vectors import divide, dot, positive_or, square
from torchvi.engine.parameters import Parameters, Range
from torchvi.layers.lasso.base import RecoveryMethod
from torchvi.layers.lasso.preconditioner import Preconditioned
from torchvi.layers.schedule import Scheduled

_FIRST_DENSITY, _LEAST_DENSITY = 0.15, 1e-3
_FIRST_RIDGE, _LEAST_RIDGE, _MOST_RIDGE = 0.03, 1e-5, 30.0
# The limit on the shrinkage's mean slope, at 1 of which Onsager's correction has a pole.
_STEEPEST = 0.9
_INNER_STEPS = 4


class State(NamedTuple):
    x: Tensor
    origin: Tensor
    """Where the next step starts: x, less the part that echoes the last trial point's error."""
    density: Tensor
    """The share of the entries that seem not to be zero."""
    ridge: Tensor
    """The variance of the noise in y, over that of the error in `origin`."""


class Adaptive(RecoveryMethod[State]):
    """A learned, damped form of Rangan, Schniter and Fletcher's vector approximate message passing.

    A step on the whitened rows gives a trial point whose error is nearly Gaussian, with a variance
    that the step's own length reveals. Each entry then shrinks to its posterior mean under a
    Bernoulli–Gaussian prior. Onsager's correction keeps the next error independent of this one.
    Each sample estimates its own density and noise; the learned parameters multiply the estimates.
    """

    ranges: ClassVar[dict[str, Range]] = {
        "ridge": Range(),
        "step": Range(),
        "variance": Range(),
        "odds": Range(),
        "onsager": Range(0, 1 / _STEEPEST),
        "relaxation": Range(0, 2),
    }

    def schedule(self, B: Preconditioned, p: Parameters, steps: int) -> dict[str, Tensor]:
        defaults = {"variance": 1.3, "onsager": 0.9, "relaxation": 0.9}
        return {name: p(name, defaults.get(name, 1.0)) for name in self.ranges}

    def start(self, B: Preconditioned, y: Tensor, x: Tensor) -> State:
        one = x.new_ones(1)
        return State(x, x, _FIRST_DENSITY * one, _FIRST_RIDGE * one)

    def step(self, B: Preconditioned, y: Tensor, state: State, p: Scheduled) -> State:
        residual = y - B.matvec(state.origin)
        ridge = _refitted(B, residual, state.ridge)
        whitened, gain = _whiten(B, residual, p("ridge", 1.0) * ridge)
        move = B.rmatvec(whitened * (p("step", 1.0) / gain))
        trial = state.origin + move
        mean_square = square(move) / move.shape[-1] + torch.finfo(y.dtype).eps ** 2
        variance = p("variance", 1.3) * (1 - gain).clamp(min=1e-3) * mean_square
        x, slope, density = _posterior(trial, variance, state.density, p("odds", 1.0))
        echo = p("onsager", 0.9) * slope.clamp(max=_STEEPEST)
        fresh = torch.lerp(trial, x, 1 / (1 - echo))  # (x − echo · trial) / (1 − echo)
        return State(x, torch.lerp(state.origin, fresh, p("relaxation", 0.9)), density, ridge)


def _whiten(B: Preconditioned, residual: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """(BBᵀ + ridge)⁻¹ residual, and the mean of the diagonal of Bᵀ(BBᵀ + ridge)⁻¹B."""
    if B.preconditioner.basis is None:  # The residual itself is the probe that estimates the mean.
        z = conjugate_gradient(
            lambda v: B.matvec(B.rmatvec(v)) + ridge * v,
            residual,
            rtol=1e-3,
            max_steps=_INNER_STEPS,
        )
        return z, positive_or(divide(dot(z, residual), square(residual)), 1.0)
    resolvent = B.resolvent(ridge)
    gain = dot(resolvent, B.preconditioner.eigenvalues) / B.shape[1]
    return B.solve(resolvent, residual), positive_or(gain, 1.0)


def _refitted(B: Preconditioned, residual: Tensor, ridge: Tensor) -> Tensor:
    """One step of Fisher scoring on the ratio of noise to error, where A is whitened.

    Row i of the residual has the variance error · gainᵢ + noise. Divided by gainᵢ + ridge, that is
    a line in shareᵢ = ridge / (gainᵢ + ridge), from error at 0 to noise / ridge at 1.
    """
    if B.preconditioner.basis is None:
        return ridge
    resolvent = B.resolvent(ridge)
    z, share = B.solve(resolvent, residual), ridge * resolvent
    centre = share.mean(-1, keepdim=True)
    spread = square(share) / share.shape[-1] - centre**2 + 1e-3
    slope = (divide(ridge * square(z), dot(z, residual), centre) - centre) / spread
    error, noise = (1 - slope * centre).clamp(min=0.2), (1 + slope * (1 - centre)).clamp(min=0.2)
    return (ridge * noise / error).clamp(_LEAST_RIDGE, _MOST_RIDGE)


def _posterior(
    trial: Tensor, variance: Tensor, density: Tensor, odds: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """E[x | trial], its mean slope, and the mean probability that an entry is not zero.

    The trial point is x plus noise of `variance`. An entry of x is N(0, 1 / density) with
    probability `density`, and otherwise zero. `odds` multiplies the odds of the former.
    """
    density = density.clamp(_LEAST_DENSITY, 1 - _LEAST_DENSITY)
    kept = 1 / (1 + density * variance)
    prior = torch.logit(density) + odds.log() + (density * variance * kept).log() / 2
    evidence = trial.square() * (kept / (2 * variance))
    active = torch.sigmoid(evidence + prior)
    share = active.mean(-1, keepdim=True)
    bend = dot(evidence, active * (1 - active)) / trial.shape[-1]
    return kept * active * trial, kept * (share + 2 * bend), share
