"""Signals and images, stored as flat vectors in row-major order."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from torch import Tensor

from torchvi._core.tensors import require_count

Grid: TypeAlias = int | Sequence[int]
"""The length of a signal, or the (height, width) of an image."""


def as_grid(grid: Grid, name: str = "grid", volumes: bool = False) -> tuple[int, ...]:
    """`grid` as a tuple of one or two positive sizes, or with `volumes` up to three."""
    sizes = tuple(grid) if isinstance(grid, Sequence) else (grid,)
    if not 1 <= len(sizes) <= 2 + volumes:
        third = " or (depth, height, width)" if volumes else ""
        raise ValueError(f"{name} must be (length,) or (height, width){third}, but got {sizes}.")
    for size in sizes:
        require_count(size, f"Each size in {name}")
    return tuple(int(size) for size in sizes)


def transformed(fft: Callable[..., Tensor], x: Tensor, sizes: Sequence[int], norm: str) -> Tensor:
    """An FFT of `sizes` over the last dimensions. Unlike torch's, it takes an empty batch."""
    if x.numel() > 0:
        return fft(x, s=sizes, norm=norm)
    batch = x.shape[: -len(sizes)]
    zeros = fft(x.flatten(0, len(batch) - 1).sum(0), s=sizes, norm=norm)
    return zeros.expand(*batch, *zeros.shape)
