"""Chambolle and Pock's method, with one dual variable for Ax and one for Dx.

Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications to
imaging", 2011, with Condat's over-relaxation. The two dual steps are tuned as the solve runs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, join, norm, positive_or, square
from torchvi.engine.method import IterativeMethod
from torchvi.engine.parameters import Parameters
from torchvi.penalties._dual import Conjugate
from torchvi.problems.base import Iterate
from torchvi.problems.generalised_lasso.problem import Fit
from torchvi.solvers.generalised_lasso.adjoint import Rerun

# Any factor below 2 converges. This one takes little over half as many steps as 1.
_RELAXATION = 1.8
# The first dual step for Ax. Where A has a null space, x needs steps far longer than 1 / ‖A‖².
_FIRST_STEP = 0.05
# Retuning waits until the count of steps has grown by this factor, so that it dies away.
_RETUNING = 1.3
# The step for q stays this far below its balance, which favours x where the penalty is weak.
_BIAS = 0.85


class Variables(NamedTuple):
    x: Tensor
    p: Tensor
    q: Tensor


class Steps(NamedTuple):
    """The step for each of x, p and q, `(*batch, 1)`."""

    tau: Tensor
    sigma_p: Tensor
    sigma_q: Tensor

    @classmethod
    def of(cls, sigma_p: Tensor, sigma_q: Tensor, lipschitz: Tensor, gain: Tensor) -> "Steps":
        return cls(1 / (sigma_q * lipschitz + sigma_p * gain**2), sigma_p, sigma_q)


class State(NamedTuple):
    relaxed: Variables
    reached: Variables
    """The last step's result before its relaxation. It alone keeps the constraints."""
    steps: Steps
    conjugate: Conjugate
    gains: tuple[Tensor, Tensor]
    tuned: Variables
    """The point at the last retuning."""
    tuned_at: int


class ChambollePock(IterativeMethod[Fit, State]):
    """Takes one product with each of A, D and their adjoints in a step."""

    takes = (Fit,)

    def start(self, problem: Fit, point: Iterate, p: Parameters) -> State:
        x, gains = point.x, problem.gains(point.x)
        with torch.no_grad():  # The best multiple of the back-projection tells the size of x.
            pull = problem.pull(x)
            pull = divide(pull, size := norm(pull))
            curvature = dot(pull, problem.gradient(pull * size / gains[0]) + pull * size) * gains[0]
            guess = problem.project(
                pull * size * divide(size, positive_or(curvature, gains[0] * size))
            )
            cold = (square(point.multiplier) == 0) & (x == problem.project(0 * x)).all(-1, True)
            x = torch.where(cold, guess, 0.0)
        x = x + point.x.masked_fill(cold, 0.0)
        with torch.no_grad():
            steps = Steps.of(problem.dual_step(x), torch.full_like(gains[0], _FIRST_STEP), *gains)
        first = Variables(x, *problem.parts(point.multiplier))
        return State(first, first, steps, problem.conjugate(x), gains, first, 0)

    def step(self, problem: Fit, state: State, p: Parameters) -> State:
        (x, dual, q), (tau, sigma_p, sigma_q), D = state.relaxed, state.steps, problem.transform
        force = problem.force(x, q) + D.rmatvec(dual)
        # The ridge is in the force. A shorter step makes that its proximal map.
        length = tau if problem.data.l2 is None else 1 / (1 / tau + problem.data.read("l2", x))
        new_x = problem.project(x.addcmul(length, force, value=-1))
        reflected = x.lerp(new_x, 2.0)
        new_p = state.conjugate.prox(dual.addcmul(sigma_p, D.matvec(reflected)), sigma_p)
        new_q = q.lerp(problem.misfit(reflected), sigma_q / (1 + sigma_q))
        reached = Variables(new_x, new_p, new_q)
        pairs = zip(state.relaxed, reached, strict=True)
        relaxed = Variables(*(old.lerp(new, _RELAXATION) for old, new in pairs))
        return state._replace(relaxed=relaxed, reached=reached)

    @torch.no_grad()
    def adapt(self, problem: Fit, state: State, p: Parameters) -> State:
        """Move each dual step toward the one with which x and that variable would move alike."""
        if p.index < _RETUNING * state.tuned_at:
            return state
        (_, sigma_p, sigma_q), (lipschitz, gain) = state.steps, state.gains
        if state.tuned_at > 0:
            dx, dp, dq = (norm(a - b) for a, b in zip(state.reached, state.tuned, strict=True))
            sigma_p = _toward(sigma_p, dp / (dx * gain))
            sigma_q = _toward(sigma_q, _BIAS * dq / (dx * lipschitz.sqrt()))
        steps = Steps.of(sigma_p, sigma_q, lipschitz, gain)
        return state._replace(steps=steps, tuned=state.reached, tuned_at=p.index)

    def worth_testing(self, problem: Fit, state: State, steps: int) -> bool:
        return steps % 20 == 0  # A test costs three steps.

    def answer(self, problem: Fit, state: State) -> Iterate:
        return Iterate(state.reached.x, join(state.reached[1:]))

    def own_adjoint(self, problem: Fit, point: Iterate) -> Rerun:
        return Rerun(self)


def _toward(step: Tensor, ideal: Tensor) -> Tensor:
    """The geometric mean of the two, within a factor of ten of `step`."""
    return step * (ideal / step).nan_to_num(1.0).clamp(1e-2, 1e2).sqrt()
