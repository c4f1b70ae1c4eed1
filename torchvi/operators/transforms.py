"""Cosine and Fourier transforms, with real input and real output."""

import math

import torch
from torch import Tensor

from torchvi._core.tensors import Array, as_tensor
from torchvi.operators._grid import Grid, as_grid, transformed
from torchvi.operators.base import LinearOperator
from torchvi.operators.diagonal import Mask


class DCT(LinearOperator):
    """The orthonormal cosine transform of type II. `DCT(grid).T` is its inverse.

    Along each axis, coefficient k is sₖ Σⱼ xⱼ cos(πk(2j + 1) / 2n), with s₀² = 1/n and sₖ² = 2/n.

    Args:
        grid: the length of the signal, or the (height, width) of the flattened image.

    Examples:
        >>> DCT(4)([1, 1, 1, 1]).round(decimals=4) + 0
        tensor([2., 0., 0., 0.])
    """

    grid: tuple[int, ...]
    _unitary = True

    def __init__(self, grid: Grid) -> None:
        grid = as_grid(grid)
        super().__init__((math.prod(grid), math.prod(grid)))
        self.grid = grid

    def matvec(self, x: Tensor) -> Tensor:
        x = x.unflatten(-1, self.grid)
        for n in self.grid[::-1]:
            spectrum = transformed(torch.fft.rfftn, x, (2 * n,), "ortho").narrow(-1, 0, n)
            x = (spectrum * _twiddles(n, 2, x).conj()).real.movedim(-1, -len(self.grid))
        return x.flatten(-len(self.grid))

    def rmatvec(self, y: Tensor) -> Tensor:
        y = y.unflatten(-1, self.grid)
        for n in self.grid[::-1]:
            # The inverse real FFT counts each frequency but the first twice.
            spectrum = y * _twiddles(n, 1, y)
            y = transformed(torch.fft.irfftn, spectrum, (2 * n,), "ortho").narrow(-1, 0, n)
            y = y.movedim(-1, -len(self.grid))
        return y.flatten(-len(self.grid))

    def _norm(self, like: Tensor) -> Tensor:
        return like.new_ones(())


class Fourier(LinearOperator):
    """x ↦ the coefficients of the unitary Fourier transform of a real x where `mask` is true.

    Each coefficient gives two entries, its real and its imaginary part: the result is
    `view_as_real(fftn(x, norm="ortho")[mask]).flatten()`. The norm is at most 1.

    Args:
        mask: `(length,)` or `(height, width)`, with frequency 0 first as `torch.fft` has it.
            Pass a centred mask through `torch.fft.ifftshift`.

    Examples:
        >>> Fourier([False, True, False, False])([0, 2, 0, 0]) + 0
        tensor([ 0., -1.])
    """

    grid: tuple[int, ...]

    def __init__(self, mask: Array) -> None:
        grid, sampling = as_grid(as_tensor(mask, "mask").shape, "mask's shape"), Mask(mask)
        super().__init__((2 * sampling.shape[0], sampling.shape[1]))
        self.grid, self.sampling = grid, sampling

    def matvec(self, x: Tensor) -> Tensor:
        spectrum = transformed(torch.fft.fftn, x.unflatten(-1, self.grid), self.grid, "ortho")
        samples = self.sampling.matvec(spectrum.flatten(-len(self.grid)))
        return torch.view_as_real(samples).flatten(-2)

    def rmatvec(self, y: Tensor) -> Tensor:
        spectrum = self.sampling.rmatvec(
            torch.complex(*y.unflatten(-1, (self.shape[0] // 2, 2)).unbind(-1))
        )
        x = transformed(torch.fft.ifftn, spectrum.unflatten(-1, self.grid), self.grid, "ortho")
        return x.real.flatten(-len(self.grid)).clone()

    def _require_complex_linear(self) -> None:
        raise TypeError(
            "Fourier maps real vectors to real ones, but the data are complex. For a complex "
            "image, use operators.MRI(mask). For complex coefficients z of a real one, pass "
            "torch.view_as_real(z).flatten(-2)."
        )

    def _norm(self, like: Tensor) -> Tensor:
        return like.new_ones(())


def _twiddles(n: int, gain: float, like: Tensor) -> Tensor:
    """gain · exp(iπk / 2n) for 0 < k < n, after √2 for k = 0."""
    k = torch.arange(n, dtype=like.dtype, device=like.device)
    gains = torch.full_like(k, gain).masked_fill(k == 0, math.sqrt(2))
    return torch.polar(gains, math.pi / (2 * n) * k)
