"""What every linear operator can do."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, specimen
from torchvi._core.part import Part
from torchvi._core.tensors import Array, as_point, full_precision, has_own_dtype, widened
from torchvi._core.vectors import divide, norm, scattered

_POWER_STEPS = 50
_NORM_MARGIN = 1.05


class LinearOperator(Part):
    """A linear map from ℝⁿ to ℝᵐ, or a batch of them. Calling it applies it.

    A new operator passes its shape (m, n) to `__init__`, keeps its arguments with `hold`, and
    implements `matvec` and `rmatvec`.
    """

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

        It is exact where that is cheap, and otherwise an estimate from above. It is reused until
        the operator changes.
        """
        like = self._like(like)
        if 0 in self.shape:
            return like.new_zeros(batch_shape(self))
        with full_precision(like.device):
            return self.derived(("norm", like.dtype, like.device), lambda: self._norm(like))

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        """The matrix, `(*batch, m, n)`, in the dtype and on the device of `like`."""
        like, n = self._like(like), self.shape[1]
        basis = torch.eye(n, dtype=like.dtype, device=like.device)
        return self.matvec(basis.view(n, *(1,) * len(batch_shape(self)), n)).movedim(0, -1)

    def _norm(self, like: Tensor) -> Tensor:
        with torch.no_grad():
            v = scattered(self.shape[1], like)
            for _ in range(_POWER_STEPS):
                v = self.rmatvec(self.matvec(v))
                v = divide(v, norm(v))
        return _NORM_MARGIN * norm(self.matvec(v)).squeeze(-1)

    def _like(self, like: Tensor | None) -> Tensor:
        like = specimen(self) if like is None else like
        return widened(torch.empty(0) if like is None else like.new_empty(0))

    def _on_vector(
        self, value: Array, name: str, size: int, action: Callable[[Tensor], Tensor]
    ) -> Tensor:
        vector = as_point(value, name, None if has_own_dtype(value) else specimen(self))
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
