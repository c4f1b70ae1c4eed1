"""What every penalty can do."""

from typing import ClassVar

import torch
from torch import Tensor

from torchvi._core.pointwise import Pointwise
from torchvi._core.tensors import Array
from torchvi._core.vectors import divide, norm, positive_or
from torchvi.sets.base import Reals, Set
from torchvi.sets.simple import Box, NonNegative


class Penalty(Pointwise):
    """A convex function g with a cheap proximal map. Calling it gives g(x), `(*batch,)`.

    A weight may be infinite, which holds its entries at zero.

    A new penalty keeps its arguments with `hold`, and implements `value` and `prox`.

    Examples:
        >>> class HalfSquare(Penalty):
        ...     def value(self, x):
        ...         return x.square().sum(-1, keepdim=True) / 2
        ...
        ...     def prox(self, x, step=1.0):
        ...         return x / (1 + step)
        >>> HalfSquare()(torch.tensor([3.0, 4.0]))
        tensor(12.5000)
    """

    separable: ClassVar[bool] = False
    """Whether g is a sum over entries. Only then can it share a variable with a box."""

    def value(self, x: Tensor) -> Tensor:
        """g(x), which a new penalty implements. To use a penalty, call it: that checks x first.

        Args:
            x: float32 or float64 points, whose shape is known to fit.

        Returns:
            The values, `(*batch, 1)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement value(x).")

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """The proximal map: the z that minimises g(z) + ‖z − x‖² / (2 step).

        Args:
            x: the points, `(*batch, n)`, or `(*batch, rows, columns)` for a penalty on matrices.
            step: a positive number, or `(*batch, 1)`.

        Returns:
            z. The batch dimensions of x, the step and the weights broadcast.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement prox(x, step).")

    def forward(self, x: Array) -> Tensor:
        """The value g(x) of each sample.

        Args:
            x: the points, `(*batch, n)`, or `(*batch, rows, columns)` for a penalty on matrices.

        Returns:
            The values, `(*batch,)`.
        """
        return self._on_point(x, self.value).squeeze(-1)

    def _shares_with(self, domain: Set) -> bool:
        """Whether `_prox_on` is right for this set."""
        boxed = self.separable and isinstance(domain, Box | NonNegative)
        return boxed or isinstance(domain, Reals)

    def _prox_on(self, domain: Set, x: Tensor, step: Tensor | float) -> Tensor:
        """The proximal map of this penalty within a set that it shares a variable with."""
        return domain.project(self.prox(x, step))

    def _slope(self, x: Tensor) -> Tensor:
        """The usual length of a subgradient at points as large as x, `(*batch, 1)`."""
        # An infinite weight is a constraint, and says nothing of that length.
        return divide(positive_or(self.value(x), 0.0), norm(x))


def times_step(weight: Tensor, step: Tensor | float) -> Tensor:
    """step · weight. An infinite weight stays infinite for any step, and has no derivative."""
    infinite = weight == torch.inf
    return (step * weight.masked_fill(infinite, 0.0)).masked_fill(infinite, torch.inf)


def weighted_sum(weights: Tensor, sizes: Tensor) -> Tensor:
    """Σ weights · sizes, `(*batch, 1)`, where an infinite weight on a size of 0 adds nothing."""
    infinite = weights == torch.inf
    terms = weights.masked_fill(infinite, 0.0) * sizes
    return terms.masked_fill(infinite & (sizes > 0), torch.inf).sum(-1, keepdim=True)
