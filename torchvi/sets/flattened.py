"""A set of matrices as a set of vectors."""

from torch import Tensor

from torchvi._core.pointwise import Pointwise
from torchvi._core.tensors import require_count
from torchvi.sets.base import Set


def matrix_shape(
    part: object, name: str, kind: type[Pointwise], shape: tuple[int, int]
) -> tuple[int, int]:
    """Check that `part` is of `kind` and acts on matrices of `shape`, and return the shape."""
    if not isinstance(part, kind) or part.dims != 2:
        raise TypeError(
            f"{name} must be a {kind.__name__} that acts on matrices, but got "
            f"{type(part).__name__}. One that acts on vectors needs no flattening."
        )
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise ValueError(f"shape must be (rows, columns), but got {shape!r}.")
    require_count(shape[0], "shape[0]")
    require_count(shape[1], "shape[1]")
    part._require_size(shape[1], name, "shape[1]")
    return int(shape[0]), int(shape[1])


class Flattened(Set):
    """A set of matrices, with each written row by row as a vector of rows · columns entries.

    The unknowns of a problem are vectors, so it takes a set of matrices in this form.

    Args:
        matrix_set: a set that acts on the last two dimensions.
        shape: (rows, columns).

    Examples:
        >>> import torch
        >>> from torchvi.sets import PositiveSemidefiniteCone
        >>> Flattened(PositiveSemidefiniteCone(), (2, 2))(torch.tensor([2.0, 0.0, 0.0, -1.0]))
        tensor([2., 0., 0., 0.])
    """

    def __init__(self, matrix_set: Set, shape: tuple[int, int]) -> None:
        super().__init__()
        self.shape = matrix_shape(matrix_set, "matrix_set", Set, shape)
        self.matrix_set = matrix_set

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.matrix_set.convex

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def project(self, x: Tensor) -> Tensor:
        return self.matrix_set.project(x.unflatten(-1, self.shape)).flatten(-2)
