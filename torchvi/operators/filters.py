"""Operators that treat every place of a signal or an image alike."""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.tensors import Array, as_point, require, require_choice
from torchvi.operators._grid import Grid, as_grid, transformed
from torchvi.operators.base import LinearOperator


class Convolution(LinearOperator):
    """x ↦ kernel ∗ x, centred and of the size of x, as `scipy.signal.convolve(mode="same")`.

    Args:
        kernel: `(*batch, k)` for a signal, or `(*batch, k₁, k₂)` for an image. It may be
            longer than x.
        grid: the length of the signal, or the (height, width) of the flattened image.
        boundary: whether x continues with zeros (`"zero"`) or repeats (`"periodic"`).

    Examples:
        >>> Convolution([1, 2, 3], 4)([1, 0, 0, 10]).round()
        tensor([ 2.,  3., 10., 20.])
    """

    grid: tuple[int, ...]

    def __init__(self, kernel: Array, grid: Grid, boundary: str = "zero") -> None:
        require_choice(boundary, "boundary", ("zero", "periodic"))
        grid = as_grid(grid)
        tensor = as_point(kernel, "kernel", dims=len(grid), allow_complex=True)
        taps = tuple(tensor.shape[-len(grid) :])
        require(0 not in taps, f"kernel has size {taps}, but must have at least one entry.")
        super().__init__((math.prod(grid), math.prod(grid)))
        self.hold("kernel", kernel, dims=len(grid), allow_complex=True)
        self.is_complex = tensor.is_complex()
        self.grid = self._period = grid
        if boundary == "zero":  # Leave enough zeros that nothing wraps around.
            padded = (n + k // 2 for n, k in zip(grid, taps, strict=True))
            self._period = tuple(next_fast_len(size, real=True) for size in padded)

    def matvec(self, x: Tensor) -> Tensor:
        return self._filter(self._response(x), x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._filter(self._response(y).conj(), y)

    def _norm(self, like: Tensor) -> Tensor:
        # The norm of the periodic convolution, of which the matrix is all or a block.
        return self._response(like).abs().flatten(-len(self.grid)).amax(-1)

    def _response(self, like: Tensor) -> Tensor:
        """The gain at each frequency."""
        return self.derived(("response", like.dtype, like.device), lambda: self._gains(like))

    def _gains(self, like: Tensor) -> Tensor:
        kernel = self.read("kernel", like)
        for dim in range(-len(self.grid), 0):
            taps, period = kernel.shape[dim], self._period[dim]
            kernel = _padded(kernel, dim, 0, -taps % period)
            if taps > period:  # Taps that lie a whole period apart meet the same entry of x.
                kernel = kernel.unflatten(dim, (-1, period)).sum(dim - 1)
            kernel = kernel.roll(-((taps - 1) // 2), dim)
        return self._spectrum(kernel)

    def _spectrum(self, x: Tensor) -> Tensor:
        fft = torch.fft.fftn if self.is_complex else torch.fft.rfftn
        return transformed(fft, x, self._period, "backward")

    def _filter(self, response: Tensor, x: Tensor) -> Tensor:
        spectrum = response * self._spectrum(x.unflatten(-1, self.grid))
        inverse = torch.fft.ifftn if self.is_complex else torch.fft.irfftn
        whole = transformed(inverse, spectrum, self._period, "backward")
        for dim in range(-len(self.grid), 0):
            whole = whole.narrow(dim, 0, self.grid[dim])
        return whole.flatten(-len(self.grid))


class FiniteDifference(LinearOperator):
    """The forward differences xᵢ₊₁ − xᵢ on a grid, taken as 0 at the far edge.

    A signal has n of them. An image has 2n, each pixel's pair (down, right) side by side, so that
    the norms of consecutive pairs sum to the isotropic total variation. A volume has triples.

    Args:
        grid: the length of the signal, or the shape of the flattened image or volume.

    Examples:
        >>> FiniteDifference(4)([1, 3, 6, 10])
        tensor([2., 3., 4., 0.])
    """

    grid: tuple[int, ...]

    def __init__(self, grid: Grid) -> None:
        grid = as_grid(grid, volumes=True)
        super().__init__((len(grid) * math.prod(grid), math.prod(grid)))
        self.grid = grid

    def matvec(self, x: Tensor) -> Tensor:
        return torch.stack(self._slopes(x), -1).flatten(-2)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._from_slopes(y.unflatten(-1, (-1, len(self.grid))).unbind(-1))

    def _slopes(self, x: Tensor) -> list[Tensor]:
        """The differences along each axis, each shaped like x."""
        x, dims = x.unflatten(-1, self.grid), len(self.grid)
        return [_padded(x.diff(dim=dim), dim, 0, 1).flatten(-dims) for dim in range(-dims, 0)]

    def _from_slopes(self, slopes: Sequence[Tensor]) -> Tensor:
        """The adjoint of `_slopes`."""
        terms = []
        for dim, slope in enumerate(slopes, -len(self.grid)):
            inner = slope.unflatten(-1, self.grid).narrow(dim, 0, self.grid[dim] - 1)
            padded, size = _padded(inner, dim, 1, 1), self.grid[dim]
            terms.append(padded.narrow(dim, 0, size) - padded.narrow(dim, 1, size))
        return sum(terms[1:], terms[0]).flatten(-len(self.grid))

    def _norm(self, like: Tensor) -> Tensor:
        # DᵀD is the grid's Laplacian. On a path of n nodes its eigenvalues are 2 − 2 cos(πk/n).
        return like.new_full((), math.sqrt(sum(2 + 2 * math.cos(math.pi / n) for n in self.grid)))


class PlanarDifference(FiniteDifference):
    """The same differences in planes, one for each axis and channel, on which loops vectorise.

    The channels of a pixel lie side by side in x, as the two parts of a complex number do.
    """

    def __init__(self, grid: Grid, channels: int = 1) -> None:
        super().__init__(grid)
        self.channels, self.shape = channels, (channels * self.shape[0], channels * self.shape[1])

    def matvec(self, x: Tensor) -> Tensor:
        return torch.cat(self._slopes(x.unflatten(-1, (-1, self.channels)).mT), -2).flatten(-2)

    def rmatvec(self, y: Tensor) -> Tensor:
        slopes = y.unflatten(-1, (len(self.grid), self.channels, -1)).unbind(-3)
        return self._from_slopes(slopes).mT.flatten(-2)

    def _norm(self, like: Tensor) -> Tensor:
        return like.new_full((), 2 * math.sqrt(len(self.grid)))  # The bound that the kernel uses.


def _padded(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    """`x` with zeros at the ends of `dim`, which counts from the last."""
    return pad(x, (0, 0) * (-dim - 1) + (before, after))
