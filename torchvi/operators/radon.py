"""The Radon transform of parallel-beam tomography.

A pixel at (x, y) falls on the detector at t = x cos θ + y sin θ. Its weight in the bin at s is the
tent max(0, 1 − |t − s| / w) / w. With w = max(|cos θ|, |sin θ|), that is the line integral of
Joseph, "An improved algorithm for reprojecting rays through pixel images", 1982. With w = 1, the
adjoint interpolates each view linearly. The weights are computed as needed, and never stored.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torchvi import _kernels
from torchvi._core.compat import has_derivative
from torchvi._core.tensors import Array, as_tensor, concrete, require_count
from torchvi.operators._grid import as_grid, transformed
from torchvi.operators.base import LinearOperator

# The tensor path takes as many views at once as keep (samples × views × pixels) below this.
_CHUNK = 2**22
# A gap between views that is so many times the mean is a missing wedge, which no view stands for.
_WIDEST_GAP = 4


class Radon(LinearOperator):
    """The integrals of a flat image along parallel lines: a flat sinogram, one view after another.

    Lengths are in pixels, from the middle of the image, with x to the right and y up. The view at
    θ integrates along x cos θ + y sin θ = s, for detectors s that are one pixel apart and centred
    on 0. So θ = 0 sums the columns, as in scikit-image, whose sinogram is the transpose of this.

    Args:
        grid: the (height, width) of the image.
        angles: in radians, `(*batch, views)`.
        detectors: how many each view has. By default, enough to span the image's diagonal.

    Examples:
        >>> R = Radon((2, 2), [0, math.pi / 2], detectors=2)
        >>> R([1, 2, 3, 4]).unflatten(-1, (2, R.detectors))
        tensor([[4., 6.],
                [7., 3.]])
    """

    grid: tuple[int, int]
    angles: Tensor

    def __init__(self, grid: tuple[int, int], angles: Array, detectors: int | None = None) -> None:
        sizes, given = as_grid(grid), as_tensor(angles, "angles")
        if len(sizes) != 2:
            raise ValueError(f"grid must be (height, width), but got {grid}.")
        if given.ndim == 0 or given.shape[-1] == 0:
            raise ValueError(
                f"angles has shape {tuple(given.shape)}, but must be (*batch, views). For 30 even "
                "views, pass torch.arange(30) * math.pi / 30."
            )
        if concrete(given) and (given.abs() > 4 * math.pi).any():
            warnings.warn(
                "angles go beyond two turns, but are read as radians. Convert degrees with "
                "torch.deg2rad. If they are radians, pass angles % (2 * math.pi).",
                stacklevel=2,
            )
        detectors = math.ceil(math.hypot(*sizes)) if detectors is None else detectors
        require_count(detectors, "detectors")
        super().__init__((given.shape[-1] * int(detectors), math.prod(sizes)))
        self.grid, self.detectors = (sizes[0], sizes[1]), int(detectors)
        self.hold("angles", angles, dims=1)
        self._adaptable.add("angles")  # NumPy's float64 angles should suit a float32 image.

    def matvec(self, x: Tensor) -> Tensor:
        return self._beams(x, adjoint=False)(x.unflatten(-1, self.grid)).flatten(-2)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self._beams(y, adjoint=True)(self._sinogram(y)).flatten(-2)

    def filtered_backprojection(self, y: Array) -> Tensor:
        """Invert the transform by the ramp filter. The views need not be evenly spaced.

        Args:
            y: the flat sinogram, `(*batch, views · detectors)`.

        Returns:
            The image, `(*batch, H, W)`.
        """
        image = self._on_vector(y, "y", self.shape[0], lambda y: self._in_field(self._inverse, y))
        return image.unflatten(-1, self.grid)

    def _inverse(self, y: Tensor) -> Tensor:
        filtered = _arcs(self.read("angles", y)).unsqueeze(-1) * _ramp_filtered(self._sinogram(y))
        # Joseph's narrower tents would leave a moiré pattern.
        return self._beams(y, adjoint=True, joseph=False)(filtered).flatten(-2)

    def _sinogram(self, y: Tensor) -> Tensor:
        return y.unflatten(-1, (self.angles.shape[-1], self.detectors))

    def _beams(self, like: Tensor, adjoint: bool, joseph: bool = True) -> "_Beams":
        return _Beams(self.read("angles", like), self.grid, self.detectors, adjoint, joseph)

    def extra_repr(self) -> str:
        return f"grid={self.grid}, views={self.angles.shape[-1]}, detectors={self.detectors}"


def _ramp_filtered(sinogram: Tensor) -> Tensor:
    """Each view convolved with the band-limited ramp (Kak and Slaney, 1988, section 3.3.3)."""
    detectors = sinogram.shape[-1]
    size = 1 << (2 * detectors - 1).bit_length()
    lags = torch.arange(size, dtype=sinogram.dtype, device=sinogram.device)
    lags = torch.minimum(lags, size - lags)
    ramp = torch.where(lags == 0, 0.25, -(lags % 2) / (math.pi * lags.clamp(min=1)) ** 2)
    spectrum = transformed(torch.fft.rfftn, sinogram, (size,), "backward") * torch.fft.rfft(ramp)
    return transformed(torch.fft.irfftn, spectrum, (size,), "backward").narrow(-1, 0, detectors)


def _arcs(angles: Tensor) -> Tensor:
    """The part of the half turn that each view stands for: half of the way to each neighbour."""
    ordered, order = (angles % math.pi).sort(-1)
    gaps = ordered.diff(append=ordered.narrow(-1, 0, 1) + math.pi)
    gaps = gaps.clamp(max=_WIDEST_GAP * math.pi / angles.shape[-1])
    return torch.zeros_like(angles).scatter(-1, order, (gaps + gaps.roll(1, -1)) / 2)


class _Beams(NamedTuple):
    """One direction of the transform: images `(*batch, H, W)` to sinograms, or its adjoint."""

    angles: Tensor
    grid: tuple[int, int]
    detectors: int
    adjoint: bool
    joseph: bool
    """Whether the tents have Joseph's width, and not 1."""

    def __call__(self, x: Tensor) -> Tensor:
        if self.angles.ndim > 1:
            x = x.expand(*torch.broadcast_shapes(x.shape[:-2], self.angles.shape[:-1]), -1, -1)
        if not concrete(x) or has_derivative(self.angles):
            return _by_tensors(self, x)
        return _Linear.apply(x, self) if has_derivative(x) else _product(self, x)


class _Linear(torch.autograd.Function):
    """Each direction is the other's backward pass, so autograd keeps none of the weights."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, beams: _Beams) -> Tensor:
        ctx.beams = beams
        return _product(beams, x.detach())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.beams._replace(adjoint=not ctx.beams.adjoint)(grad), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.beams(tangent)


def _product(beams: _Beams, x: Tensor) -> Tensor:
    # The kernel projects only with Joseph's tents, and would turn an angle of NaN into zeros.
    fits = _kernels.serves(x) and (beams.adjoint or beams.joseph)
    if fits and np.isfinite(beams.angles.numpy()).all():
        return _by_kernel(beams, x)
    return _by_tensors(beams, x)


def _by_kernel(beams: _Beams, x: Tensor) -> Tensor:
    from torchvi._kernels.radon import backproject, project

    batch, views = x.shape[:-2], beams.angles.shape[-1]
    angles = beams.angles.expand(*batch, views) if beams.angles.ndim > 1 else beams.angles
    own = np.ascontiguousarray(angles.numpy().reshape(-1, views))
    source = x.numpy(force=True).reshape(-1, *x.shape[-2:])
    lines, length = beams.grid if beams.adjoint else (views, beams.detectors)
    result = np.zeros((len(source), lines, length), source.dtype)
    count, cost = len(source) * lines, 10 * views * math.prod(beams.grid) / lines
    if beams.adjoint:
        _kernels.run(backproject, count, cost, _bordered(source), own, beams.joseph, result)
    else:
        rows, columns = _bordered(source), _bordered(source.swapaxes(1, 2))
        _kernels.run(project, count, cost, rows, columns, own, result)
    return torch.from_numpy(result.reshape(*batch, lines, length))


def _bordered(lines: NDArray[Any]) -> NDArray[Any]:
    """A contiguous copy with two zeros at each end of every line."""
    result = np.zeros((*lines.shape[:-1], lines.shape[-1] + 4), lines.dtype)
    result[..., 2:-2] = lines
    return result


def _by_tensors(beams: _Beams, x: Tensor) -> Tensor:
    step = max(_CHUNK // max(x.shape[:-2].numel() * math.prod(beams.grid), 1), 1)
    groups = [beams._replace(angles=angles) for angles in beams.angles.split(step, -1)]
    multiply: Callable[[_Beams, Tensor], Tensor] = _few_views
    if len(groups) > 1 and beams.angles.requires_grad and concrete(x):
        multiply = partial(checkpoint, _few_views, use_reentrant=False)  # Or it keeps all weights.
    if beams.adjoint:
        return sum(map(multiply, groups, x.split(step, -2)), x.new_zeros(()))
    return torch.cat([multiply(group, x) for group in groups], -2)


def _few_views(beams: _Beams, x: Tensor) -> Tensor:
    # The detector is widened until every pixel falls on it, so that no index needs a test.
    margin = max(math.ceil((math.hypot(*beams.grid) - beams.detectors) / 2), 0) + 2
    batch, bins = x.shape[:-2], beams.detectors + 2 * margin
    below, lower, upper = _footprints(beams, bins)
    below = below.expand(*batch, *below.shape[-2:])
    if beams.adjoint:
        lines = pad(x, (margin, margin))
        terms = lower * lines.gather(-1, below) + upper * lines.roll(-1, -1).gather(-1, below)
        return terms.sum(-2).unflatten(-1, beams.grid)
    image, zeros = x.flatten(-2).unsqueeze(-2), x.new_zeros(*below.shape[:-1], bins)
    own, following = (zeros.scatter_add(-1, below, weights * image) for weights in (lower, upper))
    return (own + following.roll(1, -1)).narrow(-1, margin, beams.detectors)


def _footprints(beams: _Beams, bins: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each view and pixel: the bin below it, and its weights in that bin and the next."""
    cos, sin = beams.angles.cos().unsqueeze(-1), beams.angles.sin().unsqueeze(-1)
    width = torch.maximum(cos.abs(), sin.abs()) if beams.joseph else 1.0
    down, across = (
        torch.arange(n, dtype=cos.dtype, device=cos.device) - (n - 1) / 2 for n in beams.grid
    )
    places = ((bins - 1) / 2 - sin * down).unsqueeze(-1) + (cos * across).unsqueeze(-2)
    places = places.flatten(-2)
    below = places.detach().nan_to_num(bins // 2).floor()
    lower, upper = ((width - gap).relu() / width**2 for gap in (places - below, below + 1 - places))
    return below.long(), lower, upper
