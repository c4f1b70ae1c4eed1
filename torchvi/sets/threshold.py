"""The threshold τ with Σ max(v − τ, 0) = total, on which every simplex-like projection rests."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchvi._core.tensors import on_host

# Entries that are worked on at a time, so that temporaries stay in the processor's cache.
_CHUNK = 2**20
# A long row is first thinned to the largest entry of each so many.
_THINNING = 16
_LONG_ROW = 1024


def find_threshold(values: Tensor, total: Tensor, start: Tensor | None = None) -> Tensor:
    """The τ with Σ max(values − τ, 0) = total, `(*batch, 1)`, without sorting or gradient.

    For the ℓ1 ball pass |x|, and clamp the result at 0.

    Args:
        values: `(*batch, n)`. Entries may be −inf.
        total: `(*batch, 1)`, finite and at least 0.
        start: a guess `(*batch, 1)`, such as the last step's threshold. Any value is safe.

    >>> find_threshold(torch.tensor([3.0, 2.0, 0.0]), torch.tensor([2.0]))
    tensor([1.5000])
    """
    given = (values, total) if start is None else (values, total, start)
    return by_chunks(_search, *(tensor.detach() for tensor in given))


def _search(values: Tensor, total: Tensor, start: Tensor | None = None) -> Tensor:
    n = values.shape[-1]
    if start is None and n >= _LONG_ROW and on_host(values):
        # The threshold of some of the entries is a lower bound, and a close one for the largest.
        peaks = values[..., : n - n % _THINNING].unflatten(-1, (_THINNING, -1)).amax(-2)
        start = _search(peaks, total)
    top = values.amax(-1, keepdim=True)
    lowest = top - total
    start = lowest if start is None else start.fmin(top - total / n).fmax(lowest)

    def measure(threshold: Tensor) -> tuple[Tensor, Tensor]:
        above = (values - threshold).relu_()
        return above.sum(-1, keepdim=True) - total, above.sign_().sum(-1, keepdim=True)

    return newton(measure, start, lowest, n)


def newton(
    measure: Callable[[Tensor], tuple[Tensor, Tensor]], threshold: Tensor, lowest: Tensor, n: int
) -> Tensor:
    """Newton's method on the excess Σ max(v − τ, 0) − total, which is Michelot's algorithm.

    `measure` gives the excess and the count of entries above τ. The excess is convex, so the
    first step lands at or below the root. Each later one drops an entry and cuts count × excess
    at least 4-fold, from at most n² · total: either fact bounds the loop.
    """
    limit = min(n, math.ceil(math.log(n * n / torch.finfo(threshold.dtype).eps, 4))) + 1
    may_leave = on_host(threshold)
    settled, before = torch.zeros_like(threshold, dtype=torch.bool), torch.zeros_like(threshold)
    for step in range(limit):
        excess, count = measure(threshold)
        threshold = torch.addcdiv(threshold, excess, count.clamp(min=1))
        if step == 0:
            threshold = threshold.maximum(lowest)
        elif may_leave:
            # Only the first step, or rounding, can raise the count.
            settled |= count == before if step == 1 else ~(count < before)
            if settled.all():
                break
        before = count
    return threshold


def by_chunks(work: Callable[..., Tensor], x: Tensor, *numbers: Tensor) -> Tensor:
    """`work(x, *numbers)`, a few rows at a time on the host. Each number is `(*batch, 1)`."""
    n = x.shape[-1]
    if not on_host(x) or x.numel() <= max(_CHUNK, n):
        return work(x, *numbers)
    batch = torch.broadcast_shapes(*(tensor.shape[:-1] for tensor in (x, *numbers)))
    rows = (t.expand(*batch, -1).flatten(0, -2).split(max(_CHUNK // n, 1)) for t in (x, *numbers))
    return torch.cat([work(*chunk) for chunk in zip(*rows, strict=True)]).unflatten(0, batch)
