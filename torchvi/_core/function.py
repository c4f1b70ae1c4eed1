"""A user's callable as a part, with its output checked."""

from collections.abc import Callable
from itertools import chain
from typing import NoReturn

import torch
from torch import Tensor

from torchvi._core.closures import Closure
from torchvi._core.jacobian import Jacobian
from torchvi._core.part import require_alike
from torchvi._core.tensors import HALF, full_precision


class Function(Closure):
    """Wraps a function or module of a batch of vectors.

    Args:
        function: takes `(*batch, n)`. It may close over batched tensors, so that its result has
            more batch dimensions than its input.
        name: the argument that it came as, for messages.
        scalar: whether it returns `(*batch,)` and not `(*batch, n)`. The wrapper then returns
            `(*batch, 1)`.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], name: str, scalar: bool = False):
        super().__init__()
        if not callable(function):
            raise TypeError(
                f"{name} must be a function or a module, but got {type(function).__name__}. "
                "For x ↦ Mx + q, pass operators.Affine(M, q)."
            )
        self.function, self.name, self.scalar = function, name, scalar

    def forward(self, x: Tensor) -> Tensor:
        value = self.call("_call", x)
        if not isinstance(value, Tensor):
            raise TypeError(f"{self.name} must return a tensor, but gave {type(value).__name__}.")
        result = value.unsqueeze(-1) if self.scalar else value
        wanted = (*x.shape[:-1], 1 if self.scalar else x.shape[-1])
        if result.shape != wanted and not _covers(result.shape, wanted):
            self._refuse(x, value.shape)
        if result.dtype != x.dtype or result.device != x.device:
            require_alike(f"the value of {self.name}", result, "its input", x)
            result = result.to(x.dtype)
        return result if self.bad is None else torch.where(self.bad.unsqueeze(-1), 0.0, result)

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of a scalar function for each sample. It works in inference mode too."""
        with full_precision(x.device):
            jacobian = Jacobian(self, x, differentiable=True)
            if (batch := jacobian.value.shape[:-1]) != x.shape[:-1]:
                x = x.expand(*batch, x.shape[-1])  # Or the samples' gradients would add up.
                jacobian = Jacobian(self, x, differentiable=True)
                if jacobian.value.shape[:-1] != batch:
                    self._refuse(x, jacobian.value.shape[:-1])
            return jacobian.transposed(torch.ones_like(jacobian.value))

    def _call(self, x: Tensor) -> object:
        """The function's value. A module in half precision is widened, as x has been."""
        module = self._modules.get("function")
        if module is None or x.dtype in HALF:
            return self.function(x)
        tensors = chain(module.named_parameters(), module.named_buffers())
        wide = {name: tensor.to(x.dtype) for name, tensor in tensors if tensor.dtype in HALF}
        return torch.func.functional_call(module, wide, (x,)) if wide else module(x)

    def _refuse(self, x: Tensor, shape: torch.Size) -> NoReturn:
        needs = "one number a sample" if self.scalar else "a vector of the same size"
        raise ValueError(
            f"{self.name} returned shape {tuple(shape)} for an input of shape "
            f"{tuple(x.shape)}, but must return {needs}. "
            "Work along the last dimension, as x[..., i] and x.sum(-1) do, and give a constant "
            "the batch with c.expand_as(x)."
        )


def _covers(shape: torch.Size, wanted: tuple[int, ...]) -> bool:
    """Whether `shape` is the one wanted, but for a batch that broadcasts over it."""
    pairs = zip(shape[-2::-1], wanted[-2::-1], strict=False)
    return (
        len(shape) >= len(wanted) and shape[-1] == wanted[-1] and all(w in (1, s) for s, w in pairs)
    )
