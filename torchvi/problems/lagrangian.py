"""A VI under constraints cᵢ(x) ≤ 0, as one in x and their multipliers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchvi._core.vectors import join, norm, positive_or
from torchvi.operators.maps import Map
from torchvi.problems.base import Iterate
from torchvi.problems.vi import VI
from torchvi.sets.base import Set
from torchvi.sets.combined import Product
from torchvi.sets.level import LevelSet
from torchvi.sets.simple import NonNegative


class Lagrangian(VI):
    """The VI of (f + Σ μᵢ∇cᵢ, −c) on domain × {μ ≥ 0}. It is continuous if each cᵢ is smooth.

    Args:
        x: a point of the domain, at which each μᵢ is given units that make it about as large as x.
    """

    def __init__(self, f: Map, domain: Set, levels: Sequence[LevelSet], x: Tensor) -> None:
        with torch.no_grad():
            size = norm(f(x)) / norm(x)
            units = join([positive_or(size / norm(it.subgradient_at(x)), 1.0) for it in levels])
        both = Product([domain, NonNegative()], [x.shape[-1], len(levels)])
        super().__init__(_Field(f, levels, units), both)

    def unbounded(self, point: Iterate, earlier: Iterate) -> Tensor:
        """A multiplier that keeps growing is no ray of the original problem."""
        return torch.zeros_like(point.x[..., :1], dtype=torch.bool)


class _Field(Map):
    def __init__(self, f: Map, levels: Sequence[LevelSet], units: Tensor) -> None:
        super().__init__()
        self.f, self.levels = f, nn.ModuleList(levels)
        self.hold("units", units, dims=1)

    def forward(self, u: Tensor) -> Tensor:
        units, count = self.read("units", u), len(self.levels)
        x, multipliers = u[..., :-count], units * u[..., -count:]
        gradient, values = self.f(x), []
        for level, multiplier in zip(self.levels, multipliers.split(1, -1), strict=True):
            assert isinstance(level, LevelSet)
            gradient = gradient + multiplier * level.subgradient_at(x)
            values.append(level.c(x))
        return join([gradient, -units * join(values)])
