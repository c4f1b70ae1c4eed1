"""Sets of matrices that are given by their eigenvalues or singular values.

The derivatives of `eigh` and `svd` are infinite at repeated values, although the projections are
smooth there. So each projection is written as its Taylor polynomial of degree two, in a change of x
that is zero. The coefficients are divided differences, after Daleckii and Krein.
"""

import torch
from torch import Tensor

from torchvi._core.devices import decompose
from torchvi._core.tensors import Value, concrete, has_float64
from torchvi._core.vectors import divide, positive_or
from torchvi.sets.base import Set
from torchvi.sets.derivatives import needs_derivative, perturbation
from torchvi.sets.simplex import onto_l1_ball

# A matrix is graded if a tenth of its entries are so many times smaller than its largest.
_GRADED = 1000


class PositiveSemidefiniteCone(Set):
    """The cone {X : X = Xᵀ, X ⪰ 0}: symmetric matrices without a negative eigenvalue.

    It acts on `(*batch, n, n)`. The input need not be symmetric.

    Examples:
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
        if x.shape[-1] == 0:
            return x
        dtype, x = x.dtype, _widened_if_graded(x)
        x, nan_or_zero = finite_part(_with_bounded_diagonal(x / 2 + x.mT / 2))
        values, vectors = decompose(torch.linalg.eigh, x.detach())
        core = vectors * values.relu().unsqueeze(-2)
        if needs_derivative(x):
            change = vectors.mT @ perturbation(x) @ vectors
            core = core + vectors @ _expand_positive_part(values, values > 0, change)[0]
        point = core @ vectors.mT
        return (point / 2 + point.mT / 2 + nan_or_zero).to(dtype)


class NuclearBall(Set):
    """The ball {X : Σ σᵢ(X) ≤ radius}, where σᵢ are the singular values.

    It acts on `(*batch, rows, columns)`.

    Args:
        radius: at least 0. A number, or `(*batch,)`.

    Examples:
        >>> NuclearBall(2.0)(torch.tensor([[3.0, 0.0], [0.0, 2.0]]))
        tensor([[1.5000, 0.0000],
                [0.0000, 0.5000]])
    """

    dims = 2

    def __init__(self, radius: Value) -> None:
        super().__init__()
        self.hold("radius", radius, dims=0)
        self._require_at_least("radius", 0)

    def project(self, x: Tensor) -> Tensor:
        return shrink_singular_values(x, self.read("radius", x), is_radius=True)


def finite_part(x: Tensor) -> tuple[Tensor, Tensor]:
    """Matrices with zeros for those that are not finite, and NaN or 0 to add back for each.

    A factorisation would raise for the whole batch.
    """
    good = x.isfinite().flatten(-2).all(-1)[..., None, None]
    return torch.where(good, x, 0.0), torch.where(good, x.new_zeros(()), torch.nan)


def shrink_singular_values(x: Tensor, level: Tensor, *, is_radius: bool) -> Tensor:
    """x with its singular values soft-thresholded by τ.

    `level`, `(*batch, 1)`, is τ itself, or the radius to which τ brings the sum of the values.
    """
    if x.shape[-2] < x.shape[-1]:
        return shrink_singular_values(x.mT, level, is_radius=is_radius).mT
    if x.shape[-1] == 0:
        return x + level.unsqueeze(-1)
    dtype, (x, nan_or_zero) = x.dtype, finite_part(_widened_if_graded(x))
    level = level.to(x.dtype)
    left, values, right = decompose(torch.linalg.svd, x.detach(), full_matrices=False)
    fixed = level.detach()
    kept = onto_l1_ball(values, fixed) if is_radius else (values - fixed).relu()
    core = left * kept.unsqueeze(-2)
    if needs_derivative(x, level):
        change = perturbation(x) @ right.mT
        core = core + _expand_shrinkage(left, values, kept, change, level, is_radius)
    return (core @ right + nan_or_zero).to(dtype)


def _expand_positive_part(
    values: Tensor, positive: Tensor, change: Tensor
) -> tuple[Tensor, Tensor]:
    """What a symmetric `change` of diag(values) adds to its positive part, to second order.

    The second result is the projector onto that part's range, to first order.
    """
    sizes, crossing = values.abs(), positive.unsqueeze(-1) != positive.unsqueeze(-2)
    inverse_gaps = divide(crossing.to(values.dtype), _pair_sums(sizes))
    rotation = inverse_gaps * change
    both = positive.unsqueeze(-1) & positive.unsqueeze(-2)
    first = (both + _pair_sums(values.relu()) * inverse_gaps) * change
    mixed = sizes.unsqueeze(-1) * inverse_gaps * (rotation @ (change * ~crossing))
    second = (rotation * sizes.unsqueeze(-2)) @ rotation + mixed + mixed.mT
    return first + second, positive.to(values.dtype).diag_embed() + rotation


def _expand_shrinkage(
    left: Tensor, values: Tensor, kept: Tensor, change: Tensor, level: Tensor, is_radius: bool
) -> Tensor:
    """What a `change` of X = left · diag(values) adds to its shrinkage, to second order.

    The shrinkage is X Z (Z + τ)⁻¹, where Z is the positive part of (XᵀX)^½ − τ.
    """
    fixed, sums = level.detach(), _pair_sums(values)
    threshold = (values - kept)[..., :1] if is_radius else fixed.minimum(2 * values[..., :1] + 1)
    untouched = values.sum(-1, keepdim=True) < fixed if is_radius else fixed == 0
    active = (kept > 0) | untouched
    if is_radius:  # A ball of radius 0 grows toward the largest value.
        active = active | (values == values[..., :1])

    half = divide(values.unsqueeze(-1), sums) * (left.mT @ change)
    root = half + half.mT
    root = root + (change.mT @ change - root @ root) * divide(1.0, sums)
    shifted = torch.where(active, kept, (values - threshold).clamp(max=0))
    dz, projector = _expand_positive_part(shifted, active, root)

    dt = perturbation(level)
    if is_radius:  # τ moves so that the trace of Z stays the radius.
        trace = dz.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
        dt = torch.where(untouched, 0.0, (trace - dt) / active.sum(-1, keepdim=True))
    dz = dz - dt.unsqueeze(-1) * projector

    # With D = diag(kept + τ), the factor Z (Z + τ)⁻¹ is diag(gain) + D⁻¹H.
    floored = values.maximum(threshold)
    gain, inverse = divide(kept, floored, untouched.to(kept.dtype)), divide(1.0, floored)
    h = dz * (threshold * inverse).unsqueeze(-2) - (gain * dt).diag_embed()
    h = h - (h @ dz + h * dt.unsqueeze(-1)) * inverse.unsqueeze(-2)
    scaled = (left * values.unsqueeze(-2) + change) * inverse.unsqueeze(-2)
    return change * gain.unsqueeze(-2) + scaled @ h


def _pair_sums(values: Tensor) -> Tensor:
    return values.unsqueeze(-1) + values.unsqueeze(-2)


def _widened_if_graded(x: Tensor) -> Tensor:
    """x in float64, unless its entries are seen to be of like size.

    A factorisation rounds every entry relative to the largest.
    """
    if x.dtype == torch.float64 or not has_float64(x.device):
        return x
    if concrete(x):
        sizes = x.detach().abs().flatten(-2)
        small = (sizes > 0) & (_GRADED * sizes < sizes.amax(-1, keepdim=True))
        if not (10 * small.sum(-1) > sizes.shape[-1]).any():
            return x
    return x.double()


def _with_bounded_diagonal(x: Tensor) -> Tensor:
    """A symmetric x with no diagonal entry below −s/√ε, where s is the size of the other entries.

    Such an entry masks its row and column. Raising it moves the projection by at most about √ε·s,
    which is less than its rounding would.
    """
    diagonal = torch.eye(x.shape[-1], dtype=torch.bool, device=x.device)
    size = torch.where(diagonal, x, x.abs()).detach().amax((-2, -1), keepdim=True)
    return x.clamp(min=-positive_or(size, 1.0) / torch.finfo(x.dtype).eps ** 0.5)
