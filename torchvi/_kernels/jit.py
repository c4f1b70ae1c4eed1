"""The options with which every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered and fused, so that loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}

integer: Callable[[int], int] = cast(Any, np.int64)
"""A constant that is not a literal to Numba, which would compile each callee once more for it."""


def kernel(function: F, **options: bool) -> F:
    """Compile a function at its first call, and keep the machine code on disk if that is allowed.

    Numba renews its cache only when the function's own file changes. After editing a function that
    another file's kernel calls, delete this package's `__pycache__` folders.
    """
    try:
        return cast(F, numba.njit(function, cache=True, **options, **_OPTIONS))
    except RuntimeError:  # No folder can be written to.
        return cast(F, numba.njit(function, **options, **_OPTIONS))


def routine(function: F) -> F:
    """Compile a function that only kernels call. It is spared the code that Python would call."""
    return kernel(function, no_cpython_wrapper=True)


def inlined(function: F) -> F:
    """Write a routine into its caller. LLVM optimises callees anew at each level of calls."""
    return cast(F, numba.njit(function, inline="always"))


@intrinsic
def never_inline(_: Any) -> Any:
    """Keep the calling routine a function of its own, so that its loops are compiled once."""

    def build(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.none(), build
