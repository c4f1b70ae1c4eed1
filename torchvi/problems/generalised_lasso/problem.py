"""The generalised LASSO: a least-squares fit with a sum of norms of Dx, in a box."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import Value
from torchvi._core.vectors import divide, dot, join, norm, positive_or, square
from torchvi.operators.base import LinearOperator
from torchvi.penalties._dual import Balls, Conjugate, Planes
from torchvi.penalties.base import times_step
from torchvi.problems.base import Condition, Iterate, Problem, Residual
from torchvi.problems.error_bound import Accuracy
from torchvi.problems.lasso.misfit import Misfit
from torchvi.sets.groups import Groups
from torchvi.sets.simple import Box

# With an A, the relative error in x is taken to be the forces' relative imbalance over this.
_SOFTNESS = 3.0
# A force below this fraction of ‖A‖² ‖x‖ is too small to measure the others against.
_NEGLIGIBLE = 1e-6
# Below this fraction, the same imbalance leaves a larger error, so it is weighted more.
_WEAK = 2e-3


class Fit(Problem):
    """min ½‖Ax − y‖² + g(Dx) over a box, for a convex g that is given by its conjugate.

    The multiplier is p, for Dx. Unless A is the identity, q follows it, for the residual Ax − y.

    Args:
        data: A and y, with any row weights and ridge.
        denoises: whether A is the identity, with neither.
    """

    _unnamed = ("data",)
    size: int

    def __init__(self, data: Misfit, D: LinearOperator, box: Box | None, denoises: bool) -> None:
        super().__init__()
        self.data, self.transform, self.box, self.denoises = data, D, box, denoises
        self.size, self.multipliers = data.size, D.shape[0] + (0 if denoises else data.A.shape[0])

    def conjugate(self, like: Tensor) -> Conjugate:
        """The conjugate of g."""
        raise NotImplementedError

    def pull(self, like: Tensor) -> Tensor:
        """Minus the gradient of the smooth part at x = 0."""
        return self.data.A.rmatvec(self.data.weighted(self.data.target(like)))

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of the smooth part."""
        return self.data.forward(x)

    def force(self, x: Tensor, q: Tensor) -> Tensor:
        """That gradient, if q were the residual."""
        force = self.data.A.rmatvec(self._rooted(q))
        return force if self.data.l2 is None else force.addcmul(self.data.read("l2", x), x)

    def misfit(self, x: Tensor) -> Tensor:
        """Ax − y, times the roots of the row weights."""
        return self._rooted(self.data.A.matvec(x) - self.data.target(x))

    def _rooted(self, v: Tensor) -> Tensor:
        return v if self.data.row_weights is None else self.data.root(v) * v

    def dual_step(self, x: Tensor) -> Tensor:
        """The size of p over that of Dx, for an x of this size: a step for p that suits both."""
        raise NotImplementedError

    def gains(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The Lipschitz constant of `gradient`, and ‖D‖. Both are positive, and `(*batch, 1)`."""
        with torch.no_grad():
            gain = self.transform.norm(like).unsqueeze(-1)
            return positive_or(self.data.lipschitz(like), 1.0), positive_or(gain, 1.0)

    def parts(self, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """p and q."""
        rows = self.transform.shape[0]
        return multiplier[..., :rows], multiplier[..., rows:]

    def project(self, x: Tensor) -> Tensor:
        return x if self.box is None else self.box.project(x)

    def unbalanced(self, x: Tensor, force: Tensor, lipschitz: Tensor) -> Tensor:
        """The part of a force on x that the bounds do not take up."""
        if self.box is None:
            return force
        lower, upper = self.box.read("lower", x), self.box.read("upper", x)
        return force.clamp(lipschitz * (x - upper), lipschitz * (x - lower))

    def length(self, x: Tensor, pull: Tensor, lipschitz: Tensor) -> Tensor:
        """‖x‖, or a thousandth of what the data suggest if it is less: the solution may be 0."""
        return norm(x).maximum(1e-3 * norm(pull) / lipschitz)

    def spread(self, x: Tensor, p: Tensor, gain: Tensor) -> Tensor:
        """A bound on the norm of the terms that Dx sums. Its rounding is proportional to that."""
        return gain * (norm(x) + gain * norm(p) if self.denoises else norm(x))


class _Optimality(NamedTuple):
    """How far a point is from optimal. Each is `(*batch, 1)`."""

    residual: Residual
    error: Tensor
    """The relative error in x. Without an A, a bound on it."""
    size: Tensor
    """‖A‖ ‖x‖."""
    unregularised: Tensor | None
    """Whether the norm's force is negligible, so that x rests on an A of unknown condition."""


class GeneralisedLasso(Fit):
    """min ½‖Ax − y‖² + penalty · Σ weightsᵢ ‖(Dx)ᵢ‖ over a box. The sum is over `groups`.

    Without an A the residual is the duality gap, which is at least ½‖x − x*‖². With one, the gap
    holds only for multipliers whose forces on x balance, so their squared imbalance is added.
    """

    weights: Tensor | float | None

    def __init__(
        self,
        data: Misfit,
        D: LinearOperator,
        groups: Groups | None,
        penalty: Value,
        weights: Value | None,
        box: Box | None,
        denoises: bool,
        owner: str,
    ) -> None:
        super().__init__(data, D, box, denoises)
        self.groups = groups
        self.hold("penalty", penalty, dims=0)
        self.hold("weights", weights, dims=1)
        for part in (self, data):
            for name in part._dims.keys() - {"y"}:
                if getattr(part, name) is not None:
                    part._require_at_least(name, 0, owner=owner)
        batch_shape(self)
        dtype_like(self)

    def conjugate(self, like: Tensor) -> Balls:
        radii, groups = self.read("penalty", like), self.groups
        if self.weights is not None:
            largest = torch.finfo(like.dtype).max  # So that a weight of 0 frees its term even then.
            radii = times_step(self.read("weights", like), radii.clamp(max=largest))
        if isinstance(groups, Planes) and radii.shape[-1] == groups.pixels:
            radii = radii.tile(groups.per_pixel)
        count = self.transform.shape[0] if groups is None else groups.count
        return Balls(radii.expand(*radii.shape[:-1], count), groups)

    def dual_step(self, x: Tensor) -> Tensor:
        lipschitz, gain = self.gains(x)
        most = lipschitz / gain**2  # With it, the data could hardly push p further.
        step = 3 * norm(self.conjugate(x).radii) / (gain * norm(x))
        return positive_or(step, most).minimum(most)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        return self._optimality(point).residual

    def _optimality(self, point: Iterate) -> _Optimality:
        x, D, eps = point.x, self.transform, torch.finfo(point.x.dtype).eps
        (lipschitz, gain), balls = self.gains(x), self.conjugate(x)
        p, q = self.parts(point.multiplier)
        p = balls.prox(p, gain)
        z, push, misfit = D.matvec(x), D.rmatvec(p), self.misfit(x)
        # A radius far beyond any p is cut, or the least error in Dx would make the gap huge.
        radii = balls.radii.minimum(32 * (lipschitz * norm(x) / gain + norm(p)))
        terms = radii * balls.sizes(z)
        gap = (terms - balls.sum(p * z)).sum(-1, keepdim=True)
        if self.box is not None:
            gap = gap + lipschitz * norm(x - self.project(x)) * norm(x)
        objective = terms.sum(-1, keepdim=True) + square(misfit) / 2
        rounding = (
            eps * self.spread(x, p, gain) / (2 * self.size**0.5) * radii.sum(-1, keepdim=True)
        )
        if self.denoises:
            y = self.pull(x)
            length, centre = self.length(x, y, lipschitz), y - push
            nearest = self.project(centre)
            gap = gap + dot(x - nearest, (x + nearest) / 2 - centre).abs()
            residual = Residual((gap - rounding).relu(), objective.minimum(length**2 / 20))
            return _Optimality(residual, divide((2 * gap.relu()).sqrt(), length), length, None)

        root, resistance = lipschitz.sqrt(), norm(push)
        size = norm(self._rooted(self.data.target(x))) / root + norm(x)
        length, least = norm(x).maximum(1e-3 * size), _NEGLIGIBLE * lipschitz * size
        if self.data.l2 is not None:
            l2 = self.data.read("l2", x)
            objective, resistance = objective + l2 * square(x) / 2, resistance + l2 * norm(x)
        # A small penalty adds little to the objective, yet it alone fixes x where A does not.
        scale = (objective + least**2 / lipschitz).minimum((resistance + least) * length)
        # At the default tolerances, this cap and the one above keep the error within its limit.
        scale = scale.minimum(lipschitz * length**2 / 100)
        gap, rounding = gap + square(misfit - q) / 2, rounding + lipschitz * (eps * size) ** 2
        net = norm(self.unbalanced(x, self.force(x, q) + push, lipschitz))
        noise = eps * (lipschitz * size / 32 + gain * norm(p))
        weakness = divide(_WEAK * lipschitz * length, resistance + least).clamp(min=1).sqrt()
        unit = (resistance + least) / weakness
        imbalance = _SOFTNESS * divide((net - noise).relu(), unit)
        residual = Residual((gap - rounding).relu() + scale * imbalance**2, scale)
        by_gap = divide((2 * gap.relu() / lipschitz).sqrt(), length)
        error = by_gap.maximum(divide(net, unit) / _SOFTNESS)
        return _Optimality(residual, error, root * length, resistance < least)

    def error(
        self, point: Iterate, reference_scale: Tensor, wanted: Tensor, accuracy: Accuracy
    ) -> Tensor:
        _, error, size, unregularised = self._optimality(point)
        if unregularised is not None and (wanted := wanted & unregularised).any():
            error = error.where(~wanted, super().error(point, reference_scale, wanted, accuracy))
        # Where squares underflow, every residual is 0.
        tiny = size < torch.finfo(size.dtype).tiny ** 0.4
        return error.masked_fill(tiny & (self.data.target(size) != 0).any(-1, keepdim=True), 1.0)

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        x, p = point.x, self.parts(point.multiplier)[0]
        (lipschitz, gain), D, sizes = self.gains(x), self.transform, [self.size, p.shape[-1]]
        unit = lipschitz / gain  # p in this unit has the size of x.

        def function(u: Tensor, shift: Tensor | None = None) -> Tensor:
            x, p = u.split(sizes, -1)
            trial = join(
                [x - self.gradient(x) / lipschitz - D.rmatvec(p) / gain, p + D.matvec(x) / gain]
            )
            x, p = (trial if shift is None else trial + shift).split(sizes, -1)
            return u - join([self.project(x), self.conjugate(x).prox(unit * p, unit) / unit])

        def decode(u: Tensor) -> Iterate:
            x, p = u.split(sizes, -1)
            return Iterate(x, unit * p if self.denoises else join([unit * p, self.misfit(x)]))

        return Condition(join([x, p / unit]), function, decode, None, function)


class Reconstruction(GeneralisedLasso):
    """Total variation with an A. Only its default tolerance differs, which suits images."""

    rtol = 1e-3


class Denoising(GeneralisedLasso):
    """Total variation without one."""

    # At this gap x is within 0.5% of the minimiser for certain, and typically within 0.03%.
    rtol = 2e-4
