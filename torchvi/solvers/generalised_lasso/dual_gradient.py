"""Accelerated projected gradient on the dual, for problems without an A.

Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image denoising
and deblurring problems", 2009, with O'Donoghue and Candès's restarts.
"""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.vectors import dot
from torchvi.engine.method import Cost, IterativeMethod, Kernel, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.parameters import Parameters
from torchvi.engine.stopping import MOST_ERROR
from torchvi.operators.filters import PlanarDifference
from torchvi.penalties._dual import Conjugate, denoise_compiled
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.generalised_lasso.linearised import Linearised
from torchvi.problems.generalised_lasso.problem import Fit
from torchvi.solvers.generalised_lasso.adjoint import Rerun

# The steps of a typical solve, and the tensor operations in each.
_STEPS, _LAUNCHES = 200, 25


class State(NamedTuple):
    multiplier: Tensor
    previous: Tensor
    origin: Tensor
    """The extrapolated point from which the last step was taken."""
    age: Tensor
    """Steps since the last restart."""
    y: Tensor
    size: Tensor
    conjugate: Conjugate


class DualGradient(IterativeMethod[Fit, State]):
    """The method in tensor operations, for any device and any D."""

    takes = (Fit,)
    check_every = 20

    def start(self, problem: Fit, point: Iterate, p: Parameters) -> State:
        x, size = point.x, problem.gains(point.x)[1] ** -2
        dual, age = point.multiplier, torch.zeros_like(x[..., :1])
        return State(dual, dual, dual, age, problem.pull(x), size, problem.conjugate(x))

    def step(self, problem: Fit, state: State, p: Parameters) -> State:
        dual, previous, _, age, y, size, conjugate = state
        origin = previous.lerp(dual, 1 + age / (age + 4))
        x = problem.project(y - problem.transform.rmatvec(origin))
        new = conjugate.prox(origin.addcmul(size, problem.transform.matvec(x)), size)
        return State(new, dual, origin, age + 1, y, size, conjugate)

    def adapt(self, problem: Fit, state: State, p: Parameters) -> State:
        turned = dot(state.origin - state.multiplier, state.multiplier - state.previous) > 0
        return state._replace(age=state.age.masked_fill(turned, 0.0))

    def answer(self, problem: Fit, state: State) -> Iterate:
        x = problem.project(state.y - problem.transform.rmatvec(state.multiplier))
        return Iterate(x, state.multiplier)

    def own_adjoint(self, problem: Fit, point: Iterate) -> Rerun:
        return Rerun(self)


class CompiledDualGradient(Kernel[Fit]):
    """The method as a kernel, for the differences on a grid."""

    in_float64: ClassVar[bool] = False

    def obstacle(self, problem: Fit, options: ResolvedOptions) -> str | None:
        fits = problem.denoises and isinstance(problem.transform, PlanarDifference)
        return None if fits else "only total variation without an A has one"

    def cost(self, problem: Fit) -> Cost:
        entries = batch_shape(problem).numel() * problem.transform.shape[0]
        return Cost(2.0 * entries * _STEPS, _LAUNCHES * _STEPS)

    @torch.no_grad()
    def solve(
        self, problem: Fit, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        D, rtol = problem.transform, options.relative(like.dtype)
        assert isinstance(D, PlanarDifference)
        dual = (
            like.new_zeros(1).expand(*batch_shape(problem), D.shape[0])
            if start is None
            else start.multiplier
        )
        factor: Tensor | float = 1.0
        if isinstance(problem, Linearised):
            factor = (problem.looseness * problem.flattest).double()
        limits = (
            rtol * factor,
            options.atol,
            min(options.max_steps, self.step_budget or options.max_steps),
        )
        data = problem.conjugate(like), problem.box, problem.pull(like)
        x, dual, numbers, steps = denoise_compiled(D, *data, dual, limits)

        value, scale, whole, length = numbers.split(1, -1)
        scale = scale * factor
        error = whole / scale if isinstance(problem, Linearised) else (2 * whole).sqrt() / length
        error = error.nan_to_num(0.0).squeeze(-1)
        # The problem's own estimate serves better for a sample that missed the tolerance.
        settled = ((value <= rtol * scale).squeeze(-1) & (error <= MOST_ERROR)).all()
        return Proposal(Iterate(x, dual), steps, Residual(value, scale), error if settled else None)

    def own_adjoint(self, problem: Fit, point: Iterate) -> Rerun:
        return Rerun(self)
