"""One factorisation of A, after which every sample can have its own penalty for free."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.linalg.whitening import in_float64, singular_axes
from torchvi.operators.dense import Dense
from torchvi.problems.lasso.problem import Lasso
from torchvi.sets.groups import Groups

# Columns get units of their own, which cost a sort in each step with a radius, if one is so many
# times longer than another. One that is negligible beside the longest is left as it is.
_UNEVEN, _NEGLIGIBLE = 4.0, 1e-12


class SingularBasis(NamedTuple):
    """A = UB · diag(units), where U has orthonormal columns and BBᵀ = diag(values).

    Row weights are part of this A.
    """

    U: Dense
    B: Dense
    values: Tensor
    """The squares of the singular values, `(*batch, min(m, n))`. Where one is 0, so is its column
    of U."""
    units: Tensor
    """The lengths of A's columns, `(*batch, n)`, or a single 1 if they are all alike. A group's
    columns share the largest."""


def singular_basis(problem: Lasso, like: Tensor) -> SingularBasis:
    """Factor A, or reuse its factors if it has not changed."""
    data, groups = problem.data, problem.regulariser.groups
    if data.row_weights is not None:
        return _factor(data.root(like).unsqueeze(-1) * data.A.to_dense(like), groups)
    sizes = None if groups is None else tuple(groups.owner.tolist())
    key = ("singular basis", like.dtype, sizes)
    return data.A.derived(key, lambda: _factor(data.A.to_dense(like), groups))


def _factor(matrix: Tensor, groups: Groups | None) -> SingularBasis:
    precise = in_float64(matrix)
    units = _units(precise, groups)
    precise = precise / units.unsqueeze(-2)
    values, U = singular_axes(precise, torch.finfo(matrix.dtype).eps)
    U, B, values, units = (t.to(matrix) for t in (U, U.mT @ precise, values, units))
    return SingularBasis(Dense(U.contiguous()), Dense(B), values, units)


def _units(matrix: Tensor, groups: Groups | None) -> Tensor:
    lengths = matrix.square().sum(-2).sqrt()
    if groups is not None:
        lengths = groups.spread(groups.max(lengths))
    longest = lengths.amax(-1, keepdim=True)
    lengths = torch.where(lengths > _NEGLIGIBLE * longest, lengths, longest)
    uneven = _UNEVEN * lengths.amin(-1, keepdim=True) < longest
    return torch.where(uneven & (longest > 0), lengths, 1.0) if uneven.any() else matrix.new_ones(1)
