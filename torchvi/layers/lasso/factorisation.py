"""Computing the preconditioner of a matrix, once for as long as the matrix stays the same."""

import torch
from torch import Tensor

from torchvi._core.linalg.whitening import principal_axes
from torchvi._core.vectors import positive_or, probe_vector, times
from torchvi.layers.lasso.coherence import measure_coherence
from torchvi.layers.lasso.preconditioner import Preconditioned, Preconditioner
from torchvi.operators.algebra import RealForm
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.operators.sparse import Sparse

# Rotating takes the eigenvectors of AAᵀ and a dense copy of A.
_MOST_ROWS, _MOST_ENTRIES = 2048, 2**24
_PROBES = 8
# A column counts as at least this long, beside the others, so that it does not amplify noise.
_SHORTEST_COLUMN = 0.01


def preconditioner_of(A: LinearOperator, like: Tensor, whiten: bool, pairs: bool) -> Preconditioner:
    """The preconditioner of A in the dtype of `like`, or with `pairs` that of its real form.

    To `whiten`, each column gets its own scale and the rows are rotated, as far as A's size allows.
    """

    def compute() -> Preconditioner:
        real = RealForm(A) if pairs else A
        return _whitening(real, like) if whiten else _plain(real, like, by_column=False)

    return A.derived(("preconditioner", whiten, pairs, like.dtype, like.device), compute)


def root_mean_square(x: Tensor, count: int) -> Tensor:
    """‖x‖ / √count for each sample, even where the squares would overflow or vanish."""
    peak = x.detach().abs().amax(-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
    return peak * (torch.linalg.vector_norm(x / peak, dim=-1, keepdim=True) / count**0.5)


def _given(A: LinearOperator) -> LinearOperator:
    """The user's operator, of which A may be the real form."""
    return A.inner if isinstance(A, RealForm) else A


def _whitening(A: LinearOperator, like: Tensor) -> Preconditioner:
    m, n = A.shape
    small = m <= _MOST_ROWS and (isinstance(_given(A), Dense) or m * n <= _MOST_ENTRIES)
    found = _rotated(A, like) if small else _plain(A, like, by_column=True)
    with torch.no_grad():
        return found._replace(coherence=measure_coherence(Preconditioned(A, found), like))


def _plain(A: LinearOperator, like: Tensor, by_column: bool) -> Preconditioner:
    m, n = A.shape
    if by_column and isinstance(given := _given(A), Dense | Sparse):
        scale = _column_lengths(given, like)
        scale = scale if given is A else scale.repeat_interleave(2)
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
    basis = principal_axes(matrix)[1].to(like)
    matrix, off_diagonal = times(matrix.mT, basis.mT), None
    if matrix.requires_grad:
        gram = times(matrix, matrix)
        off_diagonal = (gram - gram.detach()) * (1 - eye)
    return Preconditioner(scale, matrix.square().sum(-1), basis, matrix, off_diagonal)


def _column_lengths(A: Dense | Sparse, like: Tensor) -> Tensor:
    """The length of each column."""
    n, entries = A.shape[1], A.read("matrix" if isinstance(A, Dense) else "values", like)
    entries = entries.abs() if A.is_complex else entries
    mean = positive_or(root_mean_square(entries.flatten(), n), 1.0)
    squares = (entries / mean).square()
    if isinstance(A, Dense):
        totals = squares.sum(0)
    else:
        totals = like.new_zeros(n).index_add(0, A.columns, squares)
    return mean * totals.clamp(min=_SHORTEST_COLUMN**2).sqrt()
