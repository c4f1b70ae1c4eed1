"""The matrices of a quadratic program in balanced units, stored as suits their sparsity."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from torchvi._core.batching import batch_shape, can_select
from torchvi._core.part import Part
from torchvi._core.vectors import join, positive_or
from torchvi.operators.algebra import vstack
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.sparse import Sparse
from torchvi.problems.certificates import summands
from torchvi.problems.qp.entries import Explicit, entrywise, scaled, sparse, stacked, symmetrised
from torchvi.problems.qp.scaling import balancing

# Storage is dense up to this many unknowns and rows in all, or beyond this share of nonzeros.
_SMALL, _CROWDED = 200, 0.1
# An operator of the library's with at most so many entries is written out as a matrix.
_WRITTEN_OUT = 2**21
# A sparse system is factored if it is this small, or else if its factor keeps within that envelope.
_ANY_PATTERN, _ENVELOPE = 6_000, 2**25


class Zero(LinearOperator):
    """An absent matrix."""

    def matvec(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], self.shape[0])

    def rmatvec(self, y: Tensor) -> Tensor:
        return y.new_zeros(*y.shape[:-1], self.shape[1])


class Vectors(NamedTuple):
    """The rest of a quadratic program's data."""

    q: Tensor
    rhs: Tensor
    """(b, h), with zero in place of an infinite h."""
    lb: Tensor
    ub: Tensor
    equal: Tensor
    """Which rows are equalities."""
    binding: Tensor
    """Which rows have a finite right side."""

    def scaled(self, d: Tensor, e: Tensor) -> "Vectors":
        """The same data in the units of a `System`, and in the dtype of those if it is wider."""
        return self._replace(q=self.q * d, rhs=self.rhs * e, lb=self.lb / d, ub=self.ub / d)


class System(Part):
    """P̂ = D sym(P) D and Ĉ = E [A; G] D, in whose units x = D x̂ and y = E ŷ.

    It carries no gradient. Explicit matrices are kept in float64 and serve any dtype. D and E are
    held as logarithms, so that a sample whose data are set to zero keeps valid units.
    """

    def __init__(
        self, P: LinearOperator, C: LinearOperator, equalities: int, columns: Tensor, rows: Tensor
    ) -> None:
        super().__init__()
        self.P, self.C, self.equalities = P, C, equalities
        self.hold("columns", columns.log(), dims=1)
        self.hold("rows", rows.log(), dims=1)
        self.explicit = isinstance(C, Explicit)
        for part in (self, P, C) if self.explicit else (self,):
            part._adaptable.update(part._dims)
        self.factorable, self.order = self.explicit, None
        if isinstance(P, Sparse) and isinstance(C, Sparse) and sum(C.shape) > _ANY_PATTERN:
            self.order, envelope = _banded(P, C)
            self.factorable = envelope <= _ENVELOPE

    def units(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonals of D and E."""
        return self.read("columns", like).exp(), self.read("rows", like).exp()

    def magnitudes(self, like: Tensor) -> tuple[LinearOperator, LinearOperator]:
        """|P̂| and |Ĉ|, which give the size of the terms that a product is summed from."""
        return _magnitude(self.P, like), _magnitude(self.C, like)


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
    return entrywise(M, torch.abs, like) if isinstance(M, Explicit) else _Probed(M)


def equilibrated(P: LinearOperator, A: LinearOperator, G: LinearOperator, like: Tensor) -> System:
    """Balance the matrices entry by entry where they have entries, and otherwise as wholes."""
    n, size = P.shape[0], P.shape[0] + A.shape[0] + G.shape[0]
    given = [M for M in (_written_out(M, like) for M in (P, A, G)) if M is not None]
    if len(given) < 3:
        a, g = (1 / positive_or(M.norm(like), 1.0) for M in (A, G))
        rows = [t[..., None] * like.new_ones(M.shape[0]) for t, M in ((a, A), (g, G))]
        return System(
            0.5 * (P + P.T), vstack([a * A, g * G]), A.shape[0], like.new_ones(n), join(rows)
        )
    crowded = size <= _SMALL or sum(map(_nonzeros, given)) > _CROWDED * n * size
    first, *rest = [Dense(M.to_dense()) if crowded else sparse(M) for M in given]
    C = stacked(rest)
    d, e = balancing(first, C)
    return System(scaled(symmetrised(first), d, d), scaled(C, e, d), A.shape[0], d, e)


def _written_out(M: LinearOperator, like: Tensor) -> Explicit | None:
    """M in float64, if it has entries or can be given them cheaply.

    Bad data fail their sample at the first test, but must not make a factorisation raise.
    """
    if isinstance(M, Zero):
        empty = like.new_zeros(2, 0, dtype=torch.long)
        M = Sparse(
            torch.sparse_coo_tensor(empty, like.new_zeros(0), M.shape, check_invariants=False)
        )
    elif not isinstance(M, Explicit):
        if not can_select(M) or batch_shape(M).numel() * max(M.shape) * M.shape[1] > _WRITTEN_OUT:
            return None
        M = Dense(M.to_dense(like))
    sample = (-2, -1) if isinstance(M, Dense) else -1
    return entrywise(
        M, lambda t: t.double().where(t.sum(sample, keepdim=True).isfinite(), 0.0), like
    )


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
