"""Parallel-beam projection and its adjoint. `operators/radon.py` describes the weights.

Both interpolate: a view samples each line of pixels where its rays cross it, and a row of pixels
samples each view. So neither adds to scattered places, which a processor does slowly.

`angles` is `(count or 1, V)`. The lines that are sampled have two zeros at each end, which stand
for everything beyond them.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchvi._kernels.jit import inlined, kernel

Floats = NDArray[Any]

# A loop over a multiple of this many entries leaves no remainder for scalar instructions.
_LANES = 8


@kernel
def project(
    start: int, stop: int, rows: Floats, columns: Floats, angles: Floats, sinograms: Floats
) -> None:
    """Add Joseph's line integrals to `sinograms`, `(count, V, D)`. The range counts their views.

    `rows`, `(count, H, W + 4)`, and `columns`, `(count, W, H + 4)`, are the images and their
    transposes.
    """
    _, count, detectors = sinograms.shape
    places, pairs = np.empty(detectors, np.uint32), np.empty(2 * detectors, rows.dtype)
    for task in range(start, stop):
        sample, view = divmod(task, count)
        angle = np.float64(angles[sample % len(angles), view])
        cos, sin = math.cos(angle), math.sin(angle)
        # One pixel along a line, and from one line to the next, move so far on the detector.
        lines, along, across = (rows, cos, -sin) if abs(cos) >= abs(sin) else (columns, -sin, cos)
        (_, number, length), width = lines.shape, abs(along)
        reach = width * (length - 3) / 2
        rays = min(_LANES * (int(2 * reach) // _LANES + 1), detectors)
        for i in range(number):
            middle = (detectors - 1) / 2 + across * (i - (number - 1) / 2)
            low = min(max(int(middle - reach + 1), 0), detectors - rays)
            first = (length - 1) / 2 + (low - middle) / along
            target = sinograms[sample, view, low : low + rays]
            _interpolate(lines[sample, i], first, 1 / along, 1.0, 1 / width, target, places, pairs)


@kernel
def backproject(
    start: int, stop: int, sinograms: Floats, angles: Floats, joseph: bool, images: Floats
) -> None:
    """Add the adjoint to `images`, `(count, H, W)`. The range counts their rows."""
    (_, height, length), (_, count, detectors) = images.shape, sinograms.shape
    places, pairs = np.empty(length, np.uint32), np.empty(2 * length, images.dtype)
    for sample in range(start // height, -(-stop // height)):
        for view in range(count):
            angle = np.float64(angles[sample % len(angles), view])
            cos, sin = math.cos(angle), math.sin(angle)
            width, line = max(abs(cos), abs(sin)) if joseph else 1.0, sinograms[sample, view]
            for i in range(max(start - sample * height, 0), min(stop - sample * height, height)):
                first = ((detectors - 1) - (length - 1) * cos + (height - 1 - 2 * i) * sin) / 2
                _interpolate(line, first, cos, width, 1 / width, images[sample, i], places, pairs)


@inlined
def _interpolate(
    source: Floats,
    first: float,
    step: float,
    width: float,
    gain: float,
    target: Floats,
    places: NDArray[np.uint32],
    pairs: Floats,
) -> None:
    """target[j] += gain · Σₖ source[k] · max(0, 1 − |first + j · step − k| / width), width ≤ 1.

    The look-ups have a loop to themselves, so that the other two vectorise.
    """
    real = source.dtype.type
    origin, stride, peak, slope = real(first), real(step), real(gain), real(gain / width)
    last = np.int32(len(source) - 2)
    for j in range(len(target)):
        places[j] = min(max(np.int32(origin + real(np.int32(j)) * stride), np.int32(0)), last)
    for j in range(len(target)):
        k = np.uint64(places[j])  # Unsigned, so that Numba need not test for a negative index.
        pairs[2 * j], pairs[2 * j + 1] = source[k], source[k + np.uint64(1)]
    for j in range(len(target)):
        fraction = origin + real(np.int32(j)) * stride - real(np.int32(places[j]))
        lower = max(peak - slope * fraction, real(0))
        upper = max(peak - slope * (real(1) - fraction), real(0))
        target[j] += lower * pairs[2 * j] + upper * pairs[2 * j + 1]
