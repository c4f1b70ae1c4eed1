"""Computing the preconditioner of a matrix, once for as long as the matrix stays the same.

That includes telling a random matrix from a dictionary or a blur, by the cosines of its columns.
"""

import itertools
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchvi._core.compat import constant_when_compiled
from torchvi._core.linalg.whitening import principal_axes
from torchvi._core.substitution import slots, substituted
from torchvi._core.tensors import full_precision, tracing
from torchvi._core.vectors import divide, norm, positive_or, probe_vector, times
from torchvi.layers.lasso.preconditioner import Coherence, Preconditioned, Preconditioner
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

# How many columns are compared with all others, if B is at hand and if it is an operator.
_COLUMNS, _OPERATOR_COLUMNS = 128, 16
_RIDGE = 0.03
# In a random matrix of any size or conditioning, the cosines between whitened columns are nearly
# Gaussian, with a kurtosis of 3. A cosine dictionary has about 30, and a Gaussian blur 30 to 80.
_MOST_KURTOSIS = 10.0
# Message passing copes with heavy tails until a typical column has a neighbour as near as this.
_MOST_COSINE = 0.45
# With independent entries, m times the mean squared cosine is 1.
_MOST_CORRELATION = 3.0
# The mean of the columns' lengths times the mean of their reciprocals is 1 if they are equal.
_MOST_UNEVEN = 2.0

_OPERATORS: WeakValueDictionary[int, LinearOperator] = WeakValueDictionary()
_NUMBERS = itertools.count()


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
        return found._replace(coherence=_coherence(Preconditioned(A, found), like))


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


def _coherence(B: Preconditioned, like: Tensor) -> Coherence:
    """Compare a sample of B's columns with all the others."""
    (m, n), matrix = B.shape, B.preconditioner.matrix
    count = min(n, _OPERATOR_COLUMNS if matrix is None else _COLUMNS)
    sample = probe_vector(n, like).topk(count).indices
    own = torch.arange(n, device=like.device) == sample.unsqueeze(-1)
    if matrix is None:  # Only the sampled columns' lengths are known. They stand for all.
        gram = B.rmatvec(B.matvec(own.to(like.dtype)))
        raw = whitened = divide(gram, gram.gather(-1, sample.unsqueeze(-1))).clamp(-1, 1)
    else:
        weights = B.whitening_weights(like.new_full((1,), _RIDGE))
        raw, whitened = _cosines(matrix.mT, sample), _cosines(matrix.mT * weights, sample)
    raw, squares = (cosines.masked_fill(own, 0.0).square() for cosines in (raw, whitened))
    heavy_tailed = (n - 1) * squares.square().mean() > _MOST_KURTOSIS * n * squares.mean().square()
    near = squares.amax(-1).sqrt().mean() > _MOST_COSINE
    correlated = m * raw.mean() > _MOST_CORRELATION
    uneven = B.l1_weights().mean() > _MOST_UNEVEN
    return Coherence(heavy_tailed & near, heavy_tailed & uneven, heavy_tailed | correlated)


def _cosines(rows: Tensor, sample: Tensor) -> Tensor:
    """Between each row in `sample` and every row."""
    rows = divide(rows, norm(rows))
    return times(rows, rows.index_select(0, sample))


def preconditioner_in_graph(
    A: LinearOperator, like: Tensor, whiten: bool, pairs: bool
) -> Preconditioner:
    """`preconditioner_of`, while `torch.compile` traces.

    A graph cannot hold a cache, but it can call a custom operator that looks into one. Such an
    operator takes only tensors and numbers, so A goes in as its tensors and a number.
    """
    tensors = [slot.tensor for slot in slots(A)]
    if A._sources() is None or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)):
        return preconditioner_of(A, like, whiten, pairs)
    parts = _cached_preconditioner(_number(A, id(A)), tensors, like, whiten, pairs)
    return _assembled(parts, whiten)


@constant_when_compiled
def _number(A: LinearOperator, identity: int) -> int:
    """A's key in `_OPERATORS`. Passing id(A) makes the compiler tie its graph to this very A."""
    _OPERATORS[number := next(_NUMBERS)] = A
    return number


def _look_up(
    number: int, tensors: list[Tensor], like: Tensor, whiten: bool, pairs: bool
) -> list[Tensor]:
    """Copies of the preconditioner's tensors, which the graph may then overwrite."""
    A = _OPERATORS[number]
    own = [slot.tensor for slot in slots(A)]
    if tracing() or any(a.data_ptr() != b.data_ptr() for a, b in zip(own, tensors, strict=True)):
        A = substituted(A, tensors)
    with torch.no_grad(), full_precision(like.device):
        found = preconditioner_of(A, like, whiten, pairs)
    parts = *(found.coherence or ()), found.scale, found.eigenvalues, found.basis, found.matrix
    return [t.clone(memory_format=torch.contiguous_format) for t in parts if t is not None]


def _assembled(parts: list[Tensor], whiten: bool) -> Preconditioner:
    count = len(Coherence._fields) if whiten else 0
    coherence = Coherence(*parts[:count]) if whiten else None
    return Preconditioner(*parts[count:], coherence=coherence)  # type: ignore[arg-type, misc]


# Torch 2.6 cannot infer the schema from these annotations.
_SCHEMA = "(SymInt number, Tensor[] tensors, Tensor like, bool whiten, bool pairs) -> Tensor[]"
_cached_preconditioner = torch.library.custom_op(
    "torchvi::preconditioner", _look_up, mutates_args=(), schema=_SCHEMA
)
_cached_preconditioner.register_fake(_look_up)
