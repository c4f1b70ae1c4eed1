"""Turning whatever the user has for a linear map into an operator."""

from typing import Any, TypeAlias

import scipy.sparse.linalg
import torch
from torch import Tensor, nn

from torchvi._core.batching import dtype_like
from torchvi._core.complex import complexified
from torchvi._core.tensors import Array
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.scipy_operator import SciPyOperator
from torchvi.operators.sparse import Sparse, is_sparse

Matrix: TypeAlias = LinearOperator | Array | Any
"""An operator, ours or SciPy's, a dense array or a batch of them, or a sparse matrix."""


def is_operator(value: object) -> bool:
    """Whether `value` is a linear map that is no dense array."""
    kinds = LinearOperator | scipy.sparse.linalg.LinearOperator
    return isinstance(value, kinds) or is_sparse(value)


def as_operator(value: Matrix, name: str = "A", allow_complex: bool = False) -> LinearOperator:
    """Return `value` as a `LinearOperator`. `name` is what messages call it."""
    if isinstance(value, LinearOperator):
        operator = value
    elif isinstance(value, scipy.sparse.linalg.LinearOperator):
        operator = SciPyOperator(value, name=name)
    else:
        operator = (Sparse if is_sparse(value) else Dense)(value, name=name)
    if operator.is_complex and not allow_complex:
        raise TypeError(
            f"{name} is complex, but must be real here. Write each entry a + ib as the real block "
            "[[a, -b], [b, a]], and each vector as torch.view_as_real(z).flatten(-2)."
        )
    return operator


def real_form(A: LinearOperator) -> LinearOperator:
    """A on complex vectors, as a real operator on their pairs (Re, Im).

    A matrix is written out, unless it is a parameter, which may change before the next product.
    """
    from torchvi.operators.algebra import RealForm  # That module imports this one.

    if not isinstance(A, Dense) or dtype_like(A) is None or isinstance(A.matrix, nn.Parameter):
        return RealForm(A)
    return A.derived("real form", lambda: Dense(_real_matrix(A.matrix)))


def _real_matrix(matrix: Tensor) -> Tensor:
    a, b = (z := complexified(matrix)).real, z.imag
    rows = torch.stack([a, -b], -1), torch.stack([b, a], -1)
    return torch.stack(rows, -3).flatten(-2).flatten(-3, -2)
