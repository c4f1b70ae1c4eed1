"""Penalties that shrink whole groups of entries, or singular values."""

import torch
from torch import Tensor

from torchvi._core.devices import decompose
from torchvi._core.tensors import Array, Value
from torchvi._core.vectors import divide
from torchvi.penalties.base import Penalty, times_step, weighted_sum
from torchvi.sets.groups import Groups
from torchvi.sets.spectral import finite_part, shrink_singular_values


class GroupL1(Penalty):
    """The group LASSO's norm: Σ_g weights_g ‖x_g‖, where x_g holds the entries of group g.

    Args:
        sizes: how many consecutive entries each group has. All samples share them.
        weights: one number, or `(*batch, groups)`.

    Examples:
        >>> GroupL1([2, 1], 2.5).prox(torch.tensor([3.0, 4.0, 1.0]))
        tensor([1.5000, 2.0000, 0.0000])
    """

    weights: Tensor | float

    def __init__(self, sizes: Array, weights: Value = 1.0) -> None:
        super().__init__()
        self.groups = Groups(sizes)
        self.hold("weights", weights, dims=1)
        self.groups.require_one_each("weights", self.weights)
        self._require_at_least("weights", 0)

    @property
    def size(self) -> int:
        return self.groups.size

    def value(self, x: Tensor) -> Tensor:
        return weighted_sum(self.read("weights", x), self.groups.norm(x))

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        norms, threshold = self.groups.norm(x), times_step(self.read("weights", x), step)
        shrink = divide(torch.relu(norms - threshold), norms, (threshold == 0).to(x.dtype))
        return x * self.groups.spread(shrink)


class NuclearNorm(Penalty):
    """The nuclear norm: weight · Σ σᵢ(X), where σᵢ are the singular values.

    It acts on `(*batch, rows, columns)`.

    Args:
        weight: at least 0. A number, or `(*batch,)`.

    Examples:
        >>> NuclearNorm(1.0).prox(torch.tensor([[3.0, 0.0], [0.0, 0.5]]))
        tensor([[2., 0.],
                [0., 0.]])
    """

    dims = 2

    def __init__(self, weight: Value = 1.0) -> None:
        super().__init__()
        self.hold("weight", weight, dims=0)
        self._require_at_least("weight", 0)

    def value(self, x: Tensor) -> Tensor:
        x, nan_or_zero = finite_part(x)
        values = decompose(torch.linalg.svdvals, x)
        return weighted_sum(self.read("weight", x), values) + nan_or_zero.squeeze(-1)

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        return shrink_singular_values(x, times_step(self.read("weight", x), step), is_radius=False)
