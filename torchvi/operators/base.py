"""What every linear operator can do."""

from collections.abc import Callable
from types import ModuleType
from typing import Literal

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.part import Part
from torchvi._core.tensors import Array, Value, as_point, full_precision, has_own_dtype, widened
from torchvi._core.vectors import probe_vector
from torchvi.operators._norms import estimated_norm, exact_norm

# The norm is exact where the matrix is small, and forming it costs no more than an estimate.
_EXACT_SIDE = 80
_EXACT_ENTRIES = 2**20
_PROBES = 8


class LinearOperator(Part):
    """A linear map from ℝⁿ to ℝᵐ, or a batch of them. Calling it applies it.

    Operators combine as matrices do, without forming one: `A @ B`, `A + B`, `c * A` and `A.T`.

    A new operator passes its shape (m, n) to `__init__`, keeps its arguments with `hold`, and
    implements `matvec` and `rmatvec`.
    """

    __array_ufunc__ = None  # Makes NumPy leave `array * A` to this class.

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = shape

    def matvec(self, x: Tensor) -> Tensor:
        """Ax, for a float32 or float64 tensor whose shape is known to fit."""
        raise NotImplementedError(f"{type(self).__name__} must implement matvec(x).")

    def rmatvec(self, y: Tensor) -> Tensor:
        """Aᵀy, for a float32 or float64 tensor whose shape is known to fit."""
        raise NotImplementedError(f"{type(self).__name__} must implement rmatvec(y).")

    def forward(self, x: Array) -> Tensor:
        """Ax for each sample: `(*batch, n)` to `(*batch, m)`."""
        return self._on_vector(x, "x", self.shape[1], self.matvec)

    def adjoint(self, y: Array) -> Tensor:
        """Aᵀy for each sample: `(*batch, m)` to `(*batch, n)`."""
        return self._on_vector(y, "y", self.shape[0], self.rmatvec)

    def norm(self, like: Tensor | None = None) -> Tensor:
        """The largest singular value, `(*batch,)`, in the dtype and on the device of `like`.

        It is exact where that is cheap, and otherwise a known bound or an estimate from above.
        It is reused until the operator changes.
        """
        like = self._like(like)
        if 0 in self.shape:
            return like.new_zeros(batch_shape(self))
        with full_precision(like.device):
            return self.derived(("norm", like.dtype, like.device), lambda: self._norm(like))

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        """The matrix, `(*batch, m, n)`, in the dtype and on the device of `like`."""
        return self._images(self.matvec, self.shape[1], self._like(like)).mT

    @property
    def T(self) -> "LinearOperator":
        """The transpose, which shares this operator's tensors."""
        return _algebra().Transpose(self)

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        return _algebra().Composition(self, other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _algebra().Sum(self, other)

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __mul__(self, factor: Value) -> "LinearOperator":
        return _algebra().Multiple(factor, self)

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1.0

    def _norm(self, like: Tensor) -> Tensor:
        m, n = self.shape
        if min(m, n) > _EXACT_SIDE or m * n > _EXACT_ENTRIES:
            return estimated_norm(self.matvec, self.rmatvec, n, like)
        return exact_norm(self._images(self.rmatvec if m < n else self.matvec, min(m, n), like))

    def _lengths(self, of: Literal["rows", "columns"], like: Tensor) -> Tensor:
        """The length of each row, `(*batch, m)`, or column, to within a small factor."""
        (m, n), batch = self.shape, [1] * len(batch_shape(self))
        action, size = (self.matvec, n) if of == "rows" else (self.rmatvec, m)

        def estimate() -> Tensor:
            probes = probe_vector(_PROBES * size, like).view(_PROBES, *batch, size)
            return torch.linalg.vector_norm(action(probes * size**0.5), dim=0)

        return self.derived((of, like.dtype, like.device), estimate)

    def _images(self, action: Callable[[Tensor], Tensor], size: int, like: Tensor) -> Tensor:
        """The images of the `size` unit vectors, as the rows of a matrix for each sample."""
        basis = torch.eye(size, dtype=like.dtype, device=like.device)
        return action(basis.view(size, *(1,) * len(batch_shape(self)), size)).movedim(0, -2)

    def _like(self, like: Tensor | None) -> Tensor:
        like = dtype_like(self) if like is None else like
        if like is None:
            return widened(torch.empty(0))
        return widened(torch.empty(0, dtype=like.dtype, device=like.device))

    def _on_vector(
        self, value: Array, name: str, size: int, action: Callable[[Tensor], Tensor]
    ) -> Tensor:
        vector = as_point(value, name, None if has_own_dtype(value) else dtype_like(self))
        if vector.shape[-1] != size:
            raise ValueError(
                f"{name} has shape {tuple(vector.shape)}, but an operator of shape {self.shape} "
                f"needs its last dimension to be {size}. Samples are rows: (*batch, {size})."
            )
        batch_shape(self, (name, vector.shape[:-1]))
        with full_precision(vector.device):
            return action(widened(vector)).to(vector.dtype)

    def extra_repr(self) -> str:
        return f"shape={self.shape}"


def _algebra() -> ModuleType:
    from torchvi.operators import algebra  # Its classes derive from the one above.

    return algebra
