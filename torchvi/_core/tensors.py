"""Taking arrays from the user, and knowing when a tensor's value may be read."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvi._core.compat import (
    constant_when_compiled,
    exporting,
    tracing_mode_active,
    transforming,
    unwrapped,
)
from torchvi._core.precision import exact_convolutions, exact_products

Array: TypeAlias = Tensor | NDArray[Any] | Sequence[Any]
"""A tensor, a NumPy array or nested lists of numbers."""

Value: TypeAlias = Array | float
"""An array, or one number that stands for every entry."""

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

HALF = (torch.float16, torch.bfloat16)
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
_WITHOUT_FLOAT64 = ("mps",)


def as_tensor(value: Value, name: str, allow_complex: bool = False) -> Tensor:
    """Return `value` as a dense tensor. Tensors keep their identity, integers their dtype.

    Numbers and lists are read in float64, so that a later cast loses nothing.
    """
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            # torch takes neither foreign byte order, negative strides nor read-only memory.
            value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
        except (TypeError, ValueError, RuntimeError) as error:
            advice = (
                "A solver is built first, and then called: solvers.CQ()(problem)."
                if isinstance(value, torch.nn.Module)
                else "Join a list of tensors with torch.stack, and write no bound as inf."
            )
            raise TypeError(
                f"{name} must be a tensor, a NumPy array or evenly nested numbers, but got "
                f"{type(value).__name__}. {advice}"
            ) from error
    if value.is_complex() and not allow_complex:
        raise TypeError(
            f"{name} is complex, but must be real here. Take .real or .abs() if that is meant, or "
            "join both parts into one real vector, as torch.view_as_real(z).flatten(-2) does."
        )
    if value.layout != torch.strided:
        raise TypeError(f"{name} is sparse, but must be dense here. Call .to_dense() on it.")
    return value


def has_own_dtype(value: Value) -> bool:
    """Whether `value` insists on a precision. Numbers, lists and integers adopt another's."""
    if isinstance(value, Tensor):
        return value.is_floating_point() or value.is_complex()
    return isinstance(value, np.ndarray) and value.dtype.kind in "fc"


def as_point(
    value: Value, name: str, like: Tensor | None = None, dims: int = 1, allow_complex: bool = False
) -> Tensor:
    """Return `value` as a floating tensor of at least `dims` dimensions.

    Lists and integers take the dtype and device of `like`, or else torch's default dtype.
    """
    point = as_tensor(value, name, allow_complex)
    if point.ndim < dims:
        raise ValueError(
            f"{name} must have at least {dims} dimension(s), but has shape {tuple(point.shape)}. "
            f"Its last {dims} hold one sample, and any before them are the batch."
        )
    if has_own_dtype(value):
        return point
    return cast_like(point, torch.empty(0, device=point.device) if like is None else like)


def cast_like(x: Tensor, like: Tensor) -> Tensor:
    """`x` in the precision and on the device of `like`. It stays real, or stays complex."""
    if not x.is_complex():
        return x.to(like.real)
    double = like.real.dtype == torch.float64
    return x.to(like.device, torch.complex128 if double else torch.complex64)


def cast(x: Tensor, like: Tensor) -> Tensor:
    """`cast_like` for any tensor, where the device of either may lack the other's dtype."""
    dtype = x.dtype
    if x.is_floating_point() or x.is_complex():
        dtype = like.dtype.to_complex() if x.is_complex() else like.dtype
    if like.is_cpu and not (x.is_cpu and has_float64(x.device)):
        x = x.cpu()
    return x.to(dtype).to(like.device)


def has_float64(device: torch.device) -> bool:
    """Whether a device can hold float64. Apple's MPS cannot, nor can some of Intel's GPUs."""
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    return device.type not in _WITHOUT_FLOAT64


def widened(x: Tensor) -> Tensor:
    """Return `x` in at least float32: half precision is too coarse to iterate in."""
    return x.float() if x.dtype in HALF else x


@contextmanager
def full_precision(device: torch.device, convolutions: bool = True) -> Iterator[None]:
    """Suspend the modes of the caller's that would spoil an iteration.

    Autocast and TF32 round every matrix product to three digits. In inference mode, older versions
    of torch answer `torch.func.grad` with zeros, so `no_grad` takes its place.

    Args:
        convolutions: whether to suspend TF32 in cuDNN too. That is a twentieth of a small solve.
    """
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad(), full_precision(device, convolutions):
            yield
    elif (kind := device.type) in _AUTOCAST_DEVICES and torch.is_autocast_enabled(kind):
        with torch.autocast(kind, enabled=False), full_precision(device, convolutions):
            yield
    elif torch.compiler.is_compiling():  # `times` keeps the products of a compiled graph exact.
        yield
    else:
        with exact_products, exact_convolutions if convolutions else nullcontext():
            yield


def compiling() -> bool:
    """Whether `torch.compile` is tracing plain code, whose graph may call our own operators.

    An exported graph must run without torchvi, and `torch.func` cannot transform those operators.
    """
    return torch.compiler.is_compiling() and _is_plain()


@constant_when_compiled
def _is_plain() -> bool:
    return not exporting() and not transforming()


def tracing() -> bool:
    """Whether a compiler, a fake-tensor mode or a `torch.func` transform is at work.

    A mode that only watches, such as a FLOP counter, does not count: values can be read under it.
    """
    return torch.compiler.is_compiling() or tracing_mode_active() or transforming()


def uncompiled(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Keep a solve, whose length depends on the data, out of a compiled graph.

    Unlike `torch.compiler.disable` as a decorator, this does not import the compiler at start-up.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        run = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return run(*args, **kwargs)

    return call


def concrete(x: Tensor) -> bool:
    """Whether `x` has a value to read: it is not meta, fake or being traced."""
    return not tracing() and not x.is_meta and type(x) in (Tensor, torch.nn.Parameter)


def on_host(x: Tensor) -> bool:
    """Whether reading `x` is free, so that a bounded loop may look at it to leave early."""
    return concrete(x) and x.is_cpu


def require(holds: Tensor | bool, message: str) -> None:
    """Raise `ValueError(message)` unless `holds` everywhere. Tensors without values pass."""
    if isinstance(holds, Tensor) and not torch.compiler.is_compiling() and transforming():
        plain = None if tracing_mode_active() else unwrapped(holds)
        holds = type(plain) is not Tensor or plain.is_meta or bool(plain.all())
    if isinstance(holds, Tensor):
        holds = not concrete(holds) or bool(holds.all())
    if not holds:
        raise ValueError(message)


def require_count(value: object, name: str, least: int = 1) -> None:
    """Raise unless `value` is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but got {value!r}.")


def require_choice(value: object, name: str, choices: Sequence[object]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")


def require_instance(value: object, name: str) -> None:
    """Raise if a class was passed in place of one of its instances."""
    if isinstance(value, type):
        kind = value.__name__
        raise TypeError(f"{name} is the class {kind}, but must be built from it: pass {kind}(...).")
