"""The default method: message passing on whitened rows, with a shrinkage fitted to each sample."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchvi.engine.parameters import Parameters, Range
from torchvi.layers.lasso.base import Recovery, RecoveryMethod, mean_square
from torchvi.problems.base import Iterate

_FIRST_DENSITY, _LEAST_DENSITY = 0.15, 1e-3
_STEEPEST = 0.9


class State(NamedTuple):
    x: Tensor
    origin: Tensor
    """Where the next step starts: x, less the part that echoes the last trial point's error."""
    density: Tensor
    """The share of the entries that seem not to be zero."""


class Adaptive(RecoveryMethod[State]):
    """A learned, damped form of Rangan, Schniter and Fletcher's vector approximate message passing.

    A step on the whitened rows gives a trial point whose error is nearly Gaussian, with a variance
    that the step's own length reveals. Each entry then shrinks to its posterior mean under a
    Bernoulli–Gaussian prior, whose density is estimated along the way. Onsager's correction keeps
    the next error independent of this one.
    """

    ranges: ClassVar[Mapping[str, Range]] = {
        "ridge": Range(),
        "step": Range(),
        "variance": Range(),
        "odds": Range(),
        "onsager": Range(0, 1 / _STEEPEST),
        "relaxation": Range(0, 2),
    }

    def start(self, problem: Recovery, point: Iterate, p: Parameters) -> State:
        return State(point.x, point.x, point.x.new_full((1,), _FIRST_DENSITY))

    def step(self, problem: Recovery, state: State, p: Parameters) -> State:
        B, y = problem.system(p("ridge", 0.1))
        gain = B.mean_gain()
        move = B.rmatvec((y - B.matvec(state.origin)) * (p("step", 1.0) / gain))
        trial = state.origin + move
        variance = p("variance", 1.3) * (1 - gain).clamp(min=1e-3) * mean_square(move)
        x, slope, density = _posterior(trial, variance, state.density, p("odds", 1.0))
        echo = p("onsager", 0.9) * slope.clamp(max=_STEEPEST)
        fresh = torch.lerp(trial, x, 1 / (1 - echo))
        return State(x, torch.lerp(state.origin, fresh, p("relaxation", 0.9)), density)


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
    evidence = trial * trial * (kept / (2 * variance))
    active = torch.sigmoid(evidence + prior)
    share = active.mean(-1, keepdim=True)
    bend = (evidence * torch.addcmul(active, active, active, value=-1)).mean(-1, keepdim=True)
    return kept * active * trial, kept * (share + 2 * bend), share
