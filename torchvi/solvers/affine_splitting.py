"""A VI with a strongly monotone affine f, solved and differentiated on one inverse."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, mask_samples
from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear
from torchvi._core.precision import exact_backward
from torchvi.engine.adjoints import Adjoint, needs_gradient
from torchvi.engine.method import Cost, DirectMethod, Kernel, Proposal, UnsuitableError
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.engine.stopping import CHECKED_UP_TO
from torchvi.operators.dense import Dense
from torchvi.operators.maps import Affine
from torchvi.problems.base import Iterate, Problem
from torchvi.problems.term import is_separable
from torchvi.problems.vi import VI
from torchvi.sets.simple import Box, NonNegative
from torchvi.solvers._reflections import LARGEST, Bounds, Splitting

# A sample is handed on after so many steps, in either pass.
_MOST_STEPS = 250
# The kernel takes up to so many unknowns, beyond which torch's products are as fast. It is not
# worth compiling for a batch whose step takes fewer multiplications than this.
_LARGEST_COMPILED, _LEAST_WORK = 128, 2**18


class AffineSplitting(DirectMethod[VI]):
    """`Splitting` as an entry in the driver's list. It passes on an M that is merely monotone."""

    took: bool | None = None
    """Whether it took the problem, once it has been run. Each solve has an instance of its own."""

    def box(self, problem: VI, like: Tensor) -> Bounds | None:
        """The bounds of the domain, if the kernel is to take the steps."""
        return None

    def solve(
        self, problem: VI, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        if options.max_steps == 0 or (splitting := Splitting.of(problem, like)) is None:
            self.took = False
            raise UnsuitableError("M is not strongly monotone")
        self.took = True
        rtol, limit = options.relative(like.dtype), min(options.max_steps, _MOST_STEPS)
        if needs_gradient(problem):  # A loose answer may lie on the wrong side of a kink.
            rtol = min(rtol, CHECKED_UP_TO)
        with torch.no_grad():
            step, q = splitting.step, cast(Affine, problem.f).read("q", like)
            if start is None:
                u = (-step * q).expand(*batch_shape(problem), len(splitting.M))
            else:
                u = start.x - step * problem.f(start.x)
            # The problem's own test takes another step length, so this one leaves it a margin.
            prox, box = partial(problem.prox, step=step), self.box(problem, like)
            u, steps, error = splitting.solve(prox, box, q, u, 0.7 * rtol, limit)
            point = Iterate.primal(prox(u))
        adjoint = SplittingAdjoint(splitting, compiled=box is not None)
        return Proposal(point, steps, error=error, adjoint=adjoint)


class CompiledAffineSplitting(AffineSplitting, Kernel[VI]):
    """The same with the steps in a kernel, for a small M on a box."""

    in_float64 = False

    def obstacle(self, problem: VI, options: ResolvedOptions) -> str | None:
        n = problem.size or 0
        if problem.penalised or type(problem.domain) not in (Box, NonNegative):
            return "the splitting kernel takes only a box, with no penalty"
        if n > _LARGEST_COMPILED:
            return f"the splitting kernel takes at most {_LARGEST_COMPILED} unknowns"
        small = batch_shape(problem).numel() * n * n < _LEAST_WORK
        return "the work is too small to compile for" if small and not options.compiled else None

    def cost(self, problem: VI) -> Cost:
        # About 60 steps in the two passes, at 16 multiplications to an instruction.
        return Cost(4 * batch_shape(problem).numel() * (problem.size or 0) ** 2, 900)

    def box(self, problem: VI, like: Tensor) -> Bounds:
        ends = (like.new_full((problem.size or 0,), end) for end in (-torch.inf, torch.inf))
        lower, upper = map(problem.project, ends)
        return lower, upper


class WideAffineSplitting(AffineSplitting):
    """The same in float64, for the samples that the rounding of float32 keeps from converging."""

    in_float64 = True
    ends_exactly = False


def affine_methods(problem: Problem, like: Tensor) -> Iterator[AffineSplitting]:
    """The splittings to try, if the problem is a VI whose samples share a dense M."""
    M = problem.f.M if isinstance(problem, VI) and type(problem.f) is Affine else None
    if isinstance(M, Dense) and 0 < M.shape[0] <= LARGEST and batch_shape(M).numel() == 1:
        for method in (CompiledAffineSplitting(), AffineSplitting()):
            yield method
            if method.took is not None:
                break
        if method.took and like.dtype != torch.float64:
            yield WideAffineSplitting()


@dataclass
class SplittingAdjoint(Adjoint):
    """Differentiates x = prox(x − αf(x), α) by the same steps, with Mᵀ in place of M.

    With g the gradient in x and J the Jacobian of the proximal map, v = J(v − α(Mᵀv − g)) is a VI
    of the same kind. The argument of J there, over α, is the gradient in the proximal map's value.
    """

    splitting: Splitting
    compiled: bool = False

    def attach(
        self, problem: Problem, outcome: Outcome, skipped: Tensor, options: ResolvedOptions
    ) -> Iterate:
        x, step, vi = outcome.point.x, self.splitting.step, cast(VI, problem)
        if skipped.any():  # One that failed must not spoil the gradient of a shared tensor.
            x, vi = x.masked_fill(skipped.unsqueeze(-1), 0.0), mask_samples(vi, skipped)
        with exact_backward():
            u = torch.addcmul(x, step, vi.f(x), value=-1)
            mapped = vi.prox(u, step)

        def backward(grad: Iterate, needed: Sequence[bool]) -> Gradients:
            J: Linear = Jacobian(lambda v: vi.prox(v, step), u).transposed
            g, held, box = grad.x, grad.x.new_zeros(1), None
            if is_separable(vi):
                # J is diagonal. A huge gradient in an entry that it holds fixed, such as that of
                # log x, stays out of the steps, whose rounding would spread it to the others.
                slopes = J(torch.ones_like(u))
                J, held = slopes.mul, g * (1 - slopes.sign())
                if self.compiled:
                    reach = torch.finfo(g.dtype).max * slopes.sign()
                    box = -reach, reach
            # The error in x enters the gradient too, so this solve need not be as exact.
            rtol, g = 4 * min(options.relative(x.dtype), CHECKED_UP_TO), g - held
            turned = self.splitting.transposed()
            found, _, error = turned.solve(J, box, -g, step * g, rtol, _MOST_STEPS)
            return Gradients([found / step + held], error)

        return Pullback([mapped], backward).attach(problem, outcome, skipped, options)
