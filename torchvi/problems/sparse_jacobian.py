"""The Jacobian [M −Aᵀ; A 0] of a VI or structured VI whose matrices are explicit and sparse.

Newton's method and the implicit gradient both factor it, by SuperLU on the host.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear
from torchvi._core.vectors import join
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal, Identity
from torchvi.operators.maps import Affine
from torchvi.operators.sparse import Sparse
from torchvi.problems.block import Block
from torchvi.problems.term import Term, is_affine, is_separable

SMALL = 256
"""Up to so many unknowns, sparsity is not worth using."""
# A gradient uses a factorisation that costs at most as much as so many products with the Jacobian.
_PRODUCTS = 5_000


def matrices_of(terms: Sequence[Term]) -> list[LinearOperator]:
    """The M of each affine f, and the A of each block that has rows."""
    matrices = [term.f.M for term in terms if isinstance(term.f, Affine)]
    return matrices + [term.A for term in terms if isinstance(term, Block) and term.A.shape[0]]


def has_sparse_jacobian(terms: Sequence[Term]) -> bool:
    """Whether all matrices are explicit, some are sparse, and each prox acts entry by entry."""
    matrices = matrices_of(terms)
    return (
        any(isinstance(M, Sparse) for M in matrices)
        and all(isinstance(M, Sparse | Dense | Diagonal | Identity) for M in matrices)
        and all(is_affine(term) and is_separable(term) for term in terms)
    )


class SparseJacobian(NamedTuple):
    """The entries of the Jacobian. `values` is `(*batch, entries)`."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    size: int

    @classmethod
    def of(cls, terms: Sequence[Term], like: Tensor) -> "SparseJacobian":
        unknowns = sum(term.size or 0 for term in terms)
        parts, start, constraints = [], 0, 0
        for term in terms:
            if isinstance(term.f, Affine):
                i, j, values = _entries(term.f.M, like)
                parts.append((i + start, j + start, values))
            if isinstance(term, Block) and (constraints := term.A.shape[0]):
                i, j, values = _entries(term.A, like)
                parts += [(i + unknowns, j + start, values), (j + start, i + unknowns, -values)]
            start += term.size or 0
        rows, columns, values = (join(part) for part in zip(*parts, strict=True))
        return cls(rows, columns, values, unknowns + constraints)

    def factorisation_cost(self) -> tuple[float, int]:
        """About how many multiplications LU takes at most, and how many entries it starts from."""
        i, j, size = self.rows.cpu().numpy(), self.columns.cpu().numpy(), self.size
        pattern = scipy.sparse.csr_matrix((np.ones(len(i)), (i, j)), (size, size))
        place, first = np.argsort(reverse_cuthill_mckee(pattern)), np.arange(size)
        np.minimum.at(first, np.maximum(place[i], place[j]), np.minimum(place[i], place[j]))
        widths = (np.arange(size) - first).astype(float)  # The factors stay within this envelope.
        return float(widths @ widths), len(i) + size

    def factor(self, left: Tensor, right: Tensor, diagonal: Tensor) -> tuple[Linear, Linear]:
        """K⁻¹ and K⁻ᵀ, for K = diag(left) J diag(right) + diag(diagonal).

        They give NaN for a sample whose K is singular.
        """
        rows, columns, size = self.rows, self.columns, self.size
        values = join([left[..., rows] * self.values * right[..., columns], diagonal])
        i, j = (np.concatenate([index.cpu().numpy(), np.arange(size)]) for index in (rows, columns))

        def factored(entries: np.ndarray) -> SuperLU | None:
            matrix = scipy.sparse.csc_matrix((entries, (i, j)), (size, size), dtype=np.float64)
            matrix.eliminate_zeros()
            try:
                return splu(matrix) if np.isfinite(entries).all() else None
            except RuntimeError:
                return None

        factors = [factored(entries) for entries in values.reshape(-1, len(i)).cpu().numpy()]

        def solve(r: Tensor, transpose: Literal["N", "T"]) -> Tensor:
            pairs = zip(factors, r.reshape(-1, size).cpu().numpy(), strict=True)
            answers = [v * np.nan if lu is None else lu.solve(v, transpose) for lu, v in pairs]
            return torch.from_numpy(np.stack(answers)).to(r.dtype).to(r.device).view_as(r)

        return partial(solve, transpose="N"), partial(solve, transpose="T")


def transposed_inverse(
    terms: Sequence[Term],
    steps: Sequence[Tensor],
    arguments: Callable[[], Sequence[Tensor]],
    root: Tensor,
) -> Linear | None:
    """The inverse of (∂G/∂u)ᵀ for G(x, λ) = (x − prox(z), Ax − b), or None if that is not sparse.

    It factors at its first call, and returns zero if that would cost too much.

    Args:
        steps: each term's step t.
        arguments: returns each term's z = x − t (f(x) − Aᵀλ).
        root: (x, λ), with the whole batch.
    """
    if root.shape[-1] <= SMALL or not has_sparse_jacobian(terms):
        return None

    @cache
    @torch.no_grad()
    def inverse() -> Linear:
        jacobian = SparseJacobian.of(terms, root)
        multiplications, entries = jacobian.factorisation_cost()
        if multiplications > _PRODUCTS * entries:
            return torch.zeros_like
        slopes = [_prox_slope(*each) for each in zip(terms, arguments(), steps, strict=True)]
        one = torch.ones_like(root)
        rows = one[..., sum(slope.shape[-1] for slope in slopes) :]
        left = join([*(step * slope for step, slope in zip(steps, slopes, strict=True)), rows])
        return jacobian.factor(left, one, 1 - join([*slopes, rows]))[1]

    return lambda r: inverse()(r.detach())


def _prox_slope(term: Term, z: Tensor, step: Tensor) -> Tensor:
    """The diagonal of the Jacobian of a proximal map that acts entry by entry."""
    return Jacobian(partial(term.prox, step=step), z).transposed(torch.ones_like(z))


def _entries(M: LinearOperator, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if isinstance(M, Sparse):
        return M.rows, M.columns, M.read("values", like)
    m, n = M.shape
    if isinstance(M, Dense):
        each = torch.arange(m * n, device=like.device)
        return each // n, each % n, M.to_dense(like).flatten(-2)
    each = torch.arange(n, device=like.device)
    return each, each, M.matvec(like.new_ones(n))
