"""Solving under `torch.func` and forward-mode autograd.

A solve branches on its data and may leave torch for a compiled kernel, so no transform can follow
it. Here it is one operation on the problem's tensors, with its own rules:

- `vmap` adds a batch dimension to the problem, or loops if a user's function is involved.
- `vjp` and `jvp` solve again from the answer on plain tensors, under ordinary autograd. Each is
  again such an operation, so transforms nest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

Tensors = Sequence[Tensor]


@dataclass(frozen=True)
class Operation:
    """A function from plain tensors to plain tensors, which ordinary autograd can differentiate."""

    function: Callable[..., Tensors]
    dims: tuple[int | None, ...]
    """For each input, the number of dimensions of one sample, or None if it takes no batch."""
    shaped_like: tuple[int, ...] | None = None
    """For each output, the input whose shape it has. None if all outputs have the whole batch."""
    shared: frozenset[int] = frozenset()
    """The inputs that samples may share, because no derivative is taken in them."""
    takes_batches: bool = True
    """False if a user's function is involved, which may know nothing of one more dimension."""
    resumed: Callable[..., Tensors] | None = None
    """A cheaper way to the first two outputs, the only differentiable ones, given them as well."""

    def __call__(self, *inputs: Tensor) -> Tensors:
        return _Apply.apply(self, *inputs)

    def with_inputs(self, like: Sequence[int], **changes: Any) -> "Operation":
        """An operation that also takes tensors shaped like the inputs at the positions `like`."""
        return replace(self, dims=(*self.dims, *(self.dims[i] for i in like)), **changes)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(operation: Operation, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(t.detach().clone() for t in operation.function(*(t.detach() for t in inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        operation, *tensors = inputs
        ctx.extra_outputs = 0
        if operation.resumed is not None:
            count, ctx.extra_outputs = len(tensors), len(output) - 2
            ctx.mark_non_differentiable(*output[2:])
            tensors += output[:2]
            operation = replace(
                operation,
                function=operation.resumed,
                dims=(*operation.dims, 1, 1),
                shaped_like=(count, count + 1),
                resumed=None,
            )
        ctx.operation = operation
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        operation, inputs, needed = ctx.operation, _saved(ctx), ctx.needs_input_grad[1:]
        varied = tuple(i for i, need in enumerate(needed) if need)
        weights = [
            torch.zeros_like(inputs[i]) if grad is None else grad
            for grad, i in zip(grads, operation.shaped_like, strict=False)
        ]
        pullback = operation.with_inputs(
            operation.shaped_like,
            function=partial(_vjp, operation.function, len(inputs), varied),
            shaped_like=varied,
            shared=operation.shared.difference(varied),
        )
        found = iter(pullback(*inputs, *weights))
        return None, *(next(found) if need else None for need in needed)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        operation, inputs = ctx.operation, _saved(ctx)
        given = {
            i: tangent
            for i, tangent in enumerate(tangents)
            if tangent is not None and (tangent.is_floating_point() or tangent.is_complex())
        }
        pushforward = operation.with_inputs(
            tuple(given),
            function=partial(_jvp, operation.function, len(inputs), tuple(given)),
            shared=operation.shared.difference(given),
        )
        return *pushforward(*inputs, *given.values()), *(None,) * ctx.extra_outputs

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], operation: Operation, *inputs: Tensor
    ) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
        mapped = {
            i: t.expand(info.batch_size, *t.shape) if dim is None else t.movedim(dim, 0)
            for i, (t, dim) in enumerate(zip(inputs, in_dims[1:], strict=True))
            if dim is not None or i not in operation.shared
        }
        fit = ((operation.dims[i], t.ndim) for i, t in mapped.items())
        if operation.takes_batches and all(dims is not None and dims < ndim for dims, ndim in fit):
            outputs = _as_one_batch(operation, inputs, mapped)
        else:
            outputs = _one_by_one(operation, inputs, mapped, info.batch_size)
        return tuple(outputs), (0,) * len(outputs)


def _saved(ctx: Any) -> list[Tensor]:
    """The inputs of `ctx.operation`. An answer among them serves only as a start."""
    tensors = list(ctx.saved_tensors)
    return [*tensors[:-2], *(t.detach() for t in tensors[-2:])] if ctx.extra_outputs else tensors


def _as_one_batch(operation: Operation, inputs: Tensors, mapped: dict[int, Tensor]) -> Tensors:
    """Run on the `mapped` inputs, whose first dimension goes before all the batch dimensions."""
    ranks = {
        i: (mapped[i].ndim - 1 if i in mapped else t.ndim) - dims
        for i, (t, dims) in enumerate(zip(inputs, operation.dims, strict=True))
        if dims is not None
    }
    rank = max(ranks.values())
    aligned = {i: t[:, *(None,) * (rank - ranks[i])] for i, t in mapped.items()}
    outputs = operation(*(aligned.get(i, t) for i, t in enumerate(inputs)))
    if operation.shaped_like is None:
        return outputs
    pairs = zip(outputs, operation.shaped_like, strict=True)
    return [output.reshape(mapped[i].shape) for output, i in pairs]


def _one_by_one(
    operation: Operation, inputs: Tensors, mapped: dict[int, Tensor], count: int
) -> Tensors:
    results = [
        operation(*(mapped[i][k] if i in mapped else t for i, t in enumerate(inputs)))
        for k in range(count)
    ]
    return [_stacked(column) for column in zip(*results, strict=True)]


def _stacked(tensors: Tensors) -> Tensor:
    """Stack tensors. Histories differ in length, and the shorter repeat their last residual."""
    if len({t.shape for t in tensors}) > 1:
        steps = torch.arange(max(t.shape[-1] for t in tensors), device=tensors[0].device)
        tensors = [
            t[..., steps.clamp(max=t.shape[-1] - 1)]
            if t.shape[-1]
            else t.new_zeros(*t.shape[:-1], len(steps))
            for t in tensors
        ]
    return torch.stack(list(tensors))


def _vjp(
    function: Callable[..., Tensors], count: int, varied: Sequence[int], *tensors: Tensor
) -> Tensors:
    """The gradients in the `varied` ones of `count` inputs. The outputs' weights follow those."""
    nested = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [_tracked(t) if i in varied else t for i, t in enumerate(tensors[:count])]
        return _gradients(function(*inputs), [inputs[i] for i in varied], tensors[count:], nested)


def _jvp(
    function: Callable[..., Tensors], count: int, varied: Sequence[int], *tensors: Tensor
) -> Tensors:
    """The outputs' tangents, as the derivative of the gradients in the outputs' weights."""
    nested = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [_tracked(t) if i in varied else t for i, t in enumerate(tensors[:count])]
        outputs = function(*inputs)
        weights = [_tracked(torch.zeros_like(t)) for t in outputs]
        gradients = _gradients(outputs, [inputs[i] for i in varied], weights, True)
        return _gradients(gradients, weights, tensors[count:], nested)


def _tracked(tensor: Tensor) -> Tensor:
    """A view for autograd to differentiate in, which keeps any history that the tensor has."""
    return (tensor if tensor.requires_grad else tensor.detach().requires_grad_()).view_as(tensor)


def _gradients(outputs: Tensors, inputs: Tensors, weights: Tensors, again: bool) -> Tensors:
    pairs = [(t, weight) for t, weight in zip(outputs, weights, strict=True) if t.requires_grad]
    if not pairs:
        return [torch.zeros_like(t) for t in inputs]
    outputs, weights = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, create_graph=again, materialize_grads=True)
