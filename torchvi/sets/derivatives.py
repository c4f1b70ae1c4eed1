"""Giving a projection that was found without gradient the derivative of a formula."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchvi._core.tensors import tracing


def needs_derivative(*tensors: Tensor) -> bool:
    """Whether anything may ask for a derivative with respect to one of `tensors`."""
    return tracing() or any(
        (tensor.requires_grad and torch.is_grad_enabled()) or has_tangent(tensor)
        for tensor in tensors
    )


def has_tangent(x: Tensor) -> bool:
    """Whether forward-mode differentiation follows `x`, as it does even under `no_grad`."""
    return unpack_dual(x).tangent is not None


def with_derivative(value: Tensor, formula: Tensor) -> Tensor:
    """`value`, with the derivatives of `formula`."""
    return value.detach() + (formula - formula.detach())


def perturbation(x: Tensor) -> Tensor:
    """Zeros that have the derivative of `x`. A formula in them is safe from huge entries of x."""
    return (x - x.detach()).nan_to_num(0, 0, 0)
