"""Penalties that are sums over the entries."""

import torch
from torch import Tensor

from torchvi._core.complex import by_modulus
from torchvi._core.tensors import Value
from torchvi._core.vectors import dot
from torchvi.penalties.base import Penalty


def soft_threshold(x: Tensor, threshold: Tensor | float) -> Tensor:
    """Move each entry toward zero by `threshold`, and stop at zero."""
    if x.is_complex():
        return by_modulus(lambda modulus: torch.relu(modulus - threshold), x)
    return torch.copysign(torch.relu(x.abs() - threshold), x)


class L1(Penalty):
    """weight · ‖x‖₁, with one weight a sample.

    >>> L1(1.0).prox(torch.tensor([-3.0, 0.5]))
    tensor([-2., 0.])
    """

    separable = takes_complex = True

    def __init__(self, weight: Value = 1.0) -> None:
        super().__init__()
        self.hold("weight", weight, dims=0)
        self._require_at_least("weight", 0)

    def value(self, x: Tensor) -> Tensor:
        return self.read("weight", x) * x.abs().sum(-1, keepdim=True)

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        return soft_threshold(x, step * self.read("weight", x))


class WeightedL1(Penalty):
    """Σ weightsᵢ |xᵢ|, with weights `(*batch, n)`. A weight of 0 leaves its entry free.

    >>> WeightedL1([0.0, 1.0]).prox(torch.tensor([3.0, 3.0]))
    tensor([3., 2.])
    """

    separable = takes_complex = True

    def __init__(self, weights: Value) -> None:
        super().__init__()
        self.hold("weights", weights, dims=1)
        self._require_at_least("weights", 0)

    def value(self, x: Tensor) -> Tensor:
        return dot(self.read("weights", x), x.abs())

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        threshold = step * self.read("weights", x)
        # A free entry keeps its slope of 1 at zero too.
        return torch.where((threshold == 0) & (x == 0), x, soft_threshold(x, threshold))


class ElasticNet(Penalty):
    """l1 · ‖x‖₁ + l2 · ‖x‖² / 2, with one pair of weights a sample.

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
        return dot(self.read("l1", x) + self.read("l2", x) / 2 * x.abs(), x.abs())

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        return soft_threshold(x, step * self.read("l1", x)) / (1 + step * self.read("l2", x))
