"""Douglas–Rachford steps for quadratic programs that share a `Spectrum`, in balanced units.

One half minimises the objective on the plane of the equalities, and the other clamps to the
inequalities and bounds. A step is two matrix products, whatever each sample's penalty. The forward
and the backward pass both take these steps.
"""

from typing import NamedTuple

from torch import Tensor

from torchvi._core.vectors import divide, norm, positive_or, times
from torchvi.problems.base import Iterate
from torchvi.problems.qp.spectrum import Spectrum

_RELAXATION = 1.7


class DouglasRachfordState(NamedTuple):
    """The iteration, and each sample's data in the coordinates of the spectrum."""

    spectrum: Spectrum
    q: Tensor
    origin: Tensor
    gradient: Tensor
    lower: Tensor
    upper: Tensor
    s: Tensor
    """z − force / penalty, where z is its projection and the force is that of z's bounds."""
    earlier: Tensor
    """s when the penalty was set."""
    penalty: Tensor
    gain: Tensor
    shift: Tensor
    """The proximal map of the objective is v ↦ shift + W(gain · Wᵀv)."""

    @classmethod
    def begin(
        cls,
        spectrum: Spectrum,
        q: Tensor,
        b: Tensor,
        bounds: tuple[Tensor, Tensor],
        z: Tensor,
        force: Tensor,
    ) -> "DouglasRachfordState":
        """Start on Ax = b with `bounds` on z = (Gx, x), from a guess at z and at their force."""
        (origin, gradient), weight = spectrum.plane(q, b), spectrum.weight
        lower, upper = (bound * weight for bound in bounds)
        z = (z * weight).clamp(lower, upper)
        # A typical curvature, or the slope over the distance where there is none.
        curvature = spectrum.eigenvalues.sqrt().mean(-1, keepdim=True) ** 2
        slope = norm(gradient) / norm(origin).maximum(norm(z))
        penalty = positive_or(curvature.maximum(positive_or(slope / 10, 0.0)), 1.0)
        s = z - force / (weight * penalty)
        s = z + (s - z) * (s.clamp(lower, upper) == z)  # Only a bound that z rests on can push.
        return cls(spectrum, q, origin, gradient, lower, upper, s, s, s, s, s)._at(s, penalty)

    def step(self) -> "DouglasRachfordState":
        W, z = self.spectrum.W, self._clamped(self.s)
        proximal = times(W, self.gain * times(W.T, self.s.lerp(z, 2.0))) + self.shift
        return self._replace(s=self.s.add(proximal - z, alpha=_RELAXATION))

    def retuned(self) -> "DouglasRachfordState":
        """Move the penalty halfway to the one at which z and the force travel equally far."""
        z = self._clamped(self.s)
        way = z - self._clamped(self.earlier)
        balance = divide(norm(self.s - self.earlier - way), norm(way))
        change = positive_or(balance, 1.0).clamp(1e-2, 1e2).sqrt()
        return self._at(z + (self.s - z) / change, self.penalty * change)

    def point(self) -> Iterate:
        z = self._clamped(self.s)
        return Iterate(*self.spectrum.recover(z, self.penalty * (z - self.s), self.q))

    def _clamped(self, s: Tensor) -> Tensor:
        return s.clamp(self.lower, self.upper)

    def _at(self, s: Tensor, penalty: Tensor) -> "DouglasRachfordState":
        W, gain = self.spectrum.W, penalty / (self.spectrum.eigenvalues + penalty)
        shift = self.origin - times(W, gain * self.gradient / penalty)
        return self._replace(s=s, earlier=s, penalty=penalty, gain=gain, shift=shift)
