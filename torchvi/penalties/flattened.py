"""A penalty on matrices as a penalty on vectors."""

from torch import Tensor

from torchvi.penalties.base import Penalty
from torchvi.sets.flattened import matrix_shape


class Flattened(Penalty):
    """A penalty on matrices of `shape`, (rows, columns), each written row by row as a vector."""

    def __init__(self, matrix_penalty: Penalty, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = matrix_shape(matrix_penalty, "matrix_penalty", Penalty, shape)
        self.matrix_penalty = matrix_penalty

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def value(self, x: Tensor) -> Tensor:
        return self.matrix_penalty.value(x.unflatten(-1, self.shape))

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        return self.matrix_penalty.prox(x.unflatten(-1, self.shape), step).flatten(-2)
