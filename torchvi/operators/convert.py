"""Turning whatever the user has for a linear map into an operator."""

from typing import Any, TypeAlias

from torchvi._core.tensors import Array
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.sparse import Sparse, is_sparse

Matrix: TypeAlias = LinearOperator | Array | Any
"""An operator, a dense array or a batch of them, or a torch or SciPy sparse matrix."""


def as_operator(value: Matrix, name: str = "A") -> LinearOperator:
    """Return `value` as a `LinearOperator`. `name` is what messages call it."""
    if isinstance(value, LinearOperator):
        return value
    return (Sparse if is_sparse(value) else Dense)(value, name=name)
