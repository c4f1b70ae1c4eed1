"""The periodic wavelet transform of images, in place. Inner loops run along rows, and vectorise."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchvi._kernels.jit import kernel

Floats = NDArray[Any]


@kernel
def transform(
    start: int, stop: int, images: Floats, bank: Floats, levels: int, inverse: bool
) -> None:
    """Transform `images`, `(count, H, W)`, with the low- and high-pass filters in `bank`."""
    _, height, width = images.shape
    rows = np.empty((height, width), images.dtype)
    line = np.empty((2, max(height, width) // 2 + bank.shape[1]), images.dtype)
    for sample in range(start, stop):
        image = images[sample]
        for count in range(levels):
            level = levels - 1 - count if inverse else count
            h, w = max(height >> level, 1), max(width >> level, 1)
            if width == 1:
                _along_row(image.reshape(height), image.reshape(height), h, bank, line, inverse)
                continue
            _along_columns(image, rows, h, w, bank, inverse)
            for row in range(h):
                _along_row(rows[row], image[row], w, bank, line, inverse)


@kernel
def _along_columns(
    source: Floats, target: Floats, h: int, w: int, bank: Floats, inverse: bool
) -> None:
    """One level down the columns of the top left h × w block."""
    half, taps = h // 2, bank.shape[1]
    target[:h, :w] = 0
    if h % 2:
        for j in range(w):
            target[h - 1, j] = source[h - 1, j]
    for k in range(half):
        for tap in range(taps):
            row, a, b = (2 * k + 1 - taps // 2 + tap) % (2 * half), bank[0, tap], bank[1, tap]
            if inverse:
                _gather(target[row], source[k], source[half + k], a, b, w)
            else:
                _scatter(source[row], target[k], target[half + k], a, b, w)


@kernel
def _along_row(
    source: Floats, target: Floats, w: int, bank: Floats, line: Floats, inverse: bool
) -> None:
    """One level along the first w entries. `target` may be `source`.

    `line` holds the even and the odd entries of the periodic extension, so that each tap meets a
    contiguous run of them.
    """
    half, taps = w // 2, bank.shape[1]
    target[w - 1] = source[w - 1]
    if half == 0:
        return
    lead, length = taps // 2 - 1, half + taps // 2 - 1
    if inverse:
        line[:, :length] = 0
        for tap in range(taps):
            run = line[tap % 2, tap // 2 :]
            _gather(run, source, source[half:], bank[0, tap], bank[1, tap], half)
        target[: 2 * half] = 0
    for parity in range(2):
        place = (parity - lead) % (2 * half)
        for k in range(length):
            if inverse:
                target[place] += line[parity, k]
            else:
                line[parity, k] = source[place]
            place = place + 2 if place + 2 < 2 * half else place % 2
    if not inverse:
        target[: 2 * half] = 0
        for tap in range(taps):
            run = line[tap % 2, tap // 2 :]
            _scatter(run, target, target[half:], bank[0, tap], bank[1, tap], half)


@kernel
def _scatter(x: Floats, low: Floats, high: Floats, a: float, b: float, count: int) -> None:
    for j in range(count):
        low[j] += a * x[j]
        high[j] += b * x[j]


@kernel
def _gather(x: Floats, low: Floats, high: Floats, a: float, b: float, count: int) -> None:
    for j in range(count):
        x[j] += a * low[j] + b * high[j]
