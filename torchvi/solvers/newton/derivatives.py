"""Jacobians of functions that act on each sample alone, by autograd."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchvi._core.linalg.krylov import Linear
from torchvi._core.tensors import tracing
from torchvi.engine.method import UnsuitableError

Function = Callable[[Tensor], Tensor]


class NotDifferentiableError(UnsuitableError):
    """Autograd cannot differentiate a function that Newton's method has to linearise."""


def jacobian(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the Jacobian, `(*batch, n, n)`, with zeros where a derivative is not finite."""
    n = x.shape[-1]
    basis = torch.eye(n, dtype=x.dtype, device=x.device).view(n, *(1,) * (x.ndim - 1), n)
    value, rows = vector_products(function, x, basis.expand(n, *x.shape))
    return value, rows.movedim(0, -2)


def vector_products(function: Function, x: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The value, and vᵀJ for each of the `vectors`, `(k, *batch, n)`.

    One batched backward pass is fastest. `torch.func` also serves tensors made in inference mode,
    and a loop serves backward passes that cannot be batched. Gradients flow through both results.
    """
    graph = torch.is_grad_enabled() and (x.requires_grad or function(x).requires_grad)

    def batched() -> tuple[Tensor, Tensor]:
        value, transposed = _recorded(function, x, graph)
        return value, transposed(vectors, True)

    def functional() -> tuple[Tensor, Tensor]:
        value, transposed = torch.func.vjp(function, x)[:2]
        return value, torch.vmap(transposed)(vectors)[0]

    def looped() -> tuple[Tensor, Tensor]:
        value, transposed = _recorded(function, x, graph)
        return value, torch.stack([transposed(vector, False) for vector in vectors])

    for way in (functional,) if tracing() else (batched, functional, looped):
        try:
            value, rows = way()
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            cause = error
        else:
            return value, rows.nan_to_num(0.0, 0.0, 0.0)
    raise _refusal(cause) from cause


def linearised(function: Function, x: Tensor, symmetric: bool) -> Linear:
    """v ↦ Jv, without forming J. It is differentiable in v."""
    graph = torch.is_grad_enabled()
    try:
        _, product = _recorded(function, x.detach(), graph or not symmetric)
        if not symmetric:  # Jᵀw is linear in w, and its own transpose is J.
            _, product = _recorded(partial(product, stacked=False), torch.zeros_like(x), graph)
    except RuntimeError as error:
        raise _refusal(error) from error
    return lambda v: product(v, False).nan_to_num(0.0, 0.0, 0.0)


def _recorded(function: Function, x: Tensor, graph: bool) -> tuple[Tensor, Callable[..., Tensor]]:
    """The value, and a function that applies Jᵀ to one vector or to a stack of them."""
    with torch.enable_grad():
        point = x.view_as(x) if graph and x.requires_grad else x.detach().requires_grad_()
        value = function(point)

    def transposed(v: Tensor, stacked: bool) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(v)
        (product,) = torch.autograd.grad(
            value, point, v, True, graph, allow_unused=True, is_grads_batched=stacked
        )
        return torch.zeros_like(v) if product is None else product

    return value if graph else value.detach(), transposed


def _refusal(cause: RuntimeError) -> NotDifferentiableError:
    return NotDifferentiableError(
        f"Newton needs the Jacobians of f and of the projection, but autograd failed: {cause} "
        "Write them in torch operations, or use tv.solve, which then takes first-order steps."
    )
