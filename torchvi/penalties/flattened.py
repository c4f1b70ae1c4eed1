"""A penalty on matrices as a penalty on vectors."""

from torch import Tensor

from torchvi.penalties.base import Penalty
from torchvi.sets.flattened import matrix_shape


class Flattened(Penalty):
    """A penalty on matrices, with each written row by row as a vector of rows · columns entries.

    Args:
        matrix_penalty: a penalty that acts on the last two dimensions.
        shape: (rows, columns).

    Examples:
        >>> import torch
        >>> from torchvi.penalties import NuclearNorm
        >>> Flattened(NuclearNorm(), (2, 2))(torch.tensor([3.0, 0.0, 0.0, -1.0]))
        tensor(4.)
    """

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
