"""A matrix at unit scale, with its rows rotated so that whitening is a product by a diagonal."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchvi._core.vectors import positive_or, probe_vector, times
from torchvi.layers.schedule import replaced
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.operators.sparse import Sparse

# Rotating takes the eigenvectors of AAᵀ and a dense copy of A.
_MOST_ROWS, _MOST_ENTRIES = 2048, 2**24
_PROBES = 8
# A column counts as at least this long, beside the others, so that it does not amplify noise.
_SHORTEST_COLUMN = 0.01
# It keeps the rounding in rows that A does not reach from being amplified.
_LEAST_RIDGE = 1e-6


class Preconditioner(NamedTuple):
    """B = UᵀA / scale, where U is orthogonal and B's columns have a mean square length of 1."""

    scale: Tensor
    """One number, or the length of each column of A."""
    eigenvalues: Tensor
    """Those of BBᵀ, which is diagonal. If U = I, just their bound ‖B‖²."""
    basis: Tensor | None = None
    """U, or None for the identity."""
    matrix: Tensor | None = None
    """B, unless U = I."""
    off_diagonal: Tensor | None = None
    """Zeros, with the gradient of the entries of BBᵀ off its diagonal. None if A needs none."""


def preconditioner_of(A: LinearOperator, like: Tensor, whiten: bool) -> Preconditioner:
    """The preconditioner of A in the dtype of `like`.

    To `whiten`, each column gets its own scale and the rows are rotated, as far as A's size allows.
    """
    m, n = A.shape
    small = m <= _MOST_ROWS and (isinstance(A, Dense) or m * n <= _MOST_ENTRIES)
    return A.derived(
        ("preconditioner", whiten, like.dtype, like.device),
        lambda: _rotated(A, like) if whiten and small else _plain(A, like, whiten),
    )


def root_mean_square(x: Tensor, count: int) -> Tensor:
    """‖x‖ / √count for each sample, even where the squares would overflow or vanish."""
    peak = positive_or(x.detach().abs().amax(-1, keepdim=True), 1.0)
    return peak * (torch.linalg.vector_norm(x / peak, dim=-1, keepdim=True) / count**0.5)


def _plain(A: LinearOperator, like: Tensor, by_column: bool) -> Preconditioner:
    m, n = A.shape
    if by_column and isinstance(A, Dense | Sparse):
        scale = _column_lengths(A, like)
        return Preconditioner(scale, positive_or((A @ Diagonal(1 / scale)).norm(like) ** 2, 1.0))
    probes = probe_vector(_PROBES * m, like).view(_PROBES, m)
    images = A.rmatvec((probes - probes.mean()).sign())  # Hutchinson's estimate of tr AAᵀ.
    scale = positive_or(root_mean_square(images.flatten(), _PROBES * n), 1.0)
    return Preconditioner(scale, positive_or((A.norm(like) / scale) ** 2, 1.0))


def _rotated(A: LinearOperator, like: Tensor) -> Preconditioner:
    eye = torch.eye(A.shape[0], dtype=like.dtype, device=like.device)
    matrix = A.to_dense(like) if isinstance(A, Dense | Sparse) else A.rmatvec(eye)
    scale = _column_lengths(Dense(matrix), like)
    matrix = matrix / scale
    # Eigenvectors have no derivative where eigenvalues tie, as they do for orthonormal rows.
    # So U is held fixed, and `off_diagonal` carries what that leaves out.
    fixed = matrix.detach().nan_to_num(0.0, 0.0, 0.0).double()
    basis = torch.linalg.eigh(fixed @ fixed.mT).eigenvectors.to(like.dtype)
    matrix, off_diagonal = basis.mT @ matrix, None
    if matrix.requires_grad:
        gram = matrix @ matrix.mT
        off_diagonal = (gram - gram.detach()) * (1 - eye)
    return Preconditioner(scale, matrix.square().sum(-1), basis, matrix, off_diagonal)


def _column_lengths(A: Dense | Sparse, like: Tensor) -> Tensor:
    """The length of each column."""
    n, entries = A.shape[1], A.read("matrix" if isinstance(A, Dense) else "values", like)
    mean = positive_or(root_mean_square(entries.flatten(), n), 1.0)
    squares = (entries / mean).square()
    if isinstance(A, Dense):
        totals = squares.sum(0)
    else:
        totals = like.new_zeros(n).index_add(0, A.columns, squares)
    return mean * totals.clamp(min=_SHORTEST_COLUMN**2).sqrt()


class Preconditioned(LinearOperator):
    """A preconditioner's B, or WB once it is `whitened`."""

    def __init__(self, A: LinearOperator, preconditioner: Preconditioner) -> None:
        super().__init__(A.shape)
        self.A, self.preconditioner = A, preconditioner
        self.weights: Tensor | None = None
        self.off_diagonal: Tensor | None = None

    def rotate(self, y: Tensor) -> Tensor:
        """Uᵀy: measurements by A, as measurements by B."""
        basis = self.preconditioner.basis
        return y if basis is None else times(basis.mT, y)

    def resolvent(self, ridge: Tensor) -> Tensor:
        """The diagonal of (BBᵀ + ridge)⁻¹. The ridge may differ by sample."""
        return (self.preconditioner.eigenvalues + (ridge + _LEAST_RIDGE)).reciprocal()

    def solve(self, resolvent: Tensor, v: Tensor) -> Tensor:
        """(BBᵀ + ridge)⁻¹v, from that diagonal."""
        z, off_diagonal = resolvent * v, self.preconditioner.off_diagonal
        return z if off_diagonal is None else z - resolvent * times(off_diagonal, z)

    def whitening_weights(self, ridge: Tensor) -> Tensor:
        """The diagonal of W = (BBᵀ + ridge)^(−1/2), with which ‖WB‖ ≤ 1. If U = I, one number."""
        return self.resolvent(ridge).sqrt()

    def whitened(self, weights: Tensor) -> Self:
        """WB, from `whitening_weights`."""
        off_diagonal = self.preconditioner.off_diagonal
        if off_diagonal is not None:
            # The derivative of a matrix function is its divided differences times the change.
            row, column = weights, weights.unsqueeze(-1)
            off_diagonal = off_diagonal * (-((row * column) ** 2) / (row + column)).detach()
        return replaced(self, weights=weights, off_diagonal=off_diagonal)

    def weigh(self, v: Tensor) -> Tensor:
        """Wv. W is symmetric."""
        weighed = v if self.weights is None else self.weights * v
        return weighed if self.off_diagonal is None else weighed + times(self.off_diagonal, v)

    def matvec(self, x: Tensor) -> Tensor:
        B, scale = self.preconditioner.matrix, self.preconditioner.scale
        return self.weigh(self.A.matvec(x / scale) if B is None else times(B, x))

    def rmatvec(self, y: Tensor) -> Tensor:
        B, y = self.preconditioner.matrix, self.weigh(y)
        return self.A.rmatvec(y) / self.preconditioner.scale if B is None else times(B.mT, y)
