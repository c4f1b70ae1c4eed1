"""An entry as a function of its logit y: the exponential, or the sigmoid for a binary entropy.

The entropy's gradient is y + shift. Methods keep y and not x, so that small entries keep their
relative accuracy.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

# Below this logit, x is zero in any dtype.
_LOWEST = -1e4


class Entries(NamedTuple):
    """x = anchor + offset, where the anchor is 0 or 1 and the offset keeps all its digits."""

    anchor: Tensor
    offset: Tensor
    slope: Tensor
    """dx/dy."""


class Exponential:
    """x = exp(y), for Σ x log x."""

    shift, top = 1.0, torch.inf
    _newton_steps = 3

    def __call__(self, y: Tensor) -> Tensor:
        return y.exp()

    def logit(self, x: Tensor) -> Tensor:
        """y, which is infinite where x is not strictly inside its range."""
        return x.clamp(min=0).log()

    def entries(self, y: Tensor) -> Entries:
        """x, split so that sums of entries can be formed without cancellation."""
        x = y.exp()
        return Entries(x.new_zeros(1), x, x)

    def log_slope(self, y: Tensor) -> Tensor:
        """log(dx/dy), which does not underflow."""
        return y

    def proximal_logit(self, u: Tensor, weight: Tensor) -> Tensor:
        """The y with weight · y + x(y) = u, for a positive weight. It has no gradient."""
        # x / weight is Wright's omega function of t. Winitzki's formula gives that to 2%.
        u, log_weight = u.maximum(_LOWEST * weight), weight.log()
        t = u / weight - log_weight
        soft = softplus(t)
        omega = soft * (1 - soft.log1p() / (2 + soft))
        y = torch.where(t < 0, t - omega, omega.log()) + log_weight
        y = torch.where(t > 1e6, u.log(), y)
        for _ in range(self._newton_steps):
            y = self._newton_step(y, u, weight)
        return y

    def _newton_step(self, y: Tensor, u: Tensor, weight: Tensor) -> Tensor:
        x = y.exp()
        return y - (weight * y + x - u) / (weight + x)


class Sigmoid(Exponential):
    """x = 1 / (1 + exp(−y)), for Σ x log x + (1 − x) log(1 − x)."""

    shift, top = 0.0, 1.0
    _newton_steps = 5

    def __call__(self, y: Tensor) -> Tensor:
        anchor, offset, _ = self.entries(y)  # The derivative of torch's sigmoid rounds to 0 near 1.
        return anchor + offset

    def logit(self, x: Tensor) -> Tensor:
        return x.clamp(0, 1).logit()

    def entries(self, y: Tensor) -> Entries:
        anchor = (y > 0).to(y.dtype)
        sign = 1 - 2 * anchor
        distance = (sign * y).sigmoid()
        return Entries(anchor, sign * distance, distance * (1 - distance))

    def log_slope(self, y: Tensor) -> Tensor:
        return -y.abs()  # To within log 4.

    def proximal_logit(self, u: Tensor, weight: Tensor) -> Tensor:
        # By symmetry u ≤ ½ and y ≤ 0. There the equation is convex, and near the exponential's.
        upper = u > 0.5
        y = super().proximal_logit(torch.where(upper, 1 - u, u), weight)
        return torch.where(upper, -y, y)

    def _newton_step(self, y: Tensor, u: Tensor, weight: Tensor) -> Tensor:
        x = y.sigmoid()
        return (y - (weight * y + x - u) / (weight + x * (1 - x))).clamp(max=0)


Link = Exponential
