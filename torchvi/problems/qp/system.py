"""The matrices of a quadratic program in balanced units, stored as suits their sparsity."""

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from torchvi._core.batching import batch_shape, can_select
from torchvi._core.part import Part
from torchvi._core.tensors import has_float64, on_host
from torchvi._core.vectors import join, positive_or
from torchvi.operators.algebra import vstack
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.operators.sparse import Sparse
from torchvi.problems.certificates import summands
from torchvi.problems.qp.entries import (
    Explicit,
    assembled,
    diagonal,
    diagonal_matrix,
    entrywise,
    is_diagonal,
    scaled,
    sparse,
    stacked,
    symmetrised,
)
from torchvi.problems.qp.scaling import balancing

# Storage is dense up to this many unknowns and rows in all, or beyond this share of nonzeros.
_SMALL, _CROWDED = 200, 0.1
# Beside a diagonal P, up to so many rows are stored densely. Only their Gram matrix is factored.
_FEW_ROWS = 200
# An operator of the library's with at most so many entries is written out as a matrix.
_WRITTEN_OUT = 2**21
# A sparse system is factored if it is this small, or else if its factor keeps within that envelope.
_ANY_PATTERN, _ENVELOPE = 6_000, 2**25
# The share of the largest singular value below which another is doubtful.
_NEARLY_DEPENDENT = 1e-5


class Zero(LinearOperator):
    """An absent matrix."""

    def matvec(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], self.shape[0])

    def rmatvec(self, y: Tensor) -> Tensor:
        return y.new_zeros(*y.shape[:-1], self.shape[1])

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        return self._like(like).new_zeros(self.shape)


class System(Part):
    """P̂ = D sym(P) D and Ĉ = E [A; G] D, in whose units x = D x̂ and y = E ŷ.

    It carries no gradient. Explicit matrices are kept in float64 if the device allows, and serve
    any dtype. D and E are held as logarithms, so that a sample whose data are set to zero keeps
    valid units.

    Args:
        flaw: NaN for the samples whose matrices were not finite, and 0 for the others.
    """

    columns: Tensor

    def __init__(
        self,
        P: LinearOperator,
        C: LinearOperator,
        equalities: int,
        units: tuple[Tensor, Tensor],
        flaw: Tensor | float = 0.0,
    ) -> None:
        super().__init__()
        self.P, self.C, self.equalities = P, C, equalities
        self.abs_P, self.abs_C = _magnitude(P, units[0]), _magnitude(C, units[0])
        self.hold("columns", units[0].log(), dims=1)
        self.hold("rows", units[1].log(), dims=1)
        self.hold("flaw", flaw, dims=0)
        self.explicit = isinstance(C, Explicit)
        for part in (self, P, C, self.abs_P, self.abs_C) if self.explicit else (self,):
            part._adaptable.update(k for k in part._dims if isinstance(getattr(part, k), Tensor))
        self.factorable, self.order = self.explicit, None
        if isinstance(P, Sparse) and isinstance(C, Sparse) and sum(C.shape) > _ANY_PATTERN:
            self.order, envelope = _banded(P, C)
            self.factorable = envelope <= _ENVELOPE

    def units(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonals of D and E."""
        return self.read("columns", like).exp(), self.read("rows", like).exp()


class _Probed(LinearOperator):
    """An estimate from below of |M|, for a matrix that can only be applied."""

    def __init__(self, M: LinearOperator) -> None:
        super().__init__(M.shape)
        self.M = M

    def matvec(self, x: Tensor) -> Tensor:
        return summands(self.M.matvec, x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return summands(self.M.rmatvec, y)


def _magnitude(M: LinearOperator, like: Tensor) -> LinearOperator:
    """|M|, which gives the size of the terms that a product is summed from."""
    if isinstance(M, Diagonal):
        return Diagonal(M.read("entries", like).abs())
    return entrywise(M, torch.abs, like) if isinstance(M, Explicit) else _Probed(M)


def equilibrated(P: LinearOperator, A: LinearOperator, G: LinearOperator, like: Tensor) -> System:
    """Balance the matrices entry by entry where they have entries, and otherwise as wholes."""
    n, rows = P.shape[0], A.shape[0] + G.shape[0]
    if not all(has_entries(M) for M in (P, A, G)):
        a, g = (1 / positive_or(M.norm(like).detach(), 1.0) for M in (A, G))
        e = join([t[..., None] * like.new_ones(M.shape[0]) for t, M in ((a, A), (g, G))])
        return System(0.5 * (P + P.T), vstack([a * A, g * G]), A.shape[0], (like.new_ones(n), e))
    wide = like.double() if has_float64(like.device) else like
    flaws = [wide.new_zeros(())]

    def finite(values: Tensor, dims: tuple[int, ...]) -> Tensor:
        """Bad data fail their sample at the first test, but must not make a factorisation raise."""
        values = values.detach().to(wide)
        flaw = (values * 0).sum(dims, keepdim=True)
        flaws.append(flaw.squeeze(dims))
        return values.where(flaw == 0, 0.0)

    def stored(M: LinearOperator, dense: bool) -> Explicit:
        if dense:
            return Dense(finite(M.to_dense(like), (-2, -1)))
        return entrywise(sparse(written_out(M, like)), lambda t: finite(t, (-1,)), like)

    few_rows = is_diagonal(P) and n + rows > _SMALL and rows <= min(n // 2, _FEW_ROWS)
    dense = few_rows or _is_crowded(P, A, G, like)
    C = stacked([stored(M, dense) for M in (A, G) if M.shape[0]] or [stored(A, dense)])
    if few_rows:
        entries = finite(P.matvec(like.new_ones(n)), (-1,))
        d, e = balancing(entries, C)
        hessian: LinearOperator = Diagonal(entries * d * d)
    else:
        whole = symmetrised(stored(P, dense))
        d, e = balancing(diagonal(whole), C)
        hessian = scaled(whole, d, d)
    return System(hessian, scaled(C, e, d), A.shape[0], (d, e), sum(flaws[1:], flaws[0]))


def nearly_dependent(system: System, eps: float) -> Tensor:
    """The samples whose dense equalities almost depend on each other, but not to within `eps`.

    A small residual then says little about x, and regularised factors hardly reduce the error.
    """
    if not isinstance(system.C, Dense) or system.equalities < 2:
        return system.columns.new_zeros((), dtype=torch.bool)
    values = torch.linalg.svdvals(system.C.matrix[..., : system.equalities, :])
    shares = values / values[..., :1]
    return ((shares > max(eps, 1e-12)) & (shares < _NEARLY_DEPENDENT)).any(-1)


def has_entries(M: LinearOperator) -> bool:
    """Whether M is stored entry by entry, or can be written out cheaply."""
    if isinstance(M, Explicit | Zero) or is_diagonal(M):
        return True
    return can_select(M) and batch_shape(M).numel() * max(M.shape) * M.shape[1] <= _WRITTEN_OUT


def written_out(M: LinearOperator, like: Tensor) -> Explicit:
    """An operator that `has_entries` as a dense or sparse matrix, with its autograd history."""
    if isinstance(M, Zero):
        none = like.new_zeros(0, dtype=torch.long)
        return assembled(M.shape, none, none, like.new_zeros(0))
    if is_diagonal(M):
        return diagonal_matrix(M.matvec(like.new_ones(M.shape[0])))
    return M if isinstance(M, Sparse) else Dense(M.to_dense(like))


def _is_crowded(P: LinearOperator, A: LinearOperator, G: LinearOperator, like: Tensor) -> bool:
    """Whether dense storage suits the matrices better than sparse storage.

    Sparse factors are made on the host, so on an accelerator only sparse data are stored so.
    """
    n, size = P.shape[0], P.shape[0] + A.shape[0] + G.shape[0]
    if size <= _SMALL:
        return True
    if not on_host(like):
        given = [M for M in (P, A, G) if not (isinstance(M, Zero) or is_diagonal(M))]
        return bool(given) and not any(isinstance(M, Sparse) for M in given)
    return sum(_nonzeros(written_out(M, like)) for M in (P, A, G)) > _CROWDED * n * size


def _nonzeros(M: Explicit) -> int:
    if isinstance(M, Sparse):
        return len(M.rows)
    return int(M.matrix.count_nonzero()) // max(batch_shape(M).numel(), 1)


def _banded(P: Sparse, C: Sparse) -> tuple[Tensor, int]:
    """An order that keeps [P Cᵀ; C 0] near its diagonal, and the entries its factor may fill."""
    n, size = C.shape[1], sum(C.shape)
    i, j = (torch.cat(t).cpu().numpy() for t in ([P.rows, C.rows + n], [P.columns, C.columns]))
    i, j = np.concatenate([i, j]), np.concatenate([j, i])
    hub = np.bincount(i, minlength=size) > 10 * size**0.5  # A dense row goes last.
    kept = ~(hub[i] | hub[j])
    graph = scipy.sparse.csr_matrix((np.ones(kept.sum()), (i[kept], j[kept])), (size, size))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    order = order[np.argsort(hub[order], kind="stable")]
    place, first = np.argsort(order), np.arange(size)
    np.minimum.at(first, place[i], place[j])
    return torch.from_numpy(order).long(), int((np.arange(size) - first).sum())
