"""Sets whose projection is one line."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.tensors import Value, require
from torchvi._core.vectors import divide, norm
from torchvi.sets.base import Set


class Point(Set):
    """The set {value}."""

    def __init__(self, value: Value) -> None:
        super().__init__()
        self.hold("value", value, dims=1)

    def project(self, x: Tensor) -> Tensor:
        return torch.broadcast_tensors(self.read("value", x), x)[0]


class NonNegative(Set):
    """The orthant {x : x ≥ 0}."""

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(min=0)


class Box(Set):
    """The box {x : lower ≤ x ≤ upper}. Bounds may be infinite, and None means no bound.

    >>> Box(0, 1)(torch.tensor([-1.0, 0.5, 2.0]))
    tensor([0.0000, 0.5000, 1.0000])
    """

    lower: Tensor | float
    upper: Tensor | float

    def __init__(self, lower: Value | None, upper: Value | None) -> None:
        super().__init__()
        self.hold("lower", -torch.inf if lower is None else lower, dims=1)
        self.hold("upper", torch.inf if upper is None else upper, dims=1)
        sizes = self._vector_sizes()
        if len(set(sizes.values()) - {1}) > 1:
            raise ValueError(f"Box's lower and upper must have one size, but have {sizes}.")
        batch_shape(self)
        empty = (self.lower > self.upper) | (self.lower == torch.inf) | (self.upper == -torch.inf)
        require(
            ~empty if isinstance(empty, Tensor) else not empty,
            "Box is empty: lower must be at most upper, below +inf, with upper above -inf. "
            "Check that the bounds are not swapped.",
        )

    def _require_size(self, size: int, name: str, other: str) -> None:
        if self.size != 1:  # One bound a sample serves every entry.
            super()._require_size(size, name, other)

    def project(self, x: Tensor) -> Tensor:
        if isinstance(self.lower, float) and isinstance(self.upper, float):
            return x.clamp(self.lower, self.upper)
        # Unlike clamp, these share the gradient out at ties and keep a NaN in a bound.
        return x.maximum(self.read("lower", x)).minimum(self.read("upper", x))


class Ball(Set):
    """The Euclidean ball {x : ‖x − center‖ ≤ radius}.

    >>> Ball(1.0)(torch.tensor([3.0, 4.0]))
    tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: Value, center: Value | None = None) -> None:
        super().__init__()
        self.hold("radius", radius, dims=0)
        self.hold("center", 0.0 if center is None else center, dims=1)
        self._require_at_least("radius", 0)

    def project(self, x: Tensor) -> Tensor:
        radius, center = self.read("radius", x), self.read("center", x)
        length = norm(x - center)
        inside = length < radius
        shrink = divide(torch.where(inside, 0.0, radius), length)
        return torch.where(inside, x, center + shrink * (x - center))
