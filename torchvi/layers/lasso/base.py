"""What the methods of `UnrolledLasso` work on, and what they share."""

from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torchvi._core.vectors import square, times
from torchvi.engine.method import Method
from torchvi.layers.lasso.preconditioner import Preconditioned, Preconditioner
from torchvi.operators.base import LinearOperator
from torchvi.problems.base import Problem

S = TypeVar("S")


class Recovery(Problem):
    """Find a sparse x with Bx ≈ y, in the preconditioner of A. Each y is zero or has ‖y‖² = n.

    So the entries of x have a mean square near 1, and parameters are pure numbers.
    """

    size: int

    def __init__(self, A: LinearOperator, preconditioner: Preconditioner, y: Tensor) -> None:
        super().__init__()
        self.A, self.preconditioner, self.size = A, preconditioner, A.shape[1]
        self.y = y if preconditioner.basis is None else times(preconditioner.basis.mT, y)

    def system(self, ridge: Tensor | None = None) -> tuple[Preconditioned, Tensor]:
        """The matrix and the right side, both whitened if there is a `ridge`."""
        B = Preconditioned(self.A, self.preconditioner, ridge)
        return B, B.weigh(self.y)


class RecoveryMethod(Method[Recovery, S]):
    """A method of fixed depth, all of whose `ranges` are learned. No default depends on y."""

    takes = (Recovery,)
    whitens: ClassVar[bool] = True
    """Whether the method needs a rotated preconditioner."""

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(dict.fromkeys(self.ranges), {})


def mean_square(v: Tensor) -> Tensor:
    """‖v‖² / n for each sample, kept above rounding so that it has a root and a reciprocal."""
    return square(v) / v.shape[-1] + torch.finfo(v.dtype).eps ** 2
