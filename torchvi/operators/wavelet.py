"""The discrete wavelet transform."""

import math
from typing import Any

import pywt
import torch
from torch import Tensor

from torchvi import _kernels
from torchvi._core.devices import constant
from torchvi._core.tensors import require_count
from torchvi.operators._grid import Grid, as_grid
from torchvi.operators.base import LinearOperator

Bank = tuple[tuple[float, ...], tuple[float, ...]]
"""A low-pass and a high-pass filter."""


class Wavelet(LinearOperator):
    """The orthonormal wavelet transform with a periodic boundary. `Wavelet(grid).T` is its inverse.

    The coefficients fill the grid with the coarsest first, as `pywt.coeffs_to_array` lays out
    `pywt.wavedecn(x, wavelet, "periodization", levels)`. Where a level meets an odd size, its last
    row or column stays as it is along that axis, so the transform is orthonormal at any size.

    Args:
        grid: the length of the signal, or the (height, width) of the flattened image.
        wavelet: the name of an orthogonal wavelet in PyWavelets: "haar", "db4", "sym8", "coif2", …
        levels: how often the coarse part is split. By default, while it is as long as the filter.

    Examples:
        >>> Wavelet(4, "haar")([1, 1, 3, 3]).round(decimals=4) + 0
        tensor([ 4., -2.,  0.,  0.])
    """

    grid: tuple[int, ...]
    _unitary = True

    def __init__(self, grid: Grid, wavelet: str = "db4", levels: int | None = None) -> None:
        grid, bank = as_grid(grid), _bank(wavelet)
        shortest = min((size for size in grid if size > 1), default=1)
        deepest = shortest.bit_length() - 1
        if levels is None:
            levels = min(max(pywt.dwt_max_level(shortest, len(bank[0])), 1), deepest)
        require_count(levels, "levels", least=0)
        if levels > deepest:
            raise ValueError(
                f"levels is {levels}, but a grid of {grid} can be halved only {deepest} times."
            )
        super().__init__((math.prod(grid), math.prod(grid)))
        self.grid, self.wavelet, self.levels, self.bank = grid, wavelet, int(levels), bank

    def matvec(self, x: Tensor) -> Tensor:
        return self._transform(x, inverse=False)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._transform(y, inverse=True)

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        # A signal is an image of one column.
        image = x.unflatten(-1, (*self.grid, 1)[:2])
        return _transformed(image, self.bank, self.levels, inverse).flatten(-2)

    def _norm(self, like: Tensor) -> Tensor:
        return like.new_ones(())

    def extra_repr(self) -> str:
        return f"grid={self.grid}, wavelet={self.wavelet!r}, levels={self.levels}"


def _bank(name: str) -> Bank:
    known = name in pywt.wavelist(kind="discrete")
    # The discrete Meyer wavelet is only nearly orthogonal.
    if not known or name == "dmey" or not (filters := pywt.Wavelet(name)).orthogonal:
        raise ValueError(
            f"wavelet must name an orthogonal wavelet of PyWavelets, but got {name!r}. "
            "Use 'haar', or one of the families db, sym and coif, such as 'db4'."
        )
    return tuple(filters.rec_lo), tuple(filters.rec_hi)


def _analyse(image: Tensor, bank: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return image
    bands = _split(_split(image, bank).mT, bank).mT
    return _with_coarse(bands, _analyse(_coarse(bands), bank, levels - 1))


def _synthesise(bands: Tensor, bank: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return bands
    bands = _with_coarse(bands, _synthesise(_coarse(bands), bank, levels - 1))
    return _merge(_merge(bands, bank).mT, bank).mT


def _coarse(bands: Tensor) -> Tensor:
    height, width = (max(size // 2, 1) for size in bands.shape[-2:])
    return bands.narrow(-2, 0, height).narrow(-1, 0, width)


def _with_coarse(bands: Tensor, coarse: Tensor) -> Tensor:
    height, width = coarse.shape[-2:]
    top, bottom = bands.tensor_split([height], -2)
    return torch.cat([torch.cat([coarse, top.tensor_split([width], -1)[1]], -1), bottom], -2)


def _split(x: Tensor, bank: Tensor) -> Tensor:
    """One level down the columns: the low band, the high band, and the last row if it is odd."""
    half, rows = x.shape[-2] // 2, _windows(x.shape[-2] // 2, bank)
    windows = x.index_select(-2, rows).unflatten(-2, (half, bank.shape[-1]))
    low, high = (bank @ windows).unbind(-2)
    return torch.cat([low, high, x.tensor_split([2 * half], -2)[1]], -2)


def _merge(bands: Tensor, bank: Tensor) -> Tensor:
    """The adjoint of `_split`."""
    half, rows = bands.shape[-2] // 2, _windows(bands.shape[-2] // 2, bank)
    low, high, rest = bands.tensor_split([half, 2 * half], -2)
    windows = (bank.mT @ torch.stack([low, high], -2)).flatten(-3, -2)
    zeros = bands.new_zeros(*bands.shape[:-2], 2 * half, bands.shape[-1])
    return torch.cat([zeros.index_add(-2, rows, windows), rest], -2)


def _windows(half: int, bank: Tensor) -> Tensor:
    """The rows under the filters at each of `half` places, one window after the other."""
    taps = bank.shape[-1]
    starts = 2 * torch.arange(half, device=bank.device).unsqueeze(-1) + 1 - taps // 2
    return (starts + torch.arange(taps, device=bank.device)).flatten() % max(2 * half, 1)


class _Compiled(torch.autograd.Function):
    """The transform or its inverse by the kernel. Each is the other's backward pass."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, bank: Bank, levels: int, inverse: bool) -> Tensor:
        from torchvi._kernels.wavelet import transform

        ctx.arguments = bank, levels, inverse
        result = image.detach().clone(memory_format=torch.contiguous_format)
        images = result.numpy().reshape(-1, *image.shape[-2:])
        filters = image.new_tensor(bank).numpy()
        cost = 4 * filters.size * image.shape[-2:].numel()
        _kernels.run(transform, len(images), cost, images, filters, levels, inverse)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        bank, levels, inverse = ctx.arguments
        return _transformed(grad, bank, levels, not inverse), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _transformed(tangent, *ctx.arguments)


def _transformed(image: Tensor, bank: Bank, levels: int, inverse: bool) -> Tensor:
    if _kernels.serves(image):
        return _Compiled.apply(image, bank, levels, inverse)
    return (_synthesise if inverse else _analyse)(image, constant(bank, image), levels)
