"""Penalties that are sums over the entries."""

import torch
from torch import Tensor

from torchvi._core.complex import by_modulus
from torchvi._core.tensors import Value
from torchvi._core.vectors import square
from torchvi.penalties.base import Penalty, times_step, weighted_sum
from torchvi.sets.derivatives import needs_derivative


def soft_threshold(x: Tensor, threshold: Tensor | float) -> Tensor:
    """Move each entry toward zero by `threshold`, and stop at zero."""
    if x.is_complex():
        return by_modulus(lambda modulus: torch.relu(modulus - threshold), x)
    return torch.copysign(torch.relu(x.abs() - threshold), x)


def _shrink(x: Tensor, threshold: Tensor) -> Tensor:
    """`soft_threshold`, whose derivative is also right at x = threshold = 0, and at infinite x."""
    if x.is_complex() or not needs_derivative(x, threshold):
        return soft_threshold(x, threshold)
    moved = torch.addcmul(x, threshold, x.detach().sign(), value=-1)
    return moved.masked_fill(x.detach().abs() < threshold, 0.0)


class L1(Penalty):
    """The ℓ1 norm: weight · ‖x‖₁.

    Args:
        weight: at least 0. A number, or `(*batch,)`.

    Examples:
        >>> L1(1.0).prox(torch.tensor([-3.0, 0.5]))
        tensor([-2., 0.])
    """

    separable = takes_complex = True

    def __init__(self, weight: Value = 1.0) -> None:
        super().__init__()
        self.hold("weight", weight, dims=0)
        self._require_at_least("weight", 0)

    def value(self, x: Tensor) -> Tensor:
        return weighted_sum(self.read("weight", x), x.abs().sum(-1, keepdim=True))

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        weight = self.read("weight", x)
        # The largest float stands for inf in fewer operations than `times_step` takes.
        return _shrink(x, step * weight.clamp(max=torch.finfo(weight.dtype).max))


class WeightedL1(Penalty):
    """The weighted ℓ1 norm: Σ weightsᵢ |xᵢ|.

    Args:
        weights: `(*batch, n)`, at least 0. A weight of 0 frees an entry, and inf holds it at 0.

    Examples:
        >>> WeightedL1([0.0, 1.0]).prox(torch.tensor([3.0, 3.0]))
        tensor([3., 2.])
    """

    separable = takes_complex = True

    def __init__(self, weights: Value) -> None:
        super().__init__()
        self.hold("weights", weights, dims=1)
        self._require_at_least("weights", 0)

    def value(self, x: Tensor) -> Tensor:
        return weighted_sum(self.read("weights", x), x.abs())

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        return _shrink(x, times_step(self.read("weights", x), step))


class ElasticNet(Penalty):
    """The elastic net: l1 · ‖x‖₁ + l2 · ‖x‖² / 2.

    Args:
        l1: at least 0. A number, or `(*batch,)`.
        l2: the same.

    Examples:
        >>> ElasticNet(1.0, 1.0).prox(torch.tensor([3.0, 0.5]))
        tensor([1., 0.])
    """

    separable = takes_complex = True

    def __init__(self, l1: Value, l2: Value) -> None:
        super().__init__()
        for name, weight in (("l1", l1), ("l2", l2)):
            self.hold(name, weight, dims=0)
            self._require_at_least(name, 0)

    def value(self, x: Tensor) -> Tensor:
        l1, l2 = self.read("l1", x), self.read("l2", x)
        return weighted_sum(l1, x.abs()) + weighted_sum(
            l2 / 2, square(x.abs() if x.is_complex() else x)
        )

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        l1, l2 = (times_step(self.read(name, x), step) for name in ("l1", "l2"))
        return _shrink(x, l1) / (1 + l2)
