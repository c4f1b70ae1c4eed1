"""An imaging problem at unit scale and over the reals, so that one layer serves any instrument."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, mask_samples
from torchvi._core.complex import from_pairs, to_pairs
from torchvi._core.tensors import on_host
from torchvi._core.vectors import norm, positive_or
from torchvi.operators._grid import transformed
from torchvi.operators.algebra import RealForm
from torchvi.operators.base import LinearOperator
from torchvi.operators.diagonal import Diagonal
from torchvi.operators.mri import MRI

# A pixel's sensitivity counts as at least this fraction of the greatest.
_FAINTEST = 0.1
# A pixel that has less weight than this in the measurements starts at the image's mean.
_UNSEEN = 1e-3
# In pixels: the deviation of the Gaussian blur from whose result the smooth phase is taken.
_PHASE_BLUR = 3.0


class Normalised(NamedTuple):
    """Bu ≈ y with ‖B‖ ≤ 1, for a real u whose entries are at most about 1.

    A complex image is divided by its smooth phase, and each pixel is then a pair (Re, Im). So the
    imaginary parts are small, which a prior can use.
    """

    B: LinearOperator
    y: Tensor
    start: Tensor
    """A first estimate of u, from Bᵀy."""
    measured: Tensor
    """How many entries of y were measured, `(*batch, 1)`."""
    grid: tuple[int, ...]
    is_mri: bool
    """Only the methods in `legacy` ask."""
    factor: Tensor
    """The image is factor · u. It is complex if the image is."""
    bad: Tensor
    """Which samples, `(*batch, 1)`, have data that is not finite."""

    def misfit(self, residual: Tensor) -> Tensor:
        """The root mean square of a residual's measured entries, `(*batch, 1)`."""
        return norm(residual) / self.measured.sqrt()

    def planes(self, u: Tensor) -> Tensor:
        """u as a prior takes it: `(samples, 1 or 2, H, W)`."""
        channels = 2 if self.factor.is_complex() else 1
        return u.reshape(u.shape[:-1].numel(), *self.grid, channels).movedim(-1, 1)

    def grain(self, u: Tensor) -> Tensor:
        """The mean size of the finest diagonal Haar coefficients, `(*batch, 1)`.

        Images have least there, and noise has as much as anywhere.
        """
        details = self.planes(u).diff(dim=-2).diff(dim=-1)
        total = details.abs().sum((1, 2, 3)).view(*u.shape[:-1], 1)
        return total / (2 * max(details.shape[1:].numel(), 1))

    def image(self, u: Tensor) -> Tensor:
        """The image `(*batch, H, W)` in the user's units."""
        x = self.factor * (from_pairs(u) if self.factor.is_complex() else u)
        return torch.where(self.bad, torch.nan, x).unflatten(-1, self.grid)


def normalised(A: LinearOperator, y: Tensor, grid: tuple[int, ...]) -> Normalised:
    """Pose Ax ≈ y. y is complex if A is."""
    is_mri = isinstance(A, MRI)
    size = A.norm(y).unsqueeze(-1)
    bad = ~size.isfinite()
    if batch_shape(A) and (not on_host(bad) or bad.any()):
        A = mask_samples(A, bad.squeeze(-1))
        size = A.norm(y).unsqueeze(-1)
    columns, seen = (1 / positive_or(size, 1.0)).expand(*size.shape[:-1], A.shape[1]), None
    if isinstance(A, MRI):  # Coils that are not normalised would slow the faint pixels down.
        sensitivity = A._sensitivity(y)
        fraction = sensitivity / positive_or(sensitivity.amax(-1, keepdim=True), 1.0)
        columns, seen = columns / fraction.clamp(min=_FAINTEST), fraction > 0

    A, y = A._reduced(y)
    bad = bad | ~y.isfinite().all(-1, keepdim=True)
    y = torch.where(bad, 0.0, y)
    start = columns * A._adjoint_times(y)
    scale = start.abs().amax(-1, keepdim=True)
    y, start = y / positive_or(scale, 1.0), start / positive_or(scale, 1.0)
    measured = y.ne(0).sum(-1, keepdim=True).clamp(min=1).to(scale.dtype)
    if y.is_complex():
        phase = _smooth_phase(start, grid)
        columns, start = columns * phase, to_pairs(start * phase.conj())
        B: LinearOperator = RealForm(A @ Diagonal(columns))
        y, measured = to_pairs(y), 2 * measured
    else:
        B = A @ Diagonal(columns)
        start = _averaged(B, start)
    factor = scale * (columns if seen is None else columns * seen)
    return Normalised(B, y, start, measured, grid, is_mri, factor, bad)


def _averaged(B: LinearOperator, back_projection: Tensor) -> Tensor:
    """Bᵀy / BᵀB1 if B averages pixels, and otherwise Bᵀy.

    Bᵀy alone is dark where few measurements reach, as at the frame of a photograph.
    """
    weights = B.rmatvec(B.matvec(torch.ones_like(back_projection)))
    least, most = weights.amin(-1, keepdim=True), weights.amax(-1, keepdim=True)
    averages = (least > -_UNSEEN / 2) & (most > 0.5)
    weights = torch.where(averages, weights, 1.0)
    mean = back_projection.sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    return torch.where(
        averages, (back_projection + _UNSEEN * mean) / (weights + _UNSEEN), back_projection
    )


def _smooth_phase(x: Tensor, grid: tuple[int, ...]) -> Tensor:
    rows, columns = (torch.fft.fftfreq(n, dtype=x.real.dtype, device=x.device) for n in grid)
    gains = torch.exp(-2 * (math.pi * _PHASE_BLUR) ** 2 * (rows.unsqueeze(-1) ** 2 + columns**2))
    spectrum = transformed(torch.fft.fftn, x.unflatten(-1, grid), grid, "ortho")
    blurred = transformed(torch.fft.ifftn, gains * spectrum, grid, "ortho").flatten(-2)
    return torch.where(blurred == 0, 1.0, blurred).sgn()
