"""Products with the Jacobian of a function at one point, in whatever mode autograd is."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks
from torch.utils.checkpoint import checkpoint

from torchvi._core.compat import in_forward_mode
from torchvi._core.tensors import tracing

Function = Callable[[Tensor], Tensor]


class Jacobian:
    """The Jacobian J of `function` at `point`, for each sample.

    It keeps a graph of its own, which no backward pass of the caller's frees. Plain autograd is
    fastest. `torch.func` serves where that cannot: inside a tracer or another transform, and on
    tensors made in inference mode.

    Args:
        differentiable: whether gradients flow through the value and the products.
    """

    def __init__(self, function: Function, point: Tensor, differentiable: bool = False) -> None:
        self.function, self.point, self.differentiable = function, point, differentiable
        self._pull: Callable[[Tensor], tuple[Tensor]] | None = None
        hooked = _saved_tensors_are_hooked()  # torch.func refuses the hooks of a checkpoint.
        if hooked or not (differentiable and (tracing() or in_forward_mode())):
            try:
                self._record(hooked)
                return
            except RuntimeError as error:
                if hooked or isinstance(error, torch.OutOfMemoryError):
                    raise
        with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            self.value, self._pull = torch.func.vjp(function, point)[:2]

    def _record(self, hooked: bool) -> None:
        function, x = self.function, self.point
        recording = self.differentiable and torch.is_grad_enabled()
        self._attached = recording and (x.requires_grad or function(x).requires_grad)
        with torch.enable_grad(), outside_checkpoints():
            # Not a leaf: tools that hook modules, such as the FLOP counter, fail on those.
            x = x if recording and x.requires_grad else x.detach().requires_grad_()
            self._input = x.clone()
            if self._attached and hooked:  # Or the function's inner tensors would pile up.
                self._output = checkpoint(function, self._input, use_reentrant=False)
            else:
                self._output = function(self._input)
        self.value = self._output if self._attached else self._output.detach()

    def transposed(self, v: Tensor) -> Tensor:
        """Jᵀv."""
        return self._product(v, self.differentiable)

    def times(self, v: Tensor) -> Tensor:
        """Jv, as the derivative of Jᵀw in w."""
        return self._of_transposed.transposed(v)

    def matrix(self) -> Tensor:
        """J itself, `(*batch, m, n)`: from one vectorised backward pass, or else row by row."""
        value = self.value
        rows = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
        rows = rows[:, *(None,) * (value.ndim - 1)].expand(-1, *value.shape)
        try:
            if self._pull is None:
                return self._product(rows, self.differentiable, stacked=True).movedim(0, -2)
            return torch.vmap(self.transposed, out_dims=-2)(rows)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            return torch.stack([self.transposed(row) for row in rows], -2)

    def is_constant(self) -> bool:
        """Whether autograd finds no path from the point to the value. If it cannot tell, False."""
        if self._pull is not None or not self._output.requires_grad:
            return self._pull is None
        ones = torch.ones_like(self._output)
        return (
            torch.autograd.grad(self._output, self._input, ones, True, allow_unused=True)[0] is None
        )

    @cached_property
    def _of_transposed(self) -> "Jacobian":
        origin = torch.zeros_like(self.value)
        return Jacobian(lambda w: self._product(w, True), origin, self.differentiable)

    def _product(self, v: Tensor, differentiable: bool, stacked: bool = False) -> Tensor:
        if self._pull is not None:
            with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
                return self._pull(v)[0]
        again = differentiable and torch.is_grad_enabled() and (self._attached or v.requires_grad)
        product = None
        if self._output.requires_grad:
            (product,) = torch.autograd.grad(
                self._output,
                self._input,
                v,
                True,
                again,
                allow_unused=True,
                is_grads_batched=stacked,
            )
        return v.new_zeros(*v.shape[:stacked], *self.point.shape) if product is None else product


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
