"""Penalties that are sums over the entries."""

import torch
from torch import Tensor

from torchvi._core.tensors import Value
from torchvi.penalties.base import Penalty


def soft_threshold(x: Tensor, threshold: Tensor | float) -> Tensor:
    """Move each entry toward zero by `threshold`, and stop at zero."""
    return torch.copysign(torch.relu(x.abs() - threshold), x)


class L1(Penalty):
    """weight · ‖x‖₁, with one weight a sample.

    >>> L1(1.0).prox(torch.tensor([-3.0, 0.5]))
    tensor([-2., 0.])
    """

    separable = True

    def __init__(self, weight: Value = 1.0) -> None:
        super().__init__()
        self.hold("weight", weight, dims=0)
        self._require_at_least("weight", 0)

    def value(self, x: Tensor) -> Tensor:
        return self.read("weight", x) * x.abs().sum(-1, keepdim=True)

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        return soft_threshold(x, step * self.read("weight", x))
