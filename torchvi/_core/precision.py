"""Suspending torch's process-wide permission to round float32 products to TF32 or bfloat16."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchvi._core.compat import constant_when_compiled

# From torch 2.9 each backend has a setting of its own, beside the older one for all.
_backends: Any = torch.backends
_SEPARATE = hasattr(_backends, "fp32_precision")
_PRODUCTS = [_backends.cuda.matmul, _backends.mkldnn.matmul] if _SEPARATE else []
_CONVOLUTIONS = [_backends.cudnn.conv, _backends.cudnn.rnn] if _SEPARATE else []


class _ExactProducts:
    """A context in which products and convolutions are exact.

    The last thread to leave restores the settings, unless they were changed in the meantime.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.products: tuple[str, list[str]] | None = None
        self.convolutions: list[str] | None = None
        self.suspended: list[str] = []

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users > 1:
                return
            if _is_reduced():
                own = _read(_PRODUCTS)
                for backend in _PRODUCTS:  # Or torch may refuse to tell the older setting.
                    backend.fp32_precision = "ieee"
                self.products = torch.get_float32_matmul_precision(), own
                torch.set_float32_matmul_precision("highest")
                # These differ from what any call of that setter leaves, so such a call shows.
                _write(_PRODUCTS, ["exact"] * len(own))
                self.suspended = _read(_PRODUCTS)
            if _convolutions_round() and not _backends.flags_frozen():
                self.convolutions = _read(_CONVOLUTIONS)
                _backends.cudnn.allow_tf32 = False
                _write(_CONVOLUTIONS, ["exact"] * len(_CONVOLUTIONS))

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users > 0:
                return
            if self.products and not _is_reduced() and _read(_PRODUCTS) == self.suspended:
                torch.set_float32_matmul_precision(self.products[0])
                _write(_PRODUCTS, self.products[1])
            if self.convolutions is not None and not _convolutions_round():
                _backends.cudnn.allow_tf32 = True
                for backend, precision in zip(_CONVOLUTIONS, self.convolutions, strict=True):
                    backend.fp32_precision = precision
            self.products = self.convolutions = None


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


exact_products = _ExactProducts()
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
    return exact_products.products is not None or getattr(_thread, "exact", False) or _is_reduced()


def _is_reduced() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # A backend's own setting allows what the older one does not.
        return True
