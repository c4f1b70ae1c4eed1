"""Vector–Jacobian products of a user's function, in whatever mode autograd is."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks
from torch.utils.checkpoint import checkpoint


def pullback(
    function: Callable[[Tensor], Tensor], x: Tensor
) -> tuple[torch.Size, Callable[[Tensor], Tensor]]:
    """The shape of function(x), and the map v ↦ Jᵀv for the Jacobian J at x. It is differentiable.

    `torch.func.vjp` works in inference mode and inside other transforms, but it refuses the hooks
    on saved tensors that checkpointing installs. Plain autograd takes its place there.
    """
    if not _saved_tensors_are_hooked():
        value, pull = torch.func.vjp(function, x)[:2]
        return value.shape, lambda v: pull(v)[0]

    recording = torch.is_grad_enabled()
    attached = recording and (x.requires_grad or function(x).requires_grad)
    # A checkpoint of its own keeps the function's inner tensors from piling up.
    with torch.enable_grad(), outside_checkpoints():
        point = x.view_as(x) if x.requires_grad else x.clone().requires_grad_()
        value = checkpoint(function, point, use_reentrant=False) if attached else function(point)

    def product(v: Tensor) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(x)
        again = attached or (recording and v.requires_grad)
        return torch.autograd.grad(value, point, v, create_graph=again, materialize_grads=True)[0]

    return value.shape, product


def outside_checkpoints() -> AbstractContextManager[None]:
    """Save tensors as they are. A read from an enclosing checkpoint would recompute all of it."""
    if _saved_tensors_are_hooked():
        return saved_tensors_hooks(Tensor.detach, Tensor.detach)
    return nullcontext()


def _saved_tensors_are_hooked() -> bool:
    if torch.compiler.is_compiling():
        return False
    try:
        with disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True
