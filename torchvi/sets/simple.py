"""Sets whose projection is one line."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.tensors import Value, require, require_count
from torchvi.sets.base import Set
from torchvi.sets.scaling import rescaled


class Point(Set):
    """The set {value}.

    Args:
        value: a number, or `(*batch, n)`. It may be complex.

    Examples:
        >>> Point([1.0, 2.0])(torch.zeros(2))
        tensor([1., 2.])
    """

    takes_complex = True

    def __init__(self, value: Value) -> None:
        super().__init__()
        self.hold("value", value, dims=1, allow_complex=True)

    def project(self, x: Tensor) -> Tensor:
        return torch.broadcast_tensors(self.read("value", x).to(x.dtype), x)[0]


class NonNegative(Set):
    """The orthant {x : x ≥ 0}.

    Examples:
        >>> NonNegative()(torch.tensor([-1.0, 2.0]))
        tensor([0., 2.])
    """

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(min=0)


class Box(Set):
    """The box {x : lower ≤ x ≤ upper}. Bounds may be infinite.

    Args:
        lower: a number, `(*batch, n)`, or None for no bound.
        upper: the same.

    Examples:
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

    def pinned(self, x: Tensor, gradient: Tensor, slack: Tensor) -> Tensor:
        return (
            torch.where(gradient > 0, x - self.read("lower", x), self.read("upper", x) - x) <= slack
        )


class Ball(Set):
    """The Euclidean ball {x : ‖x − center‖ ≤ radius}.

    Args:
        radius: at least 0. A number, or `(*batch,)`.
        center: a number, or `(*batch, n)`. By default, the origin. It may be complex.

    Examples:
        >>> Ball(1.0)(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    takes_complex = True

    def __init__(self, radius: Value, center: Value | None = None) -> None:
        super().__init__()
        self.hold("radius", radius, dims=0)
        self.hold("center", 0.0 if center is None else center, dims=1, allow_complex=True)
        self._require_at_least("radius", 0)

    def project(self, x: Tensor) -> Tensor:
        radius, center = self.read("radius", x), self.read("center", x)
        offset, size, distance = rescaled(x - center)
        inside = distance < radius
        return torch.where(inside, x, center + radius.where(~inside, 0.0) / size * offset)


class SecondOrderCone(Set):
    """The cone {(t, z) : ‖z‖ ≤ t}, where t is the first entry and z the rest.

    Examples:
        >>> SecondOrderCone()(torch.tensor([1.0, 3.0, 4.0]))
        tensor([3.0000, 1.8000, 2.4000])
    """

    def project(self, x: Tensor) -> Tensor:
        t, (z, size, length) = x[..., :1], rescaled(x[..., 1:])
        height = torch.relu(t + length) / 2
        return torch.where(length <= t, x, torch.cat([height, height / size * z], -1))


class KSparse(Set):
    """The vectors with at most k nonzero entries. This set is not convex.

    Among entries of equal magnitude, the first are kept.

    Args:
        k: how many entries may be nonzero.

    Examples:
        >>> KSparse(2)(torch.tensor([1.0, -3.0, 0.5, 1.0]))
        tensor([ 1., -3.,  0.,  0.])
    """

    convex = False

    def __init__(self, k: int) -> None:
        super().__init__()
        require_count(k, "k")
        self.k = int(k)

    def project(self, x: Tensor) -> Tensor:
        if self.k >= x.shape[-1]:
            return x
        sizes = x.detach().abs().nan_to_num(torch.inf, torch.inf)
        least = sizes.topk(self.k, sorted=False).values.amin(-1, keepdim=True)
        above, tied = sizes > least, sizes == least
        room = self.k - above.sum(-1, keepdim=True)
        return torch.where(above | (tied & (tied.cumsum(-1) <= room)), x, 0.0)

    def extra_repr(self) -> str:
        return f"k={self.k}"
