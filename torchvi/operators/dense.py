"""A matrix as an operator."""

from typing import Literal

from torch import Tensor

from torchvi._core.tensors import Array, as_tensor
from torchvi._core.vectors import times
from torchvi.operators._norms import exact_norm
from torchvi.operators.base import LinearOperator

# Up to this many rows or columns, the eigenvalues of the smaller Gram matrix are cheap.
_EXACT_NORM = 1024


class Dense(LinearOperator):
    """x ↦ Mx for a real or complex matrix M.

    Args:
        matrix: `(m, n)`, or one for each sample, `(*batch, m, n)`.
        name: what error messages call the matrix.

    Examples:
        >>> Dense([[1, 2], [3, 4]])([1, -1])
        tensor([-1., -1.])
    """

    _unnamed = ("matrix",)
    matrix: Tensor

    def __init__(self, matrix: Array, *, name: str = "matrix") -> None:
        tensor = as_tensor(matrix, name, allow_complex=True)
        shape = tensor.shape
        if len(shape) < 2:
            raise ValueError(
                f"{name} must be a matrix (m, n) or a batch of them, but has shape {tuple(shape)}. "
                f"Write one row as {name}[None, :]."
            )
        super().__init__((shape[-2], shape[-1]))
        self.hold("matrix", matrix, dims=2, allow_complex=True)
        self.is_complex = tensor.is_complex()

    def matvec(self, x: Tensor) -> Tensor:
        return times(self.read("matrix", x), x)

    def rmatvec(self, y: Tensor) -> Tensor:
        matrix = self.read("matrix", y)
        return times(matrix.mH if self.is_complex else matrix.mT, y)

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        return self.read("matrix", self._like(like))

    def _lengths(self, of: Literal["rows", "columns"], like: Tensor) -> Tensor:
        return self.read("matrix", like).square().sum(-1 if of == "rows" else -2).sqrt()

    def _norm(self, like: Tensor) -> Tensor:
        if min(self.shape) > _EXACT_NORM:
            return super()._norm(like)
        return exact_norm(self.read("matrix", like))
