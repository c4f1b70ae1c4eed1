"""Sets of matrices that are given by their eigenvalues or singular values.

The derivatives of `eigh` and `svd` are infinite at repeated values, although the projections are
smooth there. So these take theirs from divided differences, after Daleckii and Krein.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvi._core.tensors import Value
from torchvi._core.vectors import divide
from torchvi.sets.base import Set
from torchvi.sets.search import needs_slope, with_slope
from torchvi.sets.simplex import onto_l1_ball


class PositiveSemidefiniteCone(Set):
    """The symmetric matrices without a negative eigenvalue. The input need not be symmetric.

    >>> PositiveSemidefiniteCone()(torch.tensor([[0.0, 2.0], [2.0, 0.0]]))
    tensor([[1.0000, 1.0000],
            [1.0000, 1.0000]])
    """

    dims = 2

    def project(self, x: Tensor) -> Tensor:
        if x.shape[-2] != x.shape[-1]:
            raise ValueError(
                f"x must be square in its last two dimensions, but has shape {tuple(x.shape)}."
            )
        x, spoilt = finite_part((x + x.mT) / 2)
        values, vectors = torch.linalg.eigh(x.detach())
        kept = values.relu()
        point = (vectors * kept.unsqueeze(-2)) @ vectors.mT
        if needs_slope(x):
            slopes = divide(_pairs(kept, 1), _pairs(values.abs(), 1))
            point = with_slope(point, vectors @ (slopes * (vectors.mT @ x @ vectors)) @ vectors.mT)
        return (point + point.mT) / 2 + spoilt


class NuclearBall(Set):
    """The matrices whose singular values sum to at most `radius`."""

    dims = 2

    def __init__(self, radius: Value) -> None:
        super().__init__()
        self.hold("radius", radius, dims=0)
        self._require_at_least("radius", 0)

    def project(self, x: Tensor) -> Tensor:
        radius = self.read("radius", x)
        return shrink_singular_values(
            x, lambda s: (onto_l1_ball(s, radius), s.sum(-1, keepdim=True) < radius)
        )


def finite_part(x: Tensor) -> tuple[Tensor, Tensor]:
    """Matrices with zeros for those that are not finite, and NaN or 0 to add back for each.

    A factorisation would raise for the whole batch.
    """
    good = x.isfinite().flatten(-2).all(-1)[..., None, None]
    return torch.where(good, x, 0.0), torch.where(good, x.new_zeros(()), torch.nan)


def shrink_singular_values(x: Tensor, shrink: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Tensor:
    """x with its singular values soft-thresholded.

    `shrink` gives the new values, and whether the threshold is zero, `(*batch, 1)`.
    """
    if x.shape[-2] < x.shape[-1]:
        return shrink_singular_values(x.mT, shrink).mT
    x, spoilt = finite_part(x)
    left, values, right = torch.linalg.svd(x.detach(), full_matrices=False)
    if not needs_slope(x):
        return (left * shrink(values)[0].unsqueeze(-2)) @ right + spoilt
    turned = (x - x.detach()) @ right.mT
    change = left.mT @ turned
    stretch = change.diagonal(dim1=-2, dim2=-1)
    shrunk, untouched = shrink(values + stretch)

    kept = shrunk.detach()
    active = ((kept > 0) | untouched).to(x.dtype)
    both = active.unsqueeze(-1) * active.unsqueeze(-2)
    differences = divide(_pairs(kept, -1), _pairs(values, -1)).clamp(0, 1).maximum(both)
    sums = divide(_pairs(kept, 1), _pairs(values, 1), both)
    twist = change - stretch.diag_embed()
    core = (differences * (twist + twist.mT) + sums * (twist - twist.mT)) / 2 + shrunk.diag_embed()
    outside = (turned - left @ change) * divide(kept, values, active).unsqueeze(-2)
    return (left @ core + outside) @ right + spoilt


def _pairs(values: Tensor, sign: int) -> Tensor:
    return values.unsqueeze(-1) + sign * values.unsqueeze(-2)
