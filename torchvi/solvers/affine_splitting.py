"""A VI with a strongly monotone affine f, solved and differentiated on one inverse.

These are `PeacemanRachford`'s steps in a loop of their own, which serves both passes. The modulus
that proves that they contract also bounds the error, of the answer and of the gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, mask_samples
from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear
from torchvi._core.linalg.lu import lu_factor
from torchvi._core.products import times
from torchvi._core.vectors import divide, norm, positive_or
from torchvi.engine.adjoints import Adjoint, needs_gradient
from torchvi.engine.method import DirectMethod, Proposal, UnsuitableError
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.engine.stopping import CHECKED_UP_TO, MOST_ERROR
from torchvi.operators.dense import Dense
from torchvi.operators.maps import Affine
from torchvi.problems.base import Iterate, Problem
from torchvi.problems.error_bound import is_strongly_monotone
from torchvi.problems.term import is_separable
from torchvi.problems.vi import VI

LARGEST = 4096
"""The largest M that is written out and inverted."""
RELAXATION = 0.95
"""Below 1, the steps converge for a merely monotone M, and are damped along stiff directions."""
# The step is at most this over the root mean square of M's singular values.
_LONGEST_STEP = 32.0
# The moduli of αM that are tried. Below the last, the steps may contract too slowly to pay.
_MODULI = (2e-2, 2e-3)
# The residual is tested every so many steps, and a sample is handed on after so many.
_CHECK_EVERY, _MOST_STEPS = 5, 250


def matrix_of(problem: VI, like: Tensor) -> Tensor:
    """The M of an affine f, with no batch dimensions if it is shared."""
    M = cast(Affine, problem.f).M.to_dense(like)
    return M.reshape(M.shape[-2:]) if M.shape[:-2].numel() == 1 else M


def balanced_step(problem: VI, M: Tensor) -> Tensor:
    """α with |det αM| about 1, so that the steps damp large and small singular values alike.

    If the proximal map acts on each entry alone, then each has a step in its own units.
    """
    units = M.new_ones(1)
    if is_separable(problem):
        diagonal = M.diagonal(dim1=-2, dim2=-1)
        units = torch.where((diagonal > 0).all(-1, keepdim=True), diagonal, 1.0)
        M = _scaled(M, units.rsqrt())
    least = positive_or(norm(M.flatten(-2)), 1.0) / (_LONGEST_STEP * M.shape[-1] ** 0.5)
    pivots = lu_factor(M.mT)[0].diagonal(dim1=-2, dim2=-1).abs().fmax(least)
    return (-pivots.log().mean(-1, keepdim=True)).exp() / units


def reflection(M: Tensor, step: Tensor) -> Tensor:
    """2(I + αM)⁻¹ − I. It is inverted in the variables x / √α, where its entries are alike."""
    root, identity = step.sqrt(), torch.eye(M.shape[-1], dtype=M.dtype, device=M.device)
    # LAPACK stores by columns, so transposing twice spares a reordering each way.
    factors = lu_factor((identity + _scaled(M, root)).mT)
    inverse: Tensor = torch.linalg.lu_solve(*factors, identity.mT).mT
    return (2 * root).unsqueeze(-1) * inverse / root.unsqueeze(-2) - identity


class Splitting(NamedTuple):
    """M with its step α, its reflection, and a modulus of strong monotonicity of αM."""

    M: Tensor
    step: Tensor
    reflection: Tensor
    modulus: float

    @classmethod
    def of(cls, problem: VI, like: Tensor) -> "Splitting | None":
        """The splitting, or None if its steps are not sure to contract."""
        if not problem.domain.convex:
            return None
        M = matrix_of(problem, like).detach()
        step = balanced_step(problem, M)
        scaled = _scaled(M, step.sqrt())
        for modulus in _MODULI:
            if is_strongly_monotone(scaled, like.new_full((1,), modulus)).all():
                return cls(M, step, reflection(M, step), modulus)
        return None

    def transposed(self) -> "Splitting":
        """That of Mᵀ, whose reflection is α Cᵀ α⁻¹ and needs no new inverse."""
        turned = self.step.unsqueeze(-1) * self.reflection.mT / self.step.unsqueeze(-2)
        return self._replace(M=self.M.mT, reflection=turned)

    def solve(
        self, prox: Callable[[Tensor], Tensor], q: Tensor, u: Tensor, rtol: float, limit: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Find x = prox(x − α(Mx + q)), from x = prox(u).

        Returns that argument of the proximal map, the steps taken, and an estimate of the relative
        error in x. Each sample stops by itself.
        """
        M, step, reflection, modulus = self
        offset, root = -step * q, step.sqrt()
        offset, rounding = offset + times(reflection, offset), 4 * torch.finfo(u.dtype).eps
        x = prox(u)
        found, steps = u, torch.zeros_like(x[..., :1], dtype=torch.int64)
        # In the variables x / √α, the error is about the residual over the modulus.
        reach = root.amax(-1, keepdim=True) / modulus
        running, error = torch.ones_like(steps, dtype=torch.bool), torch.zeros_like(x[..., :1])
        for count in range(1, limit + 1):
            before, u = u, times(reflection, torch.lerp(u, x, 2.0)).add_(offset)
            x = prox(u.lerp_(before, 1 - RELAXATION))
            if count % _CHECK_EVERY and count < limit:
                continue
            # A test costs three steps, so it waits until a sample has nearly stopped moving.
            due = running & ~(norm(u - before) > max(2 * rtol, rounding) * norm(u))
            if not (due := running if count == limit else due).any():
                continue
            image = times(M, x)
            value = image + q
            residual = x - prox(torch.addcmul(x, step, value, value=-1))
            estimate = divide(reach * norm(residual / root), norm(x), torch.inf)
            estimate = estimate.masked_fill((size := norm(residual / step)) == 0, 0.0)
            found, error = torch.where(due, u, found), torch.where(due, estimate, error)
            steps = steps.masked_fill(due, count)
            short = (size > rtol * norm(image)) | (estimate > MOST_ERROR / 2)
            running = running & (~due | (short & (size > rounding * norm(value))))
            if not running.any():
                break
        return found, steps.squeeze(-1), error.squeeze(-1)


class AffineSplitting(DirectMethod[VI]):
    """`Splitting` as an entry in the driver's list. It passes on an M that is merely monotone."""

    declined = False

    def solve(
        self, problem: VI, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        if options.max_steps == 0 or (splitting := Splitting.of(problem, like)) is None:
            self.declined = True
            raise UnsuitableError("M is not strongly monotone")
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
            prox = partial(problem.prox, step=step)
            u, steps, error = splitting.solve(prox, q, u, 0.7 * rtol, limit)
            point = Iterate.primal(prox(u))
        return Proposal(point, steps, error=error, adjoint=SplittingAdjoint(splitting))


class WideAffineSplitting(AffineSplitting):
    """The same in float64, for the samples that the rounding of float32 keeps from converging."""

    in_float64 = True


def affine_methods(problem: Problem, like: Tensor) -> Iterator[AffineSplitting]:
    """The splittings to try, if the problem is a VI whose samples share a dense M."""
    M = problem.f.M if isinstance(problem, VI) and type(problem.f) is Affine else None
    if isinstance(M, Dense) and 0 < M.shape[0] <= LARGEST and batch_shape(M).numel() == 1:
        yield (first := AffineSplitting())
        if like.dtype != torch.float64 and not first.declined:
            yield WideAffineSplitting()


@dataclass
class SplittingAdjoint(Adjoint):
    """Differentiates x = prox(x − αf(x), α) by the same steps, with Mᵀ in place of M.

    With g the gradient in x and J the Jacobian of the proximal map, v = J(v − α(Mᵀv − g)) is a VI
    of the same kind. The argument of J there, over α, is the gradient in the proximal map's value.
    """

    splitting: Splitting

    def attach(
        self, problem: Problem, outcome: Outcome, skipped: Tensor, options: ResolvedOptions
    ) -> Iterate:
        x, step, vi = outcome.point.x, self.splitting.step, cast(VI, problem)
        if skipped.any():  # One that failed must not spoil the gradient of a shared tensor.
            x, vi = x.masked_fill(skipped.unsqueeze(-1), 0.0), mask_samples(vi, skipped)
        u = torch.addcmul(x, step, vi.f(x), value=-1)

        def backward(grad: Iterate, needed: Sequence[bool]) -> Gradients:
            J: Linear = Jacobian(lambda v: vi.prox(v, step), u).transposed
            g, held = grad.x, grad.x.new_zeros(1)
            if is_separable(vi):
                # J is diagonal. A huge gradient in an entry that it holds fixed, such as that of
                # log x, stays out of the steps, whose rounding would spread it to the others.
                slopes = J(torch.ones_like(u))
                J, held = slopes.mul, g * (1 - slopes.sign())
            rtol, g = min(options.relative(x.dtype), CHECKED_UP_TO), g - held
            found, _, error = self.splitting.transposed().solve(J, -g, step * g, rtol, _MOST_STEPS)
            return Gradients([found / step + held], error)

        return Pullback([vi.prox(u, step)], backward).attach(problem, outcome, skipped, options)


def _scaled(M: Tensor, root: Tensor) -> Tensor:
    return root.unsqueeze(-1) * M * root.unsqueeze(-2)
