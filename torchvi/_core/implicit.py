"""Gradients of a root u(θ) of G(u, θ) = 0, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchvi._core.compat import transforming
from torchvi._core.errors import name_samples, warn
from torchvi._core.linalg.krylov import Linear, gmres
from torchvi._core.pullback import outside_checkpoints
from torchvi._core.tensors import concrete, full_precision

_MAX_STEPS = 5_000


def attach(
    condition: Callable[[Tensor], Tensor],
    root: Tensor,
    *,
    rtol: float | None = None,
    guess: Linear | None = None,
    report: Callable[[str], None] = warn,
    singular: bool = False,
) -> Tensor:
    """Return `root`, made differentiable in every tensor that `condition` reads.

    The condition is evaluated once at the root under autograd, which finds those tensors wherever
    they live: in a module, or in a function's closure. Backward solves (∂G/∂u)ᵀ v = −g for each
    sample and sends v down that one graph, so memory does not depend on how the root was found.

    Args:
        condition: G, from `(*batch, n)` to the same shape, best scaled to have slopes near 1.
        root: where G vanishes.
        rtol: relative residual of the backward solve, if it may be looser than the dtype allows.
        guess: an approximate inverse of (∂G/∂u)ᵀ. Its result is checked, and refined if need be.
        report: called with a message if the backward solve fails for some sample.
        singular: whether roots are not unique, and the directions among them are to be left out.
    """
    root = root.detach()
    if not torch.is_grad_enabled():
        return root
    if transforming():
        raise RuntimeError(
            "torch.func cannot transform an implicit gradient. Use torch.autograd.grad or "
            "autograd.functional.jacobian, or tv.Unrolled for a fixed number of steps."
        )
    value = condition(root)
    if not value.requires_grad:
        return root
    point = root.clone().requires_grad_()
    with outside_checkpoints():  # The backward solve reads this graph many times.
        around = condition(point)
    goal = max(rtol or 0.0, torch.finfo(root.dtype).eps ** 0.75)

    def transposed(v: Tensor) -> Tensor:
        return torch.autograd.grad(around, point, v, retain_graph=True, materialize_grads=True)[0]

    def checked(b: Tensor) -> Tensor:
        v, error = gmres(transposed, b, rtol=goal, max_steps=_MAX_STEPS, guess=guess)
        if (failed := error > 100 * goal).any():
            report(
                f"The implicit gradient is inexact for {name_samples(failed)}: its linear system "
                f"kept a relative residual of up to {error[failed].max():.1e}. The solution may "
                "not be unique there. Make f strongly monotone, use float64 or a smaller rtol, "
                "or pass backward='unrolled'."
            )
        return v

    def solve(grad: Tensor) -> Tensor:
        if not concrete(grad) or grad.numel() == 0:
            return transposed(grad)
        with full_precision(grad.device):
            v = _on_range(transposed, -grad) if singular else checked(-grad)
        # A sample whose incoming gradient is not finite passes that on, as any layer would.
        return torch.where(grad.isfinite().all(-1, keepdim=True), v, torch.nan)

    return _Root.apply(value, root, solve)


def _on_range(matrix: Linear, b: Tensor) -> Tensor:
    """M⁻¹b on the range of M, and zero on its null space, as (M + δ)⁻¹M(M + δ)⁻¹b."""
    shift = torch.finfo(b.dtype).eps ** 0.5

    def inverse(v: Tensor) -> Tensor:
        return gmres(lambda z: matrix(z) + shift * z, v, rtol=shift, max_steps=_MAX_STEPS)[0]

    return inverse(matrix(inverse(b)))


class _Root(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, root: Tensor, solve: Linear) -> Tensor:
        ctx.solve = solve
        ctx.save_for_backward(value)
        return root.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Adjoint.apply(grad, *ctx.saved_tensors, ctx.solve), None, None


class _Adjoint(torch.autograd.Function):
    """The backward solve, tied to all that it depends on so that its derivative is refused.

    With `once_differentiable`, a Hessian would find no path to its inputs, and come out as zeros.
    """

    @staticmethod
    def forward(ctx: Any, grad: Tensor, value: Tensor, solve: Linear) -> Tensor:
        return solve(grad)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> NoReturn:
        raise RuntimeError(
            "An implicit gradient cannot be differentiated again, as a Hessian or "
            "autograd.functional.jvp does. Pass backward='unrolled' where it is an option."
        )
