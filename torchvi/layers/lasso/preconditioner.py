"""A matrix at unit scale, with its rows rotated so that whitening is a product by a diagonal."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import positive_or, probe_vector, times
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.operators.sparse import Sparse

# Rotating takes the eigenvectors of AAᵀ and a dense copy of A.
_MOST_ROWS, _MOST_ENTRIES = 2048, 2**24
_PROBES = 8
# A column counts as at least this long, beside the others, so that it does not amplify noise.
_FAINTEST = 0.01
# It keeps the rounding in rows that A does not reach from being amplified.
_LEAST_RIDGE = 1e-6


class Preconditioner(NamedTuple):
    """B = UᵀA / unit, where U is orthogonal and the columns of B have a mean square length of 1."""

    unit: Tensor
    """One number, or one for each column."""
    gains: Tensor
    """The eigenvalues of BBᵀ, which is diagonal. If U = I, just their bound ‖B‖²."""
    basis: Tensor | None = None
    """U, or None for the identity."""
    matrix: Tensor | None = None
    """B, unless U = I."""
    drift: Tensor | None = None
    """Zeros, with the gradient of the entries of BBᵀ off its diagonal. None if A needs none."""

    def resolvent(self, ridge: Tensor) -> Tensor:
        """The diagonal of (BBᵀ + ridge)⁻¹. The ridge may differ by sample."""
        return 1 / (self.gains + (ridge + _LEAST_RIDGE))

    def resolve(self, resolvent: Tensor, v: Tensor) -> Tensor:
        """(BBᵀ + ridge)⁻¹v, from that diagonal."""
        z = resolvent * v
        return z if self.drift is None else z - resolvent * times(self.drift, z)


def preconditioner_of(A: LinearOperator, like: Tensor, whiten: bool) -> Preconditioner:
    """The preconditioner of A in the dtype of `like`.

    To `whiten`, each column gets its own unit and the rows are rotated, as far as A's size allows.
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
        unit = _column_units(A, like)
        return Preconditioner(unit, positive_or((A @ Diagonal(1 / unit)).norm(like) ** 2, 1.0))
    probes = probe_vector(_PROBES * m, like).view(_PROBES, m)
    images = A.rmatvec((probes - probes.mean()).sign())  # Hutchinson's estimate of tr AAᵀ.
    unit = positive_or(root_mean_square(images.flatten(), _PROBES * n), 1.0)
    return Preconditioner(unit, positive_or((A.norm(like) / unit) ** 2, 1.0))


def _rotated(A: LinearOperator, like: Tensor) -> Preconditioner:
    eye = torch.eye(A.shape[0], dtype=like.dtype, device=like.device)
    matrix = A.to_dense(like) if isinstance(A, Dense | Sparse) else A.rmatvec(eye)
    unit = _column_units(Dense(matrix), like)
    matrix = matrix / unit
    # Eigenvectors have no derivative where eigenvalues tie, as they do for orthonormal rows.
    # So U is held fixed, and `drift` carries what that leaves out.
    fixed = matrix.detach().nan_to_num(0.0, 0.0, 0.0).double()
    basis = torch.linalg.eigh(fixed @ fixed.mT).eigenvectors.to(like.dtype)
    matrix, drift = basis.mT @ matrix, None
    if matrix.requires_grad:
        gram = matrix @ matrix.mT
        drift = (gram - gram.detach()) * (1 - eye)
    return Preconditioner(unit, matrix.square().sum(-1), basis, matrix, drift)


def _column_units(A: Dense | Sparse, like: Tensor) -> Tensor:
    """The length of each column."""
    n, entries = A.shape[1], A.read("matrix" if isinstance(A, Dense) else "values", like)
    mean = positive_or(root_mean_square(entries.flatten(), n), 1.0)
    squares = (entries / mean).square()
    if isinstance(A, Dense):
        totals = squares.sum(0)
    else:
        totals = like.new_zeros(n).index_add(0, A.columns, squares)
    return mean * totals.clamp(min=_FAINTEST**2).sqrt()


class Preconditioned(LinearOperator):
    """WB, for a preconditioner's B. W is (BBᵀ + ridge)^(−1/2), or I if there is no ridge.

    With a ridge, the norm is at most 1. In a preconditioner that is not rotated, W is only a scale.
    """

    def __init__(
        self, A: LinearOperator, preconditioner: Preconditioner, ridge: Tensor | None = None
    ) -> None:
        super().__init__(A.shape)
        self.A, self.preconditioner = A, preconditioner
        self.weights = None if ridge is None else preconditioner.resolvent(ridge).sqrt()
        self.bend = None
        if self.weights is not None and preconditioner.drift is not None:
            # The derivative of a matrix function is its divided differences times the change.
            row, column = self.weights, self.weights.unsqueeze(-1)
            self.bend = preconditioner.drift * (-((row * column) ** 2) / (row + column)).detach()

    def weigh(self, v: Tensor) -> Tensor:
        """Wv. W is symmetric."""
        weighed = v if self.weights is None else self.weights * v
        return weighed if self.bend is None else weighed + times(self.bend, v)

    def matvec(self, x: Tensor) -> Tensor:
        B = self.preconditioner.matrix
        return self.weigh(self.A.matvec(x / self.preconditioner.unit) if B is None else times(B, x))

    def rmatvec(self, y: Tensor) -> Tensor:
        B, y = self.preconditioner.matrix, self.weigh(y)
        return self.A.rmatvec(y) / self.preconditioner.unit if B is None else times(B.mT, y)
