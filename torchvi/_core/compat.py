"""Every use of torch's private names, each with a safe answer for a release that lacks it."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

F = TypeVar("F", bound=Callable[..., Any])


def _private(path: str) -> Any:
    """The attribute of torch at a dotted path, or None if this release has none."""
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


_interpreter = _private("_C._functorch.peek_interpreter_stack")
_is_wrapped = _private("_C._functorch.is_functorch_wrapped_tensor")
_unwrap = _private("_C._functorch.get_unwrapped")
_is_legacy_batched = _private("_C._functorch.is_legacy_batchedtensor")
_mode_count = _private("_C._len_torch_dispatch_stack")
_mode = _private("_C._get_dispatch_mode")
_mode_keys = _private("_C._TorchDispatchModeKey")
_onednn_enabled = _private("_C._get_mkldnn_enabled")
_onednn_linear = _private("ops.mkldnn._linear_pointwise")


class _Untransformable(torch.autograd.Function):
    """It has no `setup_context`, so every `torch.func` transform refuses it."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def transforming() -> bool:
    """Whether a `torch.func` transform is at work."""
    if _interpreter is not None:
        return _interpreter() is not None
    try:
        _Untransformable.apply()
    except RuntimeError:
        return True
    return False


def unwrapped(x: Tensor) -> Tensor | None:
    """The tensor inside the wrappers of `torch.func`, or None if it cannot be reached."""
    if _is_wrapped is None or _unwrap is None:
        return None if transforming() else x
    while _is_wrapped(x):
        x = _unwrap(x)
    return x


def has_derivative(x: Tensor) -> bool:
    """Whether autograd, or a transform at any level that can be reached, follows `x`."""
    inner = _unwrap(x) if _is_wrapped and _unwrap and _is_wrapped(x) else None
    mapped = inner is not None and inner.ndim > x.ndim  # vmap cannot look for a tangent.
    if x.requires_grad or (not mapped and forward_ad.unpack_dual(x).tangent is not None):
        return True
    return inner is not None and has_derivative(inner)


def in_forward_mode() -> bool:
    """Whether tensors may have forward-mode tangents. If unknown, a solve takes the safe path."""
    return getattr(forward_ad, "_current_level", 0) >= 0


def dispatch_mode_active() -> bool:
    """Whether a dispatch mode, such as a FLOP counter, may be watching each operation."""
    return _mode_count is None or _mode_count() > 0


def tracing_mode_active() -> bool:
    """Whether a dispatch mode records a graph, or makes tensors that have no values."""
    if not dispatch_mode_active():
        return False
    if _mode is None or _mode_keys is None:
        return type(torch.empty(0)) is not Tensor
    return any(_mode(key) is not None for key in _mode_keys.__members__.values())


def recording_graph() -> bool:
    """Whether the operations that run now may be replayed later, on other values."""
    if torch.compiler.is_compiling() or transforming():
        return True
    if _mode is None or _mode_keys is None:
        return tracing_mode_active()
    return _mode(_mode_keys.PROXY) is not None


def exporting() -> bool:
    """Whether a graph that is being traced may be for `torch.export`. Torch 2.6 cannot tell."""
    return not hasattr(torch.compiler, "is_exporting") or torch.compiler.is_exporting()


def constant_when_compiled(function: F) -> F:
    """`torch.compiler.assume_constant_result`, without importing the compiler at start-up.

    A release that does not know the mark traces the function, or breaks the graph at it.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def version(x: Tensor) -> object:
    """A value that changes when `x` is written to in place. If unknown, it always differs."""
    return getattr(x, "_version", object())


def raw_indices(matrix: Tensor) -> Tensor:
    """The indices of a COO tensor. Coalescing it first may merge one that is out of range."""
    return matrix._indices() if hasattr(matrix, "_indices") else matrix.coalesce().indices()


def is_vectorised(grad: Tensor) -> bool:
    """Whether a backward pass is known to run under `is_grads_batched`."""
    return _is_legacy_batched is not None and _is_legacy_batched(grad)


def has_onednn() -> bool:
    """Whether `onednn_product` may be called."""
    found = _onednn_linear is not None and _onednn_enabled is not None
    return found and torch.backends.mkldnn.is_available() and _onednn_enabled()


def onednn_product(x: Tensor, matrix: Tensor) -> Tensor:
    """x Mᵀ for a contiguous float32 x on the CPU."""
    return _onednn_linear(x, matrix, None, "none", [], "")
