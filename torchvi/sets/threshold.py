"""The threshold τ with Σ max(v − τ, 0) = total, on which every simplex-like projection rests."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchvi._core.tensors import on_host


def find_threshold(values: Tensor, total: Tensor) -> Tensor:
    """The τ with Σ max(values − τ, 0) = total, `(*batch, 1)`. Pass tensors without gradient.

    Sorting takes the fewest tensor operations. A compiler for the CPU fuses Newton's steps into
    loops that are much faster than its sort.

    Args:
        values: `(*batch, n)`. Entries may be −inf.
        total: `(*batch, 1)`, finite and at least 0.

    >>> find_threshold(torch.tensor([3.0, 2.0, 0.0]), torch.tensor([2.0]))
    tensor([1.5000])
    """
    fused = torch.compiler.is_compiling() and values.is_cpu
    return by_newton(values, total) if fused else by_sorting(values, total)


def by_sorting(values: Tensor, total: Tensor) -> Tensor:
    """τ as the greatest of (the sum of the k largest values − total) / k."""
    counts = torch.arange(1, values.shape[-1] + 1, dtype=values.dtype, device=values.device)
    sums = values.sort(descending=True).values.cumsum(-1)
    return ((sums - total) / counts).amax(-1, keepdim=True)


def by_newton(values: Tensor, total: Tensor) -> Tensor:
    """τ by Michelot's algorithm."""

    def measure(threshold: Tensor) -> tuple[Tensor, Tensor]:
        above = (values - threshold).relu()
        return above.sum(-1, keepdim=True) - total, above.sign().sum(-1, keepdim=True)

    return michelot(measure, values.amax(-1, keepdim=True) - total, values.shape[-1])


def michelot(measure: Callable[[Tensor], tuple[Tensor, Tensor]], lowest: Tensor, n: int) -> Tensor:
    """Newton's method on the excess Σ max(v − τ, 0) − total, from τ = `lowest` = max v − total.

    `measure` gives the excess and the count of entries above τ. The excess is convex, so the steps
    rise to the root. Each drops an entry and cuts count × excess at least 4-fold, from at most
    n² · total: either fact bounds the loop.
    """
    limit = min(n, math.ceil(math.log(n * n / torch.finfo(lowest.dtype).eps, 4))) + 1
    may_leave = on_host(lowest)
    threshold, fewest = lowest, torch.full_like(lowest, n + 1)
    for _ in range(limit):
        excess, count = measure(threshold)
        threshold = torch.addcdiv(threshold, excess, count.clamp(min=1))
        if may_leave:
            if not (count < fewest).any():
                break
            fewest = fewest.minimum(count)  # Rounding can raise a count.
    return threshold
