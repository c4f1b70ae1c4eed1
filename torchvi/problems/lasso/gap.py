"""The duality gap of each form of the LASSO.

A dual point must have ‖(Aᵀν)ᵢ‖ ≤ weightsᵢ for each term, and is scaled down until it does. No
scaling helps a term of weight 0, so the correlations of those are a residual of their own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, norm, square
from torchvi.problems.base import Residual
from torchvi.problems.lasso.misfit import Misfit
from torchvi.problems.lasso.regulariser import Regulariser

# Rounding in Aᵀν is not counted against the dual point, up to this fraction of ‖Aᵀν‖∞.
_MOST_FORGIVEN = 5e-4
# A free term's correlation is held to this fraction of the tolerance, as no gap bounds its effect.
_FREE = 0.1


class _Correlations(NamedTuple):
    """Aᵀv − l2 · x, and for each term its size and the rounding to expect in that."""

    gradient: Tensor
    sizes: Tensor
    error: Tensor
    usual: Tensor
    """The rounding of the terms that x uses. What a long column has beyond it is forgiven, or that
    column would spoil every certificate."""
    lengths: Tensor
    """Those of the columns."""

    @classmethod
    def of(
        cls, data: Misfit, reg: Regulariser, x: Tensor, v: Tensor, terms: Tensor
    ) -> "_Correlations":
        gradient = data.A.rmatvec(v)
        if data.l2 is not None:
            gradient = gradient - data.read("l2", x) * x
        with torch.no_grad():
            lengths, used = reg.sizes(data.column_lengths(x)), reg.sizes(x)
            unit = 4 * torch.finfo(x.dtype).eps * terms
            usual = 2 * unit * divide(dot(lengths, used), used.sum(-1, keepdim=True))
        return cls(gradient, reg.sizes(reg.restrict(gradient)), unit * lengths, usual, lengths)

    def beyond_rounding(self) -> Tensor:
        """The sizes, but 0 for those within rounding: no least-squares fit could pass otherwise."""
        return (self.sizes - (self.error - self.usual).relu()) * (self.sizes > self.error)


def least_squares_gap(data: Misfit, reg: Regulariser, x: Tensor) -> list[Residual]:
    """The residuals with a penalty or a radius. l2 counts as n further rows of A."""
    y, r = data.target(x), data.residual(x)
    weighted_y, weighted_r = data.weighted(y), data.weighted(r)
    start, misfit, terms = dot(y, weighted_y), dot(r, weighted_r), _root(dot(y, weighted_y))
    if data.l2 is not None:
        misfit = misfit + data.read("l2", x) * square(x)
    found = _Correlations.of(data, reg, x, weighted_r, terms)
    sizes, alignment, size = found.beyond_rounding(), dot(x, found.gradient), reg.norm(x)
    largest = _dual_norm(reg, sizes)
    free = None if reg.weights is None else reg.read("weights", x) == 0
    if reg.radius is None:
        penalty = reg.read("penalty", x)
        if isinstance(reg.penalty, Tensor) or reg.penalty == 0:
            free = penalty == 0 if free is None else free | (penalty == 0)
        fraction = torch.where(penalty == 0, 1.0, divide(penalty, largest, 1.0).clamp(max=1))
        gap = (1 - fraction) ** 2 * misfit / 2 + penalty * size - fraction * alignment
        # A little under ½‖y‖², so that the gap passes when it is recomputed more precisely too.
        residuals = [Residual(gap.abs(), 0.48 * start)]
    else:
        radius = reg.read("radius", x)
        # ½‖r‖² bounds the gap too. With ‖y‖ for one of its factors, rtol limits ‖r‖ / ‖y‖ itself
        # and not its square, as noiseless recovery needs.
        gap = (
            (radius * largest - alignment)
            .abs()
            .minimum(_root(misfit) * _root(misfit.maximum(start)) / 2)
        )
        residuals = [Residual(gap, start / 2), Residual((size - radius).relu(), radius)]
    return residuals if free is None else [*residuals, _free(free, sizes, found.lengths, terms)]


def pursuit_gap(
    data: Misfit, reg: Regulariser, noise: Tensor, x: Tensor, nu: Tensor
) -> list[Residual]:
    """The residuals with a noise level, whose multiplier ν has Aᵀν − l2 · x ∈ ∂Ω(x)."""
    y, r, length = data.target(x), data.residual(x), norm(nu)
    if data.row_weights is not None:
        root = data.root(x)
        nu = nu * (root > 0)
        length = norm(divide(nu, root))
    found = _Correlations.of(data, reg, x, nu, length)
    sizes = found.sizes - 4 * (found.error - found.usual).relu()
    forgiven = found.usual < _MOST_FORGIVEN * sizes.amax(-1, keepdim=True)
    largest = _dual_norm(reg, torch.where(forgiven, sizes - 2 * found.usual, found.sizes))
    fraction, objective = divide(1.0, largest.relu(), 1.0), reg.norm(x)
    if data.l2 is not None:  # The ridge's part of the bound falls if ν is scaled up.
        fraction = fraction.clamp(max=1)
    bound = fraction * (dot(nu, y) - noise * length)  # No feasible point has a lower objective.
    if data.l2 is not None:
        ridge = data.read("l2", x) * square(x) / 2
        objective, bound = objective + ridge, bound - fraction**2 * ridge
    # No row may exceed the noise level either, in its own units.
    weighted = r if data.row_weights is None else data.root(x) * r
    with torch.no_grad():
        units = data.row_units(x)
    excess = (norm(weighted) - noise).maximum(norm((weighted.abs() - noise).relu() / units))
    residuals = [
        Residual(excess, _root(dot(y, data.weighted(y)))),
        Residual((objective - bound.relu()).relu(), objective),
    ]
    if reg.weights is None:
        return residuals
    free = (reg.read("weights", x) == 0) & (objective > 0)
    return [*residuals, _free(free, found.beyond_rounding(), found.lengths, length / _FREE)]


def _dual_norm(reg: Regulariser, sizes: Tensor) -> Tensor:
    """The largest size over its weight, among the terms whose weight is positive and finite."""
    if reg.weights is not None:
        sizes = divide(sizes, reg.finite_weights(sizes))
    return sizes.amax(-1, keepdim=True)


def _free(free: Tensor, sizes: Tensor, lengths: Tensor, terms: Tensor) -> Residual:
    return Residual((divide(sizes, lengths) * free).amax(-1, keepdim=True), _FREE * terms)


def _root(value: Tensor) -> Tensor:
    """√value, with gradient 0 at 0."""
    return torch.where(value == 0, 0.0, torch.where(value == 0, 1.0, value).sqrt())
