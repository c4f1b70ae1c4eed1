"""Coil sensitivities from the centre of k-space.

Uecker and others, "ESPIRiT: an eigenvalue approach to autocalibrating parallel MRI", 2014.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchvi._core.devices import decompose
from torchvi._core.vectors import divide, norm, times

_WIDEST_BLOCK, _NARROWEST_BLOCK, _WINDOW = 24, 4, 6
# An echo within so many samples of the centre counts as centred.
_NEARLY_CENTRED = 2
# Singular values of the calibration matrix below this fraction of the largest belong to noise.
_NOISE = 0.02
# A pixel whose largest eigenvalue is below this lies outside the body.
_INSIDE = 0.8
_POWER_STEPS = 12
# The most entries of the pixels' C × C matrices that are kept at once.
_CHUNK = 2**22


def estimate_coils(kspace: Tensor, mask: Tensor) -> Tensor:
    """Sensitivities `(C, H, W)` for one centred scan. Their squares sum to 1, or to 0 outside."""
    count, height, width = kspace.shape
    echo = _echo(kspace)
    block = _calibration_block(kspace, mask, echo)
    block = block / block.abs().max()
    kernel = _projection_kernel(block)
    # A blurred image from each coil is nearly the answer already.
    tapers = [torch.hann_window(n + 2, False).to(block.real)[1:-1] for n in block.shape[1:]]
    tapered = block * torch.outer(*tapers)
    blurred = (
        _waves(height, block.shape[1], block) @ tapered @ _waves(width, block.shape[2], block).T
    )

    across = torch.einsum("cdab,wb->awcd", kernel, _waves(width, kernel.shape[-1], block))
    rows = max(_CHUNK // (width * count**2), 1)
    down, starts = _waves(height, kernel.shape[-2], block), blurred.permute(1, 2, 0)
    maps = [
        _leading_eigenvectors(torch.tensordot(waves, across, 1), start)
        for waves, start in zip(down.split(rows), starts.split(rows), strict=True)
    ]
    # Each pixel's phase is free. That of the strongest combination of coils is set to zero.
    strongest = decompose(torch.linalg.svd, block.flatten(1), full_matrices=False)[0][:, :1]
    vectors = torch.cat(maps)
    coils = (vectors * (vectors @ strongest.conj()).sgn().conj()).permute(2, 0, 1)
    # An echo off centre is a steep ramp of phase. The coils take it, so that the image is smooth.
    ramps = (_waves(n, n, block)[:, n // 2 + k] for n, k in zip((height, width), echo, strict=True))
    return (coils * torch.outer(*ramps)).contiguous()


def _echo(kspace: Tensor) -> tuple[int, int]:
    """How far the peak of k-space lies from the centre, in rows and columns, if that matters."""
    # Smoothed, so that one faulty sample is not taken for it.
    size = avg_pool2d(kspace.abs().sum(0, keepdim=True), 5, stride=1, padding=2)[0]
    row, column = divmod(int(size.argmax()), size.shape[1])
    offsets = row - size.shape[0] // 2, column - size.shape[1] // 2
    return offsets if max(map(abs, offsets)) > _NEARLY_CENTRED else (0, 0)


def _calibration_block(kspace: Tensor, mask: Tensor, echo: tuple[int, int]) -> Tensor:
    """The largest block around the echo in which every point is sampled.

    A block that misses the echo holds only the body's edges, and its coils would erase the rest.
    """
    shifts = -echo[0], -echo[1]
    kspace, mask = kspace.roll(shifts, (1, 2)), mask.cpu().roll(shifts, (0, 1))

    def span(dim: int, size: int) -> slice:
        first = mask.shape[dim] // 2 - size // 2
        return slice(first, first + size)

    heights, widths = (range(_NARROWEST_BLOCK, min(n, _WIDEST_BLOCK) + 1) for n in mask.shape)
    full = [(h * w, h, w) for h in heights for w in widths if mask[span(0, h), span(1, w)].all()]
    if not full:
        place = "at its centre" if echo == (0, 0) else f"around its peak, {echo} from the centre"
        raise ValueError(
            f"kspace has no fully sampled block of {_NARROWEST_BLOCK} × {_NARROWEST_BLOCK} "
            f"{place}, from which to estimate the coils. Check that it is centred and of shape "
            "(coils, H, W), or pass your own sensitivities as MRI(mask, coils)."
        )
    _, height, width = max(full)
    return kspace[:, span(0, height), span(1, width)]


def _projection_kernel(block: Tensor) -> Tensor:
    """The convolution `(C, C, ·, ·)` that projects each window of k-space onto the span of the
    block's windows, and averages the results."""
    count, (h, w) = len(block), (min(_WINDOW, (n + 1) // 2) for n in block.shape[1:])
    windows = (
        block.unfold(1, h, 1).unfold(2, w, 1).permute(0, 3, 4, 1, 2).reshape(count * h * w, -1)
    )
    vectors, values, _ = decompose(torch.linalg.svd, windows, full_matrices=False)
    span = vectors[:, values > _NOISE * values[0]]
    projection = (span @ span.mH).view(count, h, w, count, h, w).permute(4, 5, 0, 3, 1, 2)
    shifted = [
        pad(projection[a, b], (w - 1 - b, b, h - 1 - a, a)) for a in range(h) for b in range(w)
    ]
    return torch.stack(shifted).mean(0)


def _waves(size: int, frequencies: int, like: Tensor) -> Tensor:
    """The centred inverse Fourier matrix `(size, frequencies)` of the lowest frequencies."""
    places, rates = (torch.arange(n).to(like.real) - n // 2 for n in (size, frequencies))
    angle = 2 * math.pi / size * torch.outer(places, rates)
    return torch.polar(torch.ones_like(angle), angle)


def _leading_eigenvectors(matrices: Tensor, start: Tensor) -> Tensor:
    """By the power method. They are zero where the eigenvalue is small."""
    vectors = divide(start, norm(start))
    for _ in range(_POWER_STEPS):
        vectors = times(matrices, vectors)
        value = norm(vectors)
        vectors = divide(vectors, value)
    return vectors * (value > _INSIDE)
