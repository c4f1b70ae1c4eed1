"""Linear operators, and monotone maps to be the f of a variational inequality."""

from torchvi.operators.base import LinearOperator
from torchvi.operators.convert import as_operator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Identity
from torchvi.operators.maps import Affine, Gradient, Map
from torchvi.operators.sparse import Sparse

__all__ = [
    "Affine",
    "Dense",
    "Gradient",
    "Identity",
    "LinearOperator",
    "Map",
    "Sparse",
    "as_operator",
]
