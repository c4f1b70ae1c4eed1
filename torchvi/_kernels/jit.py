"""The options with which every kernel is compiled."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching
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


@functools.cache
def _source_digest() -> str:
    """A hash of every file of this package, and of the setting that changes what a view is."""
    digest = hashlib.sha256(bytes([bool(vars(numba.config)["BOUNDSCHECK"])]))
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _Cache(caching.FunctionCache):
    """Machine code on disk, which is dropped when any kernel's source changes.

    Numba's own cache looks only at the function's file, though the code includes its callees.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba compares versions before it unpickles the arguments' classes, which may be gone.
        index = vars(self)["_cache_file"]
        index._version = f"{index._version} {_source_digest()}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := super().load_overload(sig, target_context)) is None:
            _announce_compiling()
        return found


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("torchvi").info(
        "compiling for this machine. It takes some seconds, and later runs reuse the result."
    )


def kernel(function: F, **options: bool) -> F:
    """Compile a function at its first call, and keep the machine code on disk if possible."""
    compiled: Any = numba.njit(function, **options, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # Numba raises this if no folder can be written to.
        compiled._cache = _Cache(function)
    return cast(F, compiled)


def routine(function: F) -> F:
    """Compile a function that only kernels call. It is spared the code that Python would call."""
    return kernel(function, no_cpython_wrapper=True)


def merged(function: F) -> F:
    """A routine that LLVM merges into its caller, which spares a copy of every tuple's fields."""
    return kernel(function, no_cpython_wrapper=True, forceinline=True)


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


@intrinsic
def is_set(_: Any, flag: Any) -> Any:
    """Whether a `pool.stop_flag`, or a view of it, is set. A plain read could leave its loop."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if isinstance(flag, numba.types.Array):
            address = context.make_array(flag)(context, builder, values[0]).data
        else:
            address = builder.extract_value(values[0], 0)
        value = builder.load_atomic(address, "monotonic", align=1)
        return builder.icmp_unsigned("!=", value, value.type(0))

    return numba.boolean(flag), build
