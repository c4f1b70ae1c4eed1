"""Peaceman and Rachford's splitting of a matrix: its step, its one inverse, and a loop on those.

The loop serves both passes. The modulus that proves that its steps contract also bounds the error,
of the answer and of the gradient.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import torch
from torch import Tensor

from torchvi import _kernels
from torchvi._core.linalg.lu import lu_factor
from torchvi._core.products import times
from torchvi._core.vectors import norm, positive_or
from torchvi.engine.stopping import MOST_ERROR
from torchvi.operators.maps import Affine
from torchvi.problems.error_bound import is_strongly_monotone
from torchvi.problems.term import is_separable
from torchvi.problems.vi import VI

Prox: TypeAlias = Callable[[Tensor], Tensor]
Bounds: TypeAlias = tuple[Tensor, Tensor]

LARGEST = 4096
"""The largest M that is written out and inverted."""
RELAXATION = 0.95
"""Below 1, the steps converge for a merely monotone M, and are damped along stiff directions."""
# The step is at most this over the root mean square of M's singular values.
_LONGEST_STEP = 32.0
# The moduli of αM that are tried. Below the last, the steps may contract too slowly to pay.
_MODULI = (2e-2, 2e-3)
# The residual is tested every so many steps.
_CHECK_EVERY = 5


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
        self, prox: Prox, box: Bounds | None, q: Tensor, u: Tensor, rtol: float, limit: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Find x = prox(x − α(Mx + q)), from x = prox(u). Each sample stops by itself.

        If prox is the projection onto a `box`, a kernel takes the steps up to the first test.
        Returns the last u, the steps taken, and an estimate of the relative error in x.
        """
        offset, rounding = -self.step * q, 4 * torch.finfo(u.dtype).eps
        offset = offset + times(self.reflection, offset)
        # A test costs three steps, so it waits until a sample has nearly stopped moving.
        still = max(rtol / 2, rounding)
        if box is None:
            steps, error = torch.zeros_like(prox(u)[..., :1], dtype=torch.int64), u.new_zeros(1)
            running = torch.ones_like(steps, dtype=torch.bool)
        else:
            u, steps = _compiled_steps(self.reflection, offset, box, u, still, limit)
            running, error = self._test(prox, q, prox(u), rtol)
            running &= steps < limit
        if not running.any():
            return u, steps.squeeze(-1), error.squeeze(-1)
        x, found, taken, last = prox(u), u, steps, max(limit - int(steps[running].max()), 1)
        for count in range(1, last + 1):
            before, u = u, times(self.reflection, torch.lerp(u, x, 2.0)).add_(offset)
            x = prox(u.lerp_(before, 1 - RELAXATION))
            if count % _CHECK_EVERY and count < last:
                continue
            due = running & ~(norm(u - before) > still * norm(u)) if count < last else running
            if due.any():
                short, estimate = self._test(prox, q, x, rtol)
                found, error = torch.where(due, u, found), torch.where(due, estimate, error)
                steps, running = torch.where(due, taken + count, steps), running & (~due | short)
                if not running.any():
                    break
        return found, steps.squeeze(-1), error.squeeze(-1)

    def _test(self, prox: Prox, q: Tensor, x: Tensor, rtol: float) -> tuple[Tensor, Tensor]:
        """Whether each sample needs further steps and can gain from them, and its error."""
        image, root = times(self.M, x), self.step.sqrt()
        value = image + q
        residual = x - prox(torch.addcmul(x, self.step, value, value=-1))
        size, rounding = norm(residual / self.step), 4 * torch.finfo(x.dtype).eps * norm(value)
        # In the variables x / √α, the error is about the residual over the modulus.
        error = root.amax(-1, keepdim=True) / self.modulus * norm(residual / root) / norm(x)
        error = error.masked_fill(size == 0, 0.0)
        return ((size > rtol * norm(image)) | (error > MOST_ERROR / 2)) & (size > rounding), error


def _compiled_steps(
    reflection: Tensor, offset: Tensor, box: Bounds, u: Tensor, still: float, limit: int
) -> tuple[Tensor, Tensor]:
    from torchvi._kernels.reflections import reflect

    u, n = u.clone(memory_format=torch.contiguous_format), u.shape[-1]
    steps = torch.zeros_like(u[..., :1], dtype=torch.int64)
    *data, rows = (t.expand_as(u).contiguous().view(-1, n).numpy() for t in (offset, *box, u))
    settings = rows.dtype.type(RELAXATION), still, _CHECK_EVERY, limit
    arguments = reflection.mT.contiguous().numpy(), *data, *settings, rows, steps.view(-1).numpy()
    _kernels.run(reflect, len(rows), 4 * n * n, *arguments)
    return u, steps


def _scaled(M: Tensor, root: Tensor) -> Tensor:
    return root.unsqueeze(-1) * M * root.unsqueeze(-2)
