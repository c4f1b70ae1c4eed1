"""What every set can do."""

from typing import ClassVar

import torch
from torch import Tensor

from torchvi._core.pointwise import Pointwise
from torchvi._core.tensors import Array, require_instance
from torchvi.sets.scaling import rescaled


class Set(Pointwise):
    """A closed set. Calling it projects: P(x) = argmin ‖z − x‖ over z in the set.

    A new set keeps its arguments with `hold`, and implements `project`.

    Examples:
        >>> class Cube(Set):
        ...     def __init__(self, radius):
        ...         super().__init__()
        ...         self.hold("radius", radius, dims=0)
        ...
        ...     def project(self, x):
        ...         radius = self.read("radius", x)
        ...         return x.clamp(-radius, radius)
        >>> Cube(1.0)(torch.tensor([3.0, -0.5]))
        tensor([ 1.0000, -0.5000])
    """

    convex: ClassVar[bool] = True
    """False where solvers lose their guarantees."""

    def project(self, x: Tensor) -> Tensor:
        """The projection, which a new set implements. To use a set, call it: that checks x first.

        Args:
            x: float32 or float64 points, whose shape is known to fit.

        Returns:
            The nearest points. The batch dimensions of x and of the set's data broadcast.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement project(x).")

    def forward(self, x: Array) -> Tensor:
        """Project each sample onto the set.

        Args:
            x: the points, `(*batch, n)`, or `(*batch, rows, columns)` for a set of matrices.

        Returns:
            The nearest points. The batch dimensions of x and of the set's data broadcast.
        """
        return self._on_point(x, self.project)

    def distance(self, x: Array) -> Tensor:
        """The Euclidean distance ‖x − P(x)‖ from each sample to the set.

        Args:
            x: the points, `(*batch, n)`, or `(*batch, rows, columns)` for a set of matrices.

        Returns:
            The distances, `(*batch,)`.
        """
        return self._on_point(x, lambda point: self._length(point - self.project(point)))

    def contains(self, x: Array, *, rtol: float | None = None, atol: float = 0.0) -> Tensor:
        """Whether each sample is within `atol + rtol · ‖x‖` of the set.

        Args:
            x: the points, `(*batch, n)`, or `(*batch, rows, columns)` for a set of matrices.
            rtol: the relative tolerance. By default, the square root of the dtype's epsilon.
            atol: the absolute tolerance.

        Returns:
            Booleans, `(*batch,)`.
        """

        def test(point: Tensor) -> Tensor:
            slack = torch.finfo(point.dtype).eps ** 0.5 if rtol is None else rtol
            size = self._length(point)
            near = self._length(point - self.project(point)) <= atol + slack * size
            return near & size.isfinite()

        with torch.no_grad():
            return self._on_point(x, test)

    def cut(self, at: Tensor, x: Tensor) -> Tensor:
        """Project `x` onto a larger set that approximates this one near the point `at`.

        Relaxed methods call this. A set that is cheap to project onto is its own approximation.
        """
        return self.project(x)

    def pinned(self, x: Tensor, gradient: Tensor, slack: Tensor) -> Tensor:
        """Which entries of `x` are within `slack` of a bound that −`gradient` points at.

        The stopping test leaves those entries of the gradient out of its scale. A wrong answer only
        makes the test stricter, so the default assumes the commonest bound, x ≥ 0.
        """
        return (x.abs() <= slack) & (gradient > 0)

    def _length(self, x: Tensor) -> Tensor:
        x = x.flatten(-self.dims)
        infinite = x.isinf().any(-1) & ~x.isnan().any(-1)
        return rescaled(x)[2].squeeze(-1).masked_fill(infinite, torch.inf)


def as_set(
    value: Set | None,
    name: str,
    size: int | None = None,
    other: str = "",
    allow_complex: bool = False,
) -> Set:
    """Check that an argument is a set of vectors of `size`. None stands for all of them."""
    if value is None:
        return Reals()
    if not isinstance(value, Set):
        require_instance(value, name)
        raise TypeError(
            f"{name} must be a set from torchvi.sets, but got {type(value).__name__}. "
            "For one point, pass sets.Point(value)."
        )
    if value.dims != 1:
        raise TypeError(
            f"{name} is a set of matrices, but must hold vectors here. "
            "Wrap it as sets.Flattened(matrix_set, (rows, columns))."
        )
    if value.is_complex and not allow_complex:
        raise TypeError(
            f"{name} holds complex numbers, but must be real here. Write each complex vector as "
            "torch.view_as_real(z).flatten(-2), or pose a SplitFeasibility or a StructuredVI."
        )
    if size is not None:
        value._require_size(size, name, other)
    return value


class Reals(Set):
    """All of ℝⁿ: no constraint.

    Examples:
        >>> Reals()(torch.tensor([-1.0, 2.0]))
        tensor([-1.,  2.])
    """

    takes_complex = True

    def project(self, x: Tensor) -> Tensor:
        return x
