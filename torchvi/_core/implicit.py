"""Derivatives of a root u(θ) of G(u, θ) = 0, by the implicit function theorem.

With J = ∂G/∂u held fixed at the root u₀, take two steps of the chord method:

    u₁ = u₀ − J⁻¹G(u₀, θ),    u₂ = u₁ − J⁻¹G(u₁, θ).

Neither moves the root, but u₁ has its first derivative in θ, and u₂ its second as well. Autograd
records the two evaluations of G, and so finds θ wherever it lives: in a module, or in a closure.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvi._core.compat import is_vectorised, recording_graph
from torchvi._core.errors import name_samples, warn
from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear, gmres, gmres_cycle
from torchvi._core.linalg.lu import lu_inverse
from torchvi._core.precision import exact_backward
from torchvi._core.tensors import concrete, full_precision
from torchvi._core.vectors import divide, norm

_MAX_STEPS, _ESTIMATE_STEPS = 5_000, 100
# Between these sizes, to write out J and factor it costs less than the steps of GMRES.
_FEWEST_FACTORED, _MOST_FACTORED = 3, 32
# A residual of so many times its tolerance is rounding, unless it is shown to hide a large error.
_SLACK = 100
MOST_ERROR = 5e-3
"""The relative error that an answer or a gradient may have: half of the 1% that is promised, since
it is only estimated."""


def attach(
    condition: Callable[[Tensor], Tensor],
    root: Tensor,
    *,
    rtol: float | None = None,
    guess: Linear | None = None,
    report: Callable[[str], None] = warn,
    name: Callable[[Tensor], str] = name_samples,
    singular: bool = False,
) -> Tensor:
    """Return `root`, made twice differentiable in every tensor that `condition` reads.

    A backward pass solves Jᵀv = −g for each sample, so memory does not depend on how the root was
    found.

    Args:
        condition: G, from `(*batch, n)` to the same shape, best scaled to have slopes near 1.
        root: where G vanishes.
        rtol: relative residual of the backward solve, if it may be looser than the dtype allows.
        guess: an approximate inverse of Jᵀ. Its result is checked, and refined if need be.
        report: called with a message if the backward solve fails for some sample.
        name: says in that message which samples a mask picks.
        singular: whether roots are not unique, and the directions among them are to be left out.
    """
    root = root.detach()
    if not torch.is_grad_enabled():
        return root
    with exact_backward():
        value = condition(root)
    if not value.requires_grad:
        return root
    goal = max(rtol or 0.0, torch.finfo(root.dtype).eps ** 0.75)
    system = _System(Jacobian(condition, root), goal, guess, report, name, singular)
    first = root + _ChordStep.apply(value, system, False)
    with exact_backward():
        second = first + _ChordStep.apply(condition(first), system, True)
    return second + _ThirdOrderGuard.apply(first - root, True) ** 3


@dataclass
class _System:
    """Checked solves with J and Jᵀ.

    A backward pass meets the two chord steps in turn. To first order, the later one is given only
    the residual of the earlier one's solve, and then needs no solve of its own.
    """

    jacobian: Jacobian
    rtol: float
    guess: Linear | None
    report: Callable[[str], None]
    name: Callable[[Tensor], str]
    singular: bool
    leftover: tuple[Tensor, Tensor] | None = None
    """The residual of the earlier solve, and the size of the rounding in it."""

    def solve(self, b: Tensor, transposed: bool, earlier: bool) -> Tensor | None:
        """J⁻¹b or J⁻ᵀb, or None if that is zero."""
        matrix = self.jacobian.transposed if transposed else self.jacobian.times
        if not concrete(b) or b.numel() == 0:
            refuse_traced(b)
            return matrix(b)  # It has the solution's shape, for meta, fake and empty tensors.
        if not earlier and self.leftover is not None:
            (residual, rounding), self.leftover = self.leftover, None
            b = b - residual
            b = torch.where(b.abs().amax(-1, keepdim=True) > rounding, b, 0.0)
            if not b.any():
                return None
        with full_precision(b.device):
            if self.singular:
                v = self._on_range(matrix, b)
            else:
                v = self._checked(matrix, b, self._guess(transposed))
            if earlier:
                sizes = self.rtol * b.abs() + 16 * torch.finfo(b.dtype).eps * v.abs()
                self.leftover = b - matrix(v), sizes.amax(-1, keepdim=True)
        # A sample whose incoming gradient is not finite passes that on, as any layer would.
        return torch.where(b.isfinite().all(-1, keepdim=True), v, torch.nan)

    def _guess(self, transposed: bool) -> Linear | None:
        """The caller's approximate inverse, or for a small system its LU factors."""
        size = self.jacobian.value.shape[-1]
        if self.guess is not None or not _FEWEST_FACTORED <= size <= _MOST_FACTORED:
            return self.guess
        J = self.jacobian.matrix()
        inverse, most = lu_inverse(J.mT if transposed else J), torch.finfo(J.dtype).eps ** -0.5
        # Where J is singular, LU would add a long vector of its null space.
        return lambda r: (v := inverse(r)).where(norm(v) <= most * norm(r), 0.0)

    def _checked(
        self, matrix: Linear, b: Tensor, guess: Linear | None, rtol: float | None = None
    ) -> Tensor:
        rtol = rtol or self.rtol
        v, error = gmres(matrix, b, rtol=rtol, max_steps=_MAX_STEPS, guess=guess)
        if not (missed := error > 2 * rtol).any():
            return v
        # In an ill-conditioned system a residual says little. The correction that it calls for
        # tells the error, if that can be found.
        unit = b.abs().amax(-1, keepdim=True)
        residual = torch.where(missed.unsqueeze(-1), divide(b - matrix(v), unit), 0.0)
        correction, left = gmres_cycle(matrix, residual, rtol=0.1, max_steps=_ESTIMATE_STEPS)
        large = norm(correction) > MOST_ERROR * norm(divide(v, unit))
        failed = torch.where(left.squeeze(-1) <= 0.25, large.squeeze(-1), error > _SLACK * rtol)
        if (failed := failed & missed).any():
            self.report(
                f"The implicit gradient is inexact for {self.name(failed)}: its linear system "
                f"kept a relative residual of up to {error[failed].max():.1e}. The solution may "
                "not be unique there. Make f strongly monotone, use float64 or a smaller rtol, "
                "or pass backward='unrolled'."
            )
        return v

    def _on_range(self, matrix: Linear, b: Tensor) -> Tensor:
        """M⁻¹b on the range of M, and zero on its null space, as (M + δ)⁻¹M(M + δ)⁻¹b."""
        shift = torch.finfo(b.dtype).eps ** 0.5

        def inverse(v: Tensor) -> Tensor:
            return self._checked(lambda z: matrix(z) + shift * z, v, None, shift)

        return inverse(matrix(inverse(b)))


def refuse_vectorised(grad: Tensor) -> None:
    """Raise if `grad` holds a batch of gradients, which a backward solve cannot read."""
    if is_vectorised(grad):
        raise RuntimeError(
            "The backward pass of a solve cannot run with vectorize=True or is_grads_batched=True. "
            "Use torch.func.jacrev or torch.func.hessian, or leave that option out."
        )


def refuse_traced(grad: Tensor) -> None:
    """Raise if a backward pass is being recorded into a graph."""
    if grad.numel() and recording_graph():
        raise RuntimeError(
            "An implicit gradient cannot be traced into a graph, because its linear solve stops "
            "by its residual. Call the solve outside the traced function, or use tv.Unrolled."
        )


class _ChordStep(torch.autograd.Function):
    """−J⁻¹G, whose value is taken to be zero."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, system: _System, last: bool) -> Tensor:
        ctx.system, ctx.last = system, last
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, None]:
        return _solved(-grad, ctx.system, True, ctx.last), None, None


def _solved(b: Tensor, system: _System, transposed: bool, earlier: bool) -> Tensor | None:
    if torch.is_grad_enabled():
        return _Solve.apply(b, system, transposed, earlier)
    return system.solve(b, transposed, earlier)


class _Solve(torch.autograd.Function):
    """A solve with a constant matrix, whose derivative is a solve with its transpose."""

    @staticmethod
    def forward(ctx: Any, b: Tensor, system: _System, transposed: bool, earlier: bool) -> Tensor:
        ctx.reversed = system, not transposed, not earlier
        v = system.solve(b, transposed, earlier)
        return torch.zeros_like(b) if v is None else v

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, None, None]:
        return _solved(grad, *ctx.reversed), None, None, None


class _ThirdOrderGuard(torch.autograd.Function):
    """The identity. It is cubed at zero, so only a third derivative sends it a nonzero gradient."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, checks: bool) -> Tensor:
        ctx.checks = checks
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        refuse_vectorised(grad)
        if ctx.checks and concrete(grad) and (grad.abs() > 0).any():
            raise RuntimeError(
                "An implicit gradient has first and second derivatives, but a third was asked for. "
                "Pass backward='unrolled', or use tv.Unrolled for a fixed number of steps."
            )
        return _ThirdOrderGuard.apply(grad, not ctx.checks), None
