"""What sets and penalties share: acting on a point that the user hands in."""

from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.complex import complexified
from torchvi._core.part import Part
from torchvi._core.tensors import Array, as_point, cast_like, full_precision, has_own_dtype, widened


class Pointwise(Part):
    """A part that acts on vectors, or on matrices if `dims` is 2."""

    dims: ClassVar[int] = 1
    """How many trailing dimensions make one point."""

    takes_complex: ClassVar[bool] = False
    """Whether points may be complex."""

    @property
    def is_complex(self) -> bool:
        """Whether this holds complex data, so that it acts on complex points only."""
        values = (getattr(self, name) for name in self._dims)
        return self.takes_complex and any(isinstance(v, Tensor) and v.is_complex() for v in values)

    @property
    def size(self) -> int | None:
        """The length of the vectors that this acts on, or None if any will do."""
        sizes = self._vector_sizes()
        return max(sizes.values()) if sizes else None

    def _vector_sizes(self) -> dict[str, int]:
        vectors = ((name, getattr(self, name)) for name, dims in self._dims.items() if dims == 1)
        return {k: v.shape[-1] for k, v in vectors if isinstance(v, Tensor) and v.ndim > 0}

    def _require_size(self, size: int, name: str, other: str) -> None:
        """Raise unless this part, known to the user as `name`, acts on vectors of `size`."""
        if self.size is not None and self.size != size:  # A compiler may make both symbolic.
            raise ValueError(
                f"{name} acts on vectors of size {self.size}, but {other} has size {size}. "
                "The vector is the last dimension, and the batch comes before it."
            )

    def _on_point(self, x: Array, action: Callable[[Tensor], Tensor]) -> Tensor:
        """Check `x`, then run `action` on it in at least float32."""
        like = None if has_own_dtype(x) else dtype_like(self)
        point = as_point(x, "x", like, self.dims, self.takes_complex)
        if self.is_complex:
            point = complexified(point)
        self._require_size(point.shape[-1], type(self).__name__, "x")
        sample = point.shape[point.ndim - self.dims :]
        batch = batch_shape(self, ("x", point.shape[: -self.dims]))
        with full_precision(point.device):
            result = action(widened(point).expand(*batch, *sample))
        return cast_like(result, point) if has_own_dtype(result) else result
