"""An intersection of linear sets as one list of constraints, for the active-set kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import join
from torchvi._kernels import serves
from torchvi.operators.dense import Dense
from torchvi.sets.base import Reals, Set
from torchvi.sets.derivatives import with_derivative
from torchvi.sets.halfspace import HalfSpace, Hyperplane
from torchvi.sets.knapsack import BoxHyperplane, CappedSimplex
from torchvi.sets.linear import Affine, Polyhedron
from torchvi.sets.polyhedral import by_kernel, with_derivatives
from torchvi.sets.simple import Box, NonNegative
from torchvi.sets.simplex import Simplex

_WITH_BOUNDS = {Box, NonNegative, Simplex, CappedSimplex, BoxHyperplane}
_LINEAR = {Reals, HalfSpace, Hyperplane, Affine, Polyhedron, *_WITH_BOUNDS}
# Bounds become dense rows. That beats Dykstra's method up to so many entries of x, or up to that
# many if each of its steps would have to project onto a polyhedron.
_SIZE, _SIZE_WITH_POLYHEDRON = 64, 512


class _Rows(NamedTuple):
    """matrix · z ≤ side, or = side if `equal`."""

    matrix: Tensor
    side: Tensor
    equal: bool = False


def onto_linear_sets(sets: Sequence[Set], x: Tensor) -> Tensor | None:
    """The projection onto the intersection, or None if the kernel does not suit or finish it."""
    kinds, n = {type(member) for member in sets}, x.shape[-1]
    too_long = kinds & _WITH_BOUNDS and n > (
        _SIZE_WITH_POLYHEDRON if Polyhedron in kinds else _SIZE
    )
    if too_long or not kinds <= _LINEAR or not serves(x):
        return None
    if any(isinstance(member, Affine) and not isinstance(member.A, Dense) for member in sets):
        return None
    blocks = [block for member in sets for block in _rows_of(member, x) if block.matrix.shape[-2]]
    if not blocks:
        return None
    blocks.sort(key=lambda block: not block.equal)
    rows = join([block.matrix.flatten(-2) for block in blocks]).unflatten(-1, (-1, n))
    b = join([side.expand(*side.shape[:-1], matrix.shape[-2]) for matrix, side, _ in blocks])
    found = by_kernel(x, rows, b, sum(block.matrix.shape[-2] for block in blocks if block.equal))
    if found is None:
        return None
    with torch.no_grad():
        inside = sets[-1].project(found.point)
    return with_derivative(inside, with_derivatives(found, x, rows, b))


def _rows_of(member: Set, x: Tensor) -> list[_Rows]:
    if isinstance(member, Affine | Polyhedron):
        return [_Rows(member.A.to_dense(x), member.read("b", x), isinstance(member, Affine))]
    if isinstance(member, HalfSpace | Hyperplane):
        normal, offset = member.read("normal", x), member.read("offset", x)
        return [_Rows(normal.unsqueeze(-2), offset, isinstance(member, Hyperplane))]
    if isinstance(member, BoxHyperplane):
        return _rows_of(member.box, x) + _rows_of(member.plane, x)
    if isinstance(member, Reals):
        return []
    eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    if isinstance(member, Box):
        return [_Rows(-eye, -member.read("lower", x)), _Rows(eye, member.read("upper", x))]
    blocks = [_Rows(-eye, x.new_zeros(1))]
    if isinstance(member, Simplex | CappedSimplex):
        blocks.append(_Rows(torch.ones_like(eye[:1]), member.read("total", x), equal=True))
    if isinstance(member, CappedSimplex):
        blocks.append(_Rows(eye, x.new_ones(1)))
    return blocks
