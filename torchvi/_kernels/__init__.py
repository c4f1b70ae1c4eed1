"""Compiled CPU loops on plain arrays. Only the modules of this package import Numba.

A kernel is a function `kernel(start, stop, *arrays)` that handles the samples from `start` up to
`stop`. Callers ask `serves` first, and only then import the kernel's module and pass it to `run`.
"""

from torchvi._kernels.availability import has_numba, serves
from torchvi._kernels.pool import run, stop_flag

__all__ = ["has_numba", "run", "serves", "stop_flag"]
