"""A metric on the multipliers that preconditions the constraint Σ Aᵢxᵢ = b."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, can_select
from torchvi._core.linalg.whitening import gram_factor
from torchvi._core.vectors import divide, join, positive_or, probe_vector
from torchvi.operators.algebra import hstack
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.problems.composite import diagonal_of
from torchvi.problems.structured import StructuredVI

# The constraint is factored if it has at most so many rows, and so many entries as a dense matrix.
_ROWS, _ENTRIES = 2048, 2**23
# With a slack variable, that pays only up to so many rows.
_FEW_ROWS = 256
_PROBES = 8


class Metric(NamedTuple):
    """H with ‖H^½ [A₁/g₁ … Aₘ/gₘ]‖ ≤ 1, where gᵢ = ‖Aᵢ‖."""

    H: LinearOperator
    root: LinearOperator
    """R with RᵀR = H⁻¹, so that ‖Rλ‖ is the length of a multiplier."""
    squared_norms: Tensor
    """gᵢ², `(*batch, m)`."""


def metric_of(problem: StructuredVI, like: Tensor) -> Metric:
    """Whiten the rows where that is affordable, and otherwise give them equal lengths."""
    joined = hstack([block.A for block in problem.blocks])
    norms = [block.A.norm(like).unsqueeze(-1) for block in problem.blocks]
    columns = join(
        [divide(1.0, g).expand(*g.shape[:-1], n) for g, n in zip(norms, problem.sizes, strict=True)]
    )
    scaled, (rows, size) = joined @ Diagonal(columns), joined.shape
    affordable = rows <= _ROWS and rows * size <= _ENTRIES and can_select(joined)
    pays = affordable and (rows <= _FEW_ROWS or not _has_slack(problem, like))
    H, root = _whitened(scaled, like) if pays else _equilibrated(scaled, like)
    return Metric(H, root, join(norms) ** 2)


def _has_slack(problem: StructuredVI, like: Tensor) -> bool:
    """Whether some Aᵢ is nearly a multiple of the identity. The rows are then all but white."""
    rows = like.new_zeros(problem.multipliers)
    square = [block.A for block in problem.blocks if block.size == problem.multipliers]
    sizes = [diagonal_of(A.matvec, rows).abs() for A in square]
    return any((2 * size.amin(-1) > size.amax(-1)).all() for size in sizes)


def _whitened(A: LinearOperator, like: Tensor) -> tuple[LinearOperator, LinearOperator]:
    rows, eps = A.shape[0], torch.finfo(like.dtype).eps
    eye = torch.eye(rows, dtype=like.dtype, device=like.device)
    matrix = A.rmatvec(eye.view(rows, *(1,) * len(batch_shape(A)), rows)).movedim(0, -2)
    # The ridge serves dependent rows, and caps how far H can magnify rounding.
    lower = gram_factor(matrix, ridge=eps**0.5)
    return Dense(torch.cholesky_inverse(lower).to(like)), Dense(lower.mT.to(like))


def _equilibrated(A: LinearOperator, like: Tensor) -> tuple[LinearOperator, LinearOperator]:
    probes = probe_vector(_PROBES * A.shape[1], like).sign().view(_PROBES, -1)
    squares = sum((A.matvec(probe) ** 2 for probe in probes), like.new_zeros(1))
    lengths = positive_or(squares, positive_or(squares.mean(-1, keepdim=True), 1.0)).sqrt()
    lengths = lengths * positive_or((Diagonal(1 / lengths) @ A).norm(like).unsqueeze(-1), 1.0)
    return Diagonal(1 / lengths**2), Diagonal(lengths)
