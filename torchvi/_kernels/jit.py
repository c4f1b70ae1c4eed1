"""The options with which every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused, so that loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: F) -> F:
    """Compile a function at its first call, and keep the machine code on disk if that is allowed.

    Numba renews its cache only when the function's own file changes. After editing a function that
    another file's kernel calls, delete this package's `__pycache__`.
    """
    try:
        return cast(F, numba.njit(function, cache=True, **_OPTIONS))
    except RuntimeError:  # No folder can be written to.
        return cast(F, numba.njit(function, **_OPTIONS))
