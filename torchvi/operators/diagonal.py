"""Operators that act on each entry alone."""

from torch import Tensor

from torchvi._core.tensors import require_count
from torchvi.operators.base import LinearOperator


class Identity(LinearOperator):
    """x ↦ scale · x on vectors of `size` entries."""

    def __init__(self, size: int, scale: float = 1.0) -> None:
        require_count(size, "size", least=0)
        super().__init__((size, size))
        self.scale = float(scale)

    def matvec(self, x: Tensor) -> Tensor:
        return x if self.scale == 1 else self.scale * x

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.matvec(y)

    def _norm(self, like: Tensor) -> Tensor:
        return like.new_full((), abs(self.scale))
