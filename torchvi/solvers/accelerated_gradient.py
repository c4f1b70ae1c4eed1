"""The method behind `solve` for feasibility problems: FISTA on the proximity function."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.tensors import widened
from torchvi.engine.initial_state import given_dtype
from torchvi.engine.method import IterativeMethod
from torchvi.engine.parameters import Parameters
from torchvi.operators.maps import Map
from torchvi.problems.base import Form, Iterate, Problem
from torchvi.problems.split_feasibility import SplitFeasibility
from torchvi.problems.vi import VI
from torchvi.solvers._momentum import extrapolate
from torchvi.solvers._step_size import COCOERCIVE, first_step_size, may_have_converged


class State(NamedTuple):
    x: Tensor
    before: Tensor
    """The extrapolated point from which the last step started."""
    ahead: Tensor
    """Where the next step starts."""
    step: Tensor
    t: Tensor


class AcceleratedGradient(IterativeMethod[VI, State]):
    """Accelerated projected steps of size 1/L, restarted whenever the momentum points uphill.

    It first gives the rows of a split feasibility problem like lengths.
    """

    takes = (VI,)

    @classmethod
    def suits(cls, problem: VI) -> bool:
        # Momentum leaves the domain, where only a map with a global constant is sure to exist.
        return problem.f.is_gradient and type(problem.f).lipschitz is not Map.lipschitz

    def pose(self, problem: Problem) -> Form[VI]:
        if (split := problem.posed_as(SplitFeasibility)) is None:
            return super().pose(problem)
        equilibrated = split.problem.equilibrated(widened(given_dtype(problem, None)))
        return split.then(super().pose(equilibrated))

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        x = point.x
        step = first_step_size(problem, x, problem.field(x), COCOERCIVE).step
        return State(x, x, x, step, torch.ones_like(step))

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        ahead, step = state.ahead, state.step
        x = problem.prox(ahead.addcmul(step, problem.field(ahead), value=-1), step)
        following, t = extrapolate(x, state.x, ahead, state.t)
        return State(x, ahead, following, step, t)

    def worth_testing(self, problem: VI, state: State, steps: int) -> bool:
        return may_have_converged(state.x, state.before, steps, self.options)
