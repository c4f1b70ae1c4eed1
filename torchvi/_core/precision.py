"""Suspending torch's process-wide permission to round float32 products to TF32 or bfloat16."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchvi._core.compat import constant_when_compiled

# From torch 2.9 each backend has a setting of its own, beside the older one for all.
_backends: Any = torch.backends
_SEPARATE = hasattr(_backends, "fp32_precision")
_PRODUCTS = [_backends.cuda.matmul, _backends.mkldnn.matmul] if _SEPARATE else []
_CONVOLUTIONS = [_backends.cudnn.conv, _backends.cudnn.rnn] if _SEPARATE else []


class _Suspension:
    """A context that changes a global setting. The last thread to leave restores it.

    Args:
        suspend: changes the setting if need be, and returns a function that undoes that.
    """

    def __init__(self, suspend: Callable[[], Callable[[], None] | None]) -> None:
        self.lock, self.users, self.suspend = threading.Lock(), 0, suspend
        self.restore: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.restore = self.suspend()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0 and self.restore is not None:
                self.restore()
                self.restore = None


def _suspend_in_products() -> Callable[[], None] | None:
    if not _is_reduced():
        return None
    own = _read(_PRODUCTS)
    for backend in _PRODUCTS:  # Or torch may refuse to tell the older setting.
        backend.fp32_precision = "ieee"
    shared = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    # These differ from what any call of that setter leaves, so such a call shows.
    _write(_PRODUCTS, ["exact"] * len(own))
    suspended = _read(_PRODUCTS)

    def restore() -> None:
        if not _is_reduced() and _read(_PRODUCTS) == suspended:  # No other thread has set it.
            torch.set_float32_matmul_precision(shared)
            _write(_PRODUCTS, own)

    return restore


def _suspend_in_convolutions() -> Callable[[], None] | None:
    if not _convolutions_round() or _backends.flags_frozen():
        return None
    own = _read(_CONVOLUTIONS)
    _backends.cudnn.allow_tf32 = False
    _write(_CONVOLUTIONS, ["exact"] * len(own))

    def restore() -> None:
        if not _convolutions_round():
            _backends.cudnn.allow_tf32 = True
            for backend, precision in zip(_CONVOLUTIONS, own, strict=True):
                backend.fp32_precision = precision

    return restore


def _read(backends: list[Any]) -> list[str]:
    return [backend.fp32_precision for backend in backends]


def _write(backends: list[Any], precisions: list[str]) -> None:
    """Give each backend a precision, by having it follow torch's own setting if that does it."""
    for backend, precision in zip(backends, precisions, strict=True):
        backend.fp32_precision = "none"
        if backend.fp32_precision not in (
            ("none", "ieee") if precision == "exact" else (precision,)
        ):
            backend.fp32_precision = "ieee" if precision == "exact" else precision


def _convolutions_round() -> bool:
    return _CONVOLUTIONS[0].fp32_precision == "tf32" if _SEPARATE else _backends.cudnn.allow_tf32


exact_products = _Suspension(_suspend_in_products)
exact_convolutions = _Suspension(_suspend_in_convolutions)
_thread = threading.local()


@contextmanager
def exact_backward() -> Iterator[None]:
    """Record products whose backward pass is exact, whatever is switched on by the time it runs."""
    before, _thread.exact = getattr(_thread, "exact", False), True
    try:
        yield
    finally:
        _thread.exact = before


@constant_when_compiled
def rounding_requested() -> bool:
    """Whether the user's settings allow rounding, even if they are suspended, or may come to."""
    return exact_products.restore is not None or getattr(_thread, "exact", False) or _is_reduced()


def _is_reduced() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # A backend's own setting allows what the older one does not.
        return True
