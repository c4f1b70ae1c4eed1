"""Entry-by-entry work on a matrix that is either dense or sparse."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, can_select
from torchvi._core.vectors import join
from torchvi.operators.algebra import Multiple
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal, Identity
from torchvi.operators.sparse import Sparse

Explicit: TypeAlias = Dense | Sparse

# An operator of the library's with at most so many entries is written out as a matrix.
_WRITTEN_OUT = 2**21


class Zero(LinearOperator):
    """An absent matrix."""

    def matvec(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], self.shape[0])

    def rmatvec(self, y: Tensor) -> Tensor:
        return y.new_zeros(*y.shape[:-1], self.shape[1])

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        return self._like(like).new_zeros(self.shape)


def has_entries(M: LinearOperator) -> bool:
    """Whether M is stored entry by entry, or can be written out cheaply."""
    if isinstance(M, Explicit | Zero) or is_diagonal(M):
        return True
    return can_select(M) and batch_shape(M).numel() * max(M.shape) * M.shape[1] <= _WRITTEN_OUT


def written_out(M: LinearOperator, like: Tensor) -> Explicit:
    """An operator that `has_entries` as a dense or sparse matrix, with its autograd history."""
    if isinstance(M, Zero) or is_diagonal(M):
        each = torch.arange(size := min(M.shape), device=like.device)
        return assembled(M.shape, each, each, M.matvec(like.new_ones(M.shape[1]))[..., :size])
    return M if isinstance(M, Sparse) else Dense(M.to_dense(like))


def is_diagonal(M: LinearOperator) -> bool:
    """Whether M is diagonal by its type. Its product with ones then gives the entries."""
    return is_diagonal(M.inner) if type(M) is Multiple else type(M) in (Diagonal, Identity)


def entrywise(M: Explicit, function: Callable[[Tensor], Tensor], like: Tensor) -> Explicit:
    """M with a function that keeps zeros applied to each entry, in the dtype of `like`."""
    if isinstance(M, Dense):
        return Dense(function(M.read("matrix", like)))
    return M.with_values(function(M.read("values", like)))


def scaled(M: Explicit, left: Tensor, right: Tensor) -> Explicit:
    """diag(left) M diag(right)."""
    if isinstance(M, Dense):
        return Dense(M.matrix * left.unsqueeze(-1) * right.unsqueeze(-2))
    return M.with_values(M.values * left[..., M.rows] * right[..., M.columns])


def largest(M: Explicit) -> tuple[Tensor, Tensor]:
    """The largest entry of each row and of each column of a nonnegative M."""
    if isinstance(M, Dense):
        return M.matrix.amax(-1), M.matrix.amax(-2)
    by_row = _gathered(M.values, M.rows, M.shape[0], "amax")
    return by_row, _gathered(M.values, M.columns, M.shape[1], "amax")


def diagonal(M: Explicit) -> Tensor:
    """The diagonal of a square M."""
    if isinstance(M, Dense):
        return M.matrix.diagonal(dim1=-2, dim2=-1)
    return _gathered(M.values * (M.rows == M.columns), M.rows, M.shape[0], "sum")


def symmetrised(M: Explicit) -> Explicit:
    """(M + Mᵀ) / 2."""
    if isinstance(M, Dense):
        return Dense((M.matrix + M.matrix.mT) / 2)
    rows, columns = torch.cat([M.rows, M.columns]), torch.cat([M.columns, M.rows])
    return assembled(M.shape, rows, columns, join([M.values, M.values]) / 2)


def stacked(blocks: Sequence[Explicit]) -> Explicit:
    """The blocks one above the other. The result is dense if all of them are."""
    blocks = [M for M in blocks if M.shape[0]] or blocks
    if len(blocks) == 1:
        return blocks[0]
    shape = sum(M.shape[0] for M in blocks), blocks[0].shape[1]
    dense = [M.matrix.flatten(-2) for M in blocks if isinstance(M, Dense)]
    if len(dense) == len(blocks):
        return Dense(join(dense).unflatten(-1, shape))
    parts, above = [], 0
    for M in blocks:
        rows, columns, values = coordinates(M)
        parts.append((rows + above, columns, values))
        above += M.shape[0]
    return assembled(shape, *map(join, zip(*parts, strict=True)))


def coordinates(M: Explicit) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, the columns and the values of the entries."""
    if isinstance(M, Sparse):
        return M.rows, M.columns, M.values
    rows, columns = (M.matrix != 0).unsqueeze(0).flatten(0, -3).any(0).nonzero().T
    return rows, columns, M.matrix[..., rows, columns]


def assembled(shape: tuple[int, int], rows: Tensor, columns: Tensor, values: Tensor) -> Sparse:
    """The matrix with those entries. Repeated ones are added."""
    places, slots = (rows * shape[1] + columns).unique(return_inverse=True)
    indices = torch.stack([places // shape[1], places % shape[1]])
    pattern = torch.sparse_coo_tensor(indices, places, shape, check_invariants=False)
    return Sparse(pattern).with_values(_gathered(values, slots, len(places), "sum"))


def _gathered(values: Tensor, index: Tensor, size: int, how: str) -> Tensor:
    zeros = values.new_zeros(*values.shape[:-1], size)
    return zeros.scatter_reduce(-1, index.expand_as(values), values, how)
