"""Suspending torch's process-wide permission to round float32 products to TF32 or bfloat16."""

import threading
from typing import Any

import torch

from torchvi._core.compat import constant_when_compiled

# From torch 2.9 each backend has a setting of its own, beside the older one for all.
_BACKENDS: list[Any] = (
    [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    if hasattr(torch.backends, "fp32_precision")
    else []
)


class _ExactProducts:
    """A context in which products are exact. The last thread to leave restores the settings."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.saved: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users == 1 and _is_reduced():
                own = [backend.fp32_precision for backend in _BACKENDS]
                for backend in _BACKENDS:  # Or torch may refuse to tell the older setting.
                    backend.fp32_precision = "ieee"
                self.saved = torch.get_float32_matmul_precision(), own
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0 and self.saved is not None:
                (shared, own), self.saved = self.saved, None
                torch.set_float32_matmul_precision(shared)
                for backend, precision in zip(_BACKENDS, own, strict=True):
                    backend.fp32_precision = "none"  # It then follows torch.backends' own setting.
                    if backend.fp32_precision != precision:
                        backend.fp32_precision = precision


exact_products = _ExactProducts()


@constant_when_compiled
def rounding_requested() -> bool:
    """Whether the user's settings allow rounding, even if they are suspended at the moment."""
    return exact_products.saved is not None or _is_reduced()


def _is_reduced() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # A backend's own setting allows what the older one does not.
        return True
