"""Deciding whether a kernel can do the work, or tensor operations must."""

import functools
import warnings

import torch
from torch import Tensor

from torchvi._core.tensors import on_host


def serves(*tensors: Tensor) -> bool:
    """Whether these are plain CPU tensors that nothing is tracing, and Numba compiles."""
    recording = torch.jit.is_tracing()  # type: ignore[attr-defined]
    return all(map(on_host, tensors)) and not recording and has_numba()


@functools.cache
def has_numba() -> bool:
    """Whether Numba compiles. If it cannot be imported, the first call warns."""
    try:
        import numba
    except (ImportError, OSError) as error:
        warnings.warn(
            f"Numba cannot be imported ({error}), so torchvi uses tensor operations alone. They "
            "give the same answers more slowly. To mend it, run: pip install --upgrade numba",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    # Coverage tools set NUMBA_DISABLE_JIT, and the kernels' intrinsics cannot run as Python.
    return not vars(numba.config)["DISABLE_JIT"]
