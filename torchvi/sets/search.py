"""What the iterative projections share: their loop, their error check and their derivative.

A search, which is that iteration, runs without gradient. Its error is relative to its data.
With ε the dtype's epsilon, an error above ε^¾ gets a warning, and one above √ε also gives NaN.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchvi._core.compat import tracing_mode_active, transforming, unwrapped
from torchvi._core.devices import decompose
from torchvi._core.errors import name_samples, warn
from torchvi._core.implicit import attach
from torchvi._core.tensors import concrete, has_float64
from torchvi._core.vectors import times
from torchvi.sets.derivatives import has_tangent, with_derivative

State = TypeVar("State")
Search = Callable[..., tuple[Tensor, ...]]

_TRACED_STEPS = 60
_POLISHING_STEPS = 5


def rounding(dtype: torch.dtype) -> float:
    """The relative error at which a search has nothing left to gain."""
    return 2 * torch.finfo(dtype).eps


def acceptable(dtype: torch.dtype) -> float:
    """The relative error up to which a search counts as finished."""
    return torch.finfo(dtype).eps ** 0.75


def float64_device(device: torch.device) -> torch.device:
    """Where work in float64 is done: on `device` if it can be, and otherwise on the host."""
    return device if has_float64(device) else torch.device("cpu")


def in_float64(x: Tensor) -> Tensor:
    """x in float64, on its `float64_device`."""
    return x.to(float64_device(x.device)).double()


def far_ratio(dtype: torch.dtype) -> float:
    """The ‖x‖ / ‖P(x)‖ from which an error that is acceptable beside x nears 1% of P(x)."""
    return torch.finfo(dtype).eps ** -0.4


def steps_for(x: Tensor, max_steps: int) -> int:
    """A loop's bound. One that cannot read `x` cannot leave early, and has to be short."""
    return max_steps if concrete(x) else 1 if x.is_meta else _TRACED_STEPS


def iterate(
    step: Callable[[State], tuple[State, Tensor, Tensor]],
    state: State,
    max_steps: int,
    patience: int,
) -> tuple[State, Tensor, Tensor]:
    """Repeat `step`, which gives the next state, an answer and its error, and keep the best answer.

    A sample stops at rounding, at a NaN error, or once its error has not halved for `patience`
    steps. An acceptable error is given only as many steps again as it took to reach.
    """
    state, best, least = step(state)
    last_halved, halved_at = least, torch.zeros_like(least)
    readable = _is_readable(best)
    for count in range(max_steps if readable else steps_for(best, max_steps)):
        polishing = halved_at.clamp(_POLISHING_STEPS, patience)
        allowed = torch.where(least > acceptable(best.dtype), patience, polishing)
        running = (least > rounding(best.dtype)) & (count < halved_at + allowed)
        if readable and (best.is_cpu or count % 10 == 0) and not _any(running):
            break
        state, answer, error = step(state)
        better, halved = running & (error < least), running & (error < last_halved / 2)
        best, least = torch.where(better, answer, best), torch.where(better, error, least)
        last_halved, halved_at = (
            torch.where(halved, error, last_halved),
            torch.where(halved, count, halved_at),
        )
        halved_at = torch.where(error.isnan(), -torch.inf, halved_at)
    return state, best, least


def _is_readable(x: Tensor) -> bool:
    """Whether a loop may look at `x` to leave early. `torch.func` only wraps values, so it may."""
    if torch.compiler.is_compiling() or tracing_mode_active():
        return False
    return type(unwrapped(x)) is Tensor and not x.is_meta


def _any(flags: Tensor) -> bool:
    plain = unwrapped(flags)
    return plain is None or bool(plain.any())


def report_unfinished(error: Tensor, name: str, advice: str) -> Tensor:
    """Warn of the samples whose error, `(*batch, 1)`, is too large. Return the unusable.

    Those lack half their digits or more, and should get NaN. A NaN error comes from NaN data, and
    gets no warning.
    """
    if concrete(error) and (failed := error.squeeze(-1) > acceptable(error.dtype)).any():
        warn(
            f"The projection onto the {name} is unfinished for {name_samples(failed)}, with a "
            f"relative error of up to {error.squeeze(-1)[failed].max():.1e}. {advice}"
        )
    return ~(error <= torch.finfo(error.dtype).eps ** 0.5)


def differentiable(condition: Callable[[Tensor], Tensor], root: Tensor) -> Tensor:
    """The `root` of `condition`, with its implicit derivative.

    Tracers, `torch.func` and forward mode cannot run an iterative backward pass, and get it from
    two dense Newton steps instead. Each step makes the derivatives of one more order right.
    """
    root = root.detach()
    if concrete(root):
        with torch.no_grad():
            needs_dense = has_tangent(condition(root))
    else:
        needs_dense = torch.is_grad_enabled() or transforming()
    if not needs_dense:
        return attach(condition, root)
    value, pull = torch.func.vjp(condition, root)[:2]
    basis = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    jacobian = torch.vmap(lambda row: pull(row.expand_as(value))[0], out_dims=-2)(basis)
    inverse = decompose(torch.linalg.pinv, jacobian.detach().nan_to_num(0, 0, 0))
    point = with_derivative(root, -times(inverse, value))
    return with_derivative(root, point - times(inverse, condition(point)))


def as_operation(empty_results: Search) -> Callable[[Search], Search]:
    """Make a search on plain tensors one operation to tracers and `vmap`, free to read values.

    Its arguments have equally many batch dimensions. `empty_results` gives the results' shapes.
    The search may use float64: for a device that has none, it runs on the host.
    """

    def decorate(search: Search) -> Search:
        operation = torch.library.custom_op(f"torchvi::{search.__name__}", search, mutates_args=())
        operation.register_fake(empty_results)

        def mapped(_: Any, dims: tuple[int | None, ...], *tensors: Tensor) -> tuple[Any, Any]:
            pairs = zip(tensors, dims, strict=True)
            results = operation(*(t[None] if d is None else t.movedim(d, 0) for t, d in pairs))
            return results, (0,) * len(results)

        operation.register_vmap(mapped)

        def run(*tensors: Tensor) -> tuple[Tensor, ...]:
            device, call = tensors[0].device, search if concrete(tensors[0]) else operation
            results = call(*(t.detach().to(float64_device(device)) for t in tensors))
            return tuple(result.to(device) for result in results)

        return run

    return decorate


def aligned(*arguments: tuple[Tensor, int]) -> list[Tensor]:
    """Tensors, each paired with its sample's dimensions, given equally many batch dimensions."""
    most = max(tensor.ndim - dims for tensor, dims in arguments)
    return [tensor[(None,) * (most + dims - tensor.ndim)] for tensor, dims in arguments]
