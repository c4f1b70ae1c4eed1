"""What every linear operator can do."""

from collections.abc import Callable
from types import ModuleType
from typing import Literal

import torch
from torch import Tensor, nn

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.complex import by_parts, complexified
from torchvi._core.part import Part
from torchvi._core.tensors import Array, Value, as_point, full_precision, has_own_dtype, widened
from torchvi._core.vectors import probe_vector
from torchvi.operators._norms import estimated_norm, exact_norm

# The norm is exact where the matrix is small, and forming it costs no more than an estimate.
_EXACT_SIDE = 80
_EXACT_ENTRIES = 2**20
_PROBES = 8


class LinearOperator(Part):
    """A linear map from ℝⁿ to ℝᵐ or from ℂⁿ to ℂᵐ, or a batch of them. Calling it applies it.

    Operators combine as matrices do, without forming one: `A @ B`, `A + B`, `c * A` and `A.T`.

    A new operator passes its shape (m, n) to `__init__`, keeps its arguments with `hold`, and
    implements `matvec` and `rmatvec`. If it is real, it then takes complex vectors too.

    Args:
        shape: (m, n).

    Examples:
        >>> class Reverse(LinearOperator):
        ...     def matvec(self, x):
        ...         return x.flip(-1)
        ...     rmatvec = matvec
        >>> (2 * Reverse((3, 3)))([1, 2, 3])
        tensor([6., 4., 2.])
    """

    is_complex: bool = False
    """Whether the matrix is complex. `matvec` and `rmatvec` then get complex tensors only, and the
    adjoint is the conjugate transpose."""

    grid: tuple[int, ...] | None = None
    """The shape of the signal or image that the input stands for, if the operator knows it."""

    _unitary = False  # Whether the adjoint is known to be the inverse.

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
        """Apply the operator to each sample.

        Args:
            x: `(*batch, n)`.

        Returns:
            Ax, `(*batch, m)`.
        """
        return self._on_vector(x, "x", self.shape[1], self._times)

    def adjoint(self, y: Array) -> Tensor:
        """Apply the adjoint to each sample.

        Args:
            y: `(*batch, m)`.

        Returns:
            Aᵀy, `(*batch, n)`.
        """
        return self._on_vector(y, "y", self.shape[0], self._adjoint_times)

    def norm(self, like: Tensor | None = None) -> Tensor:
        """The largest singular value.

        It is exact where that is cheap, and otherwise a known bound or an estimate from above.
        It is reused until the operator changes. It is computed anew where gradients must pass
        through it, and on an accelerator for functions and for trained tensors.

        Args:
            like: a tensor with the dtype and device to use. By default, the operator's own.

        Returns:
            ‖A‖ for each sample, `(*batch,)`.
        """
        like = self._like(like)
        if 0 in self.shape:
            return like.new_zeros(batch_shape(self))
        with full_precision(like.device):
            return self.derived(("norm", like.dtype, like.device), lambda: self._norm(like))

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        """Write the operator out.

        Args:
            like: a tensor with the dtype and device to use. By default, the operator's own.

        Returns:
            The matrix, `(*batch, m, n)`.
        """
        return self._images(self.matvec, self.shape[1], self._like(like)).mT

    @property
    def T(self) -> "LinearOperator":
        """The adjoint, which shares this operator's tensors. If complex, it conjugates too."""
        return _algebra().Transpose(self)

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        return _algebra().Composition(self, other)

    def __rmatmul__(self, other: object) -> "LinearOperator":
        raise TypeError(
            f"In B @ A, B must be an operator, but is a {type(other).__name__}. Wrap a matrix as "
            "operators.Dense(B) or Sparse(B). For the rows of y times A, call A.adjoint(y)."
        )

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _algebra().Sum(self, other)

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __mul__(self, factor: Value) -> "LinearOperator":
        return _algebra().Multiple(factor, self)

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1.0

    def _times(self, x: Tensor) -> Tensor:
        """`matvec`, for a complex x too."""
        return self._in_field(self.matvec, x)

    def _adjoint_times(self, y: Tensor) -> Tensor:
        """`rmatvec`, for a complex y too."""
        return self._in_field(self.rmatvec, y)

    def _in_field(self, action: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        if self.is_complex or not x.is_complex():
            return action(x)
        return by_parts(action, x, len(batch_shape(self)))

    def _require_complex_linear(self) -> None:
        """Raise if this operator, or one inside it, has no meaning on complex vectors."""
        for part in self.children():
            for child in part if isinstance(part, nn.ModuleList) else [part]:
                if isinstance(child, LinearOperator):
                    child._require_complex_linear()

    def _require_measurements(self, y: Tensor) -> None:
        """Raise if y, which has the right size, is plainly not what this operator gives."""

    def _reduced(self, y: Tensor) -> tuple["LinearOperator", Tensor]:
        """B and z, perhaps cheaper than A and y, with ‖Bx − z‖² = ‖Ax − y‖² − a constant."""
        return self, y

    def _norm(self, like: Tensor) -> Tensor:
        if self.is_complex:
            return _algebra().RealForm(self)._estimated_norm(like)
        return self._estimated_norm(like)

    def _estimated_norm(self, like: Tensor) -> Tensor:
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
        basis = complexified(basis) if self.is_complex else basis
        return action(basis.view(size, *(1,) * len(batch_shape(self)), size)).movedim(0, -2)

    def _like(self, like: Tensor | None) -> Tensor:
        like = dtype_like(self) if like is None else like
        if like is None:
            return widened(torch.empty(0))
        return widened(torch.empty(0, dtype=like.real.dtype, device=like.device))

    def _on_vector(
        self, value: Array, name: str, size: int, action: Callable[[Tensor], Tensor]
    ) -> Tensor:
        like = None if has_own_dtype(value) else dtype_like(self)
        vector = as_point(value, name, like, allow_complex=True)
        if self.is_complex or vector.is_complex():
            self._require_complex_linear()
            vector = complexified(vector)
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
