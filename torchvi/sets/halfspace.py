"""Sets of one linear constraint."""

from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.tensors import Array, Value, require
from torchvi._core.vectors import divide, dot, square
from torchvi.sets.base import Set
from torchvi.sets.scaling import by_largest, divisor, scaled_square


def step_across(normal: Tensor, excess: Tensor) -> Tensor:
    """The shortest d with ⟨normal, d⟩ = excess, or 0 where the normal is zero."""
    unit = normal.detach().abs().amax(-1, keepdim=True)  # It keeps the squares in range.
    inverse = divide(1.0, unit)
    normal = normal * inverse
    return excess * inverse / square(normal).clamp(min=0.5) * normal


class OneConstraint(Set):
    """A set that is given by ⟨normal, x⟩ and an offset."""

    normal: Tensor
    offset: Tensor | float

    def __init__(self, normal: Array, offset: Value) -> None:
        super().__init__()
        self.hold("normal", normal, dims=1)
        self.hold("offset", offset, dims=0)
        if not isinstance(self.normal, Tensor) or self.normal.shape[-1:] in ((), (0,)):
            raise ValueError(
                f"{type(self).__name__}'s normal must be a vector (*batch, n), but got {normal}."
            )
        batch_shape(self)

    def _onto_plane(self, x: Tensor, only_from_above: bool) -> Tensor:
        normal, unit = by_largest(self.read("normal", x))
        offset, direction = self.read("offset", x) / divisor(unit), normal / scaled_square(normal)
        excess = dot(normal, x) - offset
        stays = (excess <= 0) & only_from_above
        x = x - excess.masked_fill(stays, 0.0) * direction
        # A second step removes the rounding error that the first has for a distant x.
        return x - (dot(normal, x) - offset).masked_fill(stays, 0.0) * direction

    def _refuse_zero_normal(self, unmet: Tensor | bool, needs: str) -> None:
        require(
            ~((self.normal == 0).all(-1) & unmet),
            f"{type(self).__name__} is empty: where normal is zero, offset must be {needs}.",
        )


class HalfSpace(OneConstraint):
    """The half-space {x : ⟨normal, x⟩ ≤ offset}.

    Args:
        normal: `(*batch, n)`. It may be zero where the offset is at least 0.
        offset: a number, or `(*batch,)`.

    Examples:
        >>> import torch
        >>> HalfSpace([1.0, 1.0], 1.0)(torch.tensor([2.0, 1.0]))
        tensor([1., 0.])
    """

    def __init__(self, normal: Array, offset: Value) -> None:
        super().__init__(normal, offset)
        self._refuse_zero_normal(self.offset < 0, "at least 0")

    def project(self, x: Tensor) -> Tensor:
        return self._onto_plane(x, only_from_above=True)


class Hyperplane(OneConstraint):
    """The hyperplane {x : ⟨normal, x⟩ = offset}.

    Args:
        normal: `(*batch, n)`. It may be zero where the offset is 0.
        offset: a number, or `(*batch,)`.

    Examples:
        >>> import torch
        >>> Hyperplane([1.0, 1.0], 1.0)(torch.zeros(2))
        tensor([0.5000, 0.5000])
    """

    def __init__(self, normal: Array, offset: Value) -> None:
        super().__init__(normal, offset)
        self._refuse_zero_normal((self.offset < 0) | (self.offset > 0), "0")

    def project(self, x: Tensor) -> Tensor:
        return self._onto_plane(x, only_from_above=False)
