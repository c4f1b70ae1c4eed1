"""Products with the Jacobian of a function at one point, by autograd."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchvi._core.pullback import outside_checkpoints


class Jacobian:
    """The Jacobian J of `function` at `point`, for each sample. Its products have no gradient.

    It keeps a graph of its own, which no backward pass of the caller's frees.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], point: Tensor) -> None:
        with torch.enable_grad(), outside_checkpoints():
            # Not a leaf: tools that hook modules, such as the FLOP counter, fail on those.
            self.point = point.detach().requires_grad_().clone()
            self.value = function(self.point)

    def transposed(self, v: Tensor) -> Tensor:
        """Jᵀv."""
        return _product(self.value, self.point, v)

    def times(self, v: Tensor) -> Tensor:
        """Jv, as the derivative of Jᵀw in w."""
        return _product(*self._transposed_graph, v)

    def matrix(self) -> Tensor:
        """J itself, `(*batch, m, n)`, from one vectorised backward pass."""
        value = self.value
        rows = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
        rows = rows[:, *(None,) * (value.ndim - 1)].expand(-1, *value.shape)
        (products,) = torch.autograd.grad(
            value, self.point, rows, retain_graph=True, is_grads_batched=True
        )
        return products.movedim(0, -2)

    @cached_property
    def _transposed_graph(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad(), outside_checkpoints():
            w = torch.zeros_like(self.value, requires_grad=True).clone()
            return _product(self.value, self.point, w, differentiable=True), w


def _product(value: Tensor, point: Tensor, v: Tensor, differentiable: bool = False) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(point)
    (product,) = torch.autograd.grad(
        value, point, v, retain_graph=True, create_graph=differentiable, allow_unused=True
    )
    return torch.zeros_like(point) if product is None else product
