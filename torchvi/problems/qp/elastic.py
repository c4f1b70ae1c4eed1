"""Soft constraints as hard ones, with a priced variable for each way that a row can be violated."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.vectors import join
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.operators.sparse import Sparse
from torchvi.problems.base import Iterate
from torchvi.problems.qp.entries import (
    Zero,
    assembled,
    coordinates,
    has_entries,
    is_diagonal,
    written_out,
)
from torchvi.problems.qp.matrices import Matrices


def elastic_matrices(matrices: Matrices, like: Tensor) -> Matrices:
    """Those of the program in (x, s⁺, s⁻, t) with Ax − s⁺ + s⁻ = b and Gx − t ≤ h.

    Of a cone, only the head has a use for t.
    """
    n, (p, m), P = matrices.size, matrices.heights, matrices.P
    width = n + 2 * p + m
    if is_diagonal(P):
        P = Diagonal(pad(P.matvec(like.new_ones(n)), (0, width - n)))
    else:
        P = Zero((width, width)) if isinstance(P, Zero) else padded(P, (width, width), {}, like)
    A = padded(matrices.A, (p, width), {n: -1.0, n + p: 1.0}, like) if p else None
    G = padded(matrices.G, (m, width), {n + 2 * p: -1.0}, like) if m else None
    return Matrices(P, G, A, cones=matrices.cones).sharing(matrices)


def violations(matrices: Matrices, point: Iterate, upper: Tensor, price: Tensor) -> Tensor:
    """(s⁺, s⁻, t) at a point. A row whose multiplier is far below the price must hold."""
    excess, paying = matrices.matvec(point.x) - upper, point.multiplier.abs() > price / 2
    if cones := matrices.second_order():
        own = cones.of(excess)
        excess = cones.into(excess, cones.joined(own + cones.tail_norm(own), 0 * own))
    equality, inequality = excess.where(paying, 0.0).split(matrices.heights, -1)
    return join([equality, -equality, inequality]).relu()


def padded(
    M: LinearOperator, shape: tuple[int, int], diagonals: dict[int, float], like: Tensor
) -> LinearOperator:
    """M in the corner of a larger matrix, with a multiple of the identity from some columns on."""
    height, each = M.shape[0], torch.arange(M.shape[0], device=like.device)
    added = [(each, each + k, like.new_full((height,), sign)) for k, sign in diagonals.items()]
    if not has_entries(M):
        inner = _selection((shape[0], height), like) @ M @ _selection((M.shape[1], shape[1]), like)
        return sum((assembled(shape, *entries) for entries in added), inner)
    if isinstance(M := written_out(M, like), Sparse):
        rows, columns, _ = coordinates(M)
        blocks = [(rows, columns, M.read("values", like)), *added]
        return assembled(shape, *map(join, zip(*blocks, strict=True)))
    constant = like.new_zeros(shape)
    for k, sign in diagonals.items():
        constant.diagonal(k).narrow(0, 0, height).fill_(sign)
    return Dense(pad(M.matrix, (0, shape[1] - M.shape[1], 0, shape[0] - height)) + constant)


def _selection(shape: tuple[int, int], like: Tensor) -> Sparse:
    each = torch.arange(min(shape), device=like.device)
    return assembled(shape, each, each, like.new_ones(len(each)))
