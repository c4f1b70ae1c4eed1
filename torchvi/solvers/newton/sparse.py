"""Newton's linear system where every matrix is explicit, some are sparse and D is diagonal."""

from functools import partial
from typing import Literal

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from torchvi._core.batching import dtype_like
from torchvi._core.linalg.krylov import Linear
from torchvi._core.tensors import widened
from torchvi._core.vectors import join
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal, Identity
from torchvi.operators.maps import Affine
from torchvi.operators.sparse import Sparse
from torchvi.problems.structured import StructuredVI

Explicit = Sparse | Dense | Diagonal | Identity


def factor(problem: StructuredVI, D: Tensor, step: Tensor, shift: Tensor) -> tuple[Linear, Linear]:
    """K⁻¹ and K⁻ᵀ, by SuperLU on the host. They give NaN for a sample whose K is singular."""
    size, (rows, columns, values) = step.shape[-1], _jacobian_entries(problem, step)
    values = join([step[..., rows] * values * D[..., columns], 1 - D + shift * D])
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


def factorisation_cost(problem: StructuredVI) -> tuple[float, int]:
    """About how many multiplications a factorisation takes at most, and how many entries K has."""
    like, size = dtype_like(problem), problem.size + problem.multipliers
    rows, columns, _ = _jacobian_entries(problem, widened(torch.empty(0) if like is None else like))
    i, j = (index.cpu().numpy() for index in (rows, columns))
    pattern = scipy.sparse.csr_matrix((np.ones(len(i)), (i, j)), (size, size))
    place, first = np.argsort(reverse_cuthill_mckee(pattern)), np.arange(size)
    np.minimum.at(first, np.maximum(place[i], place[j]), np.minimum(place[i], place[j]))
    widths = (np.arange(size) - first).astype(float)  # The factors stay within this envelope.
    return float(widths @ widths), len(i) + size


def _jacobian_entries(problem: StructuredVI, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of the entries of [M −Aᵀ; A 0]."""
    parts, start = [], 0
    for block in problem.blocks:
        if isinstance(block.f, Affine):
            i, j, values = _entries(block.f.M, like)
            parts.append((i + start, j + start, values))
        if problem.multipliers:
            i, j, values = _entries(block.A, like)
            parts += [(i + problem.size, j + start, values), (j + start, i + problem.size, -values)]
        start += block.size
    rows, columns, values = (join(part) for part in zip(*parts, strict=True))
    return rows, columns, values


def _entries(M: LinearOperator, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if isinstance(M, Sparse):
        return M.rows, M.columns, M.read("values", like)
    m, n = M.shape
    if isinstance(M, Dense):
        each = torch.arange(m * n, device=like.device)
        return each // n, each % n, M.to_dense(like).flatten(-2)
    each = torch.arange(n, device=like.device)
    return each, each, M.matvec(like.new_ones(n))
