"""The default method: message passing on whitened rows, which falls back on Douglas–Rachford."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchvi._core.linalg.krylov import conjugate_gradient
from torchvi._core.vectors import divide, dot, norm, positive_or, square
from torchvi.engine.parameters import Parameters, Range
from torchvi.layers.lasso.base import RecoveryMethod, moduli, with_moduli
from torchvi.layers.lasso.preconditioner import Preconditioned
from torchvi.layers.lasso.safeguard import Safeguard
from torchvi.layers.schedule import Scheduled

_FIRST_DENSITY, _LEAST_DENSITY = 0.15, 1e-3
_FIRST_RIDGE, _LEAST_RIDGE, _MOST_RIDGE = 0.03, 1e-5, 30.0
# The limit on the shrinkage's mean slope, at 1 of which Onsager's correction has a pole.
_MOST_SLOPE = 0.9
_INNER_STEPS = 4
# The untrained fallback's ridge; its threshold over the root mean square of the move; and the
# limit on that threshold over the trial point's largest entry. They were chosen on cosine
# dictionaries, blurs and Fourier samples together.
_FALLBACK_RIDGE, _FALLBACK_THRESHOLD, _FALLBACK_CEILING = 0.3, 1.0, 0.1


class Constants(NamedTuple):
    l1_weights: Tensor
    spectrum: Tensor
    """The eigenvalues of BBᵀ over n, kept above zero."""
    rounding: Tensor
    """The least squared length of a move."""
    least_spread: Tensor
    one: Tensor


class State(NamedTuple):
    x: Tensor
    origin: Tensor
    """Where the next step starts: x with Onsager's correction, or Douglas–Rachford's iterate."""
    density: Tensor
    """The estimated fraction of the entries that are not zero."""
    ridge: Tensor
    """The variance of the noise in y, over that of the error in `origin`."""
    safeguard: Safeguard
    constants: Constants


class Adaptive(RecoveryMethod[State]):
    """A learned, damped form of Rangan, Schniter and Fletcher's vector approximate message passing.

    A step on the whitened rows gives a trial point whose error is nearly Gaussian, with a variance
    that the step's own length reveals. Each entry then shrinks to its posterior mean under a
    Bernoulli–Gaussian prior. Onsager's correction keeps the next error independent of this one.
    Each sample estimates its own density and noise; the learned parameters multiply the estimates.

    That theory needs a matrix that looks random. Where the `Safeguard` is active, the same three
    stages take other coefficients and become a Douglas–Rachford step for the LASSO: a reflection
    through the least-squares term, soft thresholding, and an average with the second reflection.
    For any matrix, ridge and threshold, that step is nonexpansive.
    """

    ranges: ClassVar[dict[str, Range]] = {
        "ridge": Range(),
        "step": Range(),
        "variance": Range(),
        "odds": Range(),
        "onsager": Range(0, 1 / _MOST_SLOPE),
        "relaxation": Range(0, 2),
    }

    def schedule(self, B: Preconditioned, p: Parameters, steps: int) -> dict[str, Tensor]:
        defaults = {"variance": 1.3, "onsager": 0.9, "relaxation": 0.9}
        values = {name: p(name, defaults.get(name, 1.0)) for name in self.ranges}
        n, variance, relaxation = B.shape[1], values["variance"], values["relaxation"]
        return {
            **values,
            "ceiling": Safeguard.ceilings(B, steps, variance),
            "log odds": values["odds"].log(),
            "variance / n": variance / n,
            "fallback ridge": _FALLBACK_RIDGE * values["ridge"],
            "fallback step": torch.full_like(variance, 2.0),
            "fallback threshold": _FALLBACK_THRESHOLD / (1.3 * n**0.5) * variance,
            "fallback ceiling": _FALLBACK_CEILING * values["odds"],
            "fallback extrapolation": torch.full_like(variance, 2.0),
            "fallback relaxation": relaxation / (relaxation + 0.225),  # Below 1, and at first 0.8.
        }

    def start(self, B: Preconditioned, y: Tensor, x: Tensor) -> State:
        density, ridge = x.new_full((1,), _FIRST_DENSITY), x.new_full((1,), _FIRST_RIDGE)
        constants = Constants(
            l1_weights=B.l1_weights(),
            spectrum=(B.preconditioner.eigenvalues / B.shape[1]).clamp(min=1e-20),
            rounding=x.new_full((1,), B.shape[1] * torch.finfo(x.dtype).eps ** 2),
            least_spread=x.new_full((1,), 1e-3),
            one=x.new_ones(1),
        )
        return State(x, x, density, ridge, Safeguard.start(B, y, B.coherence.coherent), constants)

    def step(self, B: Preconditioned, y: Tensor, state: State, p: Scheduled) -> State:
        safeguard, origin, residual = state.safeguard.check(B, y, state.origin, p("ceiling"))
        l1_weights, spectrum, rounding, _, one = state.constants

        def unless_fallback(name: str, value: Tensor) -> Tensor:
            return torch.where(safeguard.active, p(f"fallback {name}"), value)

        ridge = _refitted(B, residual, state.ridge, state.constants)
        z, leverage = _whiten(B, residual, unless_fallback("ridge", p("ridge") * ridge), spectrum)
        move = B.rmatvec(z * unless_fallback("step", p("step") / leverage))
        trial, length = origin + move, norm(move)

        variance = (1 - leverage).clamp(min=1e-3) * torch.addcmul(rounding, length, length)
        mean, slope, density = _posterior(
            trial, p("variance / n") * variance, state.density, p("log odds"), B.pairs
        )
        thresholded = _thresholded(trial, length, l1_weights, p, B.pairs)
        x = torch.where(safeguard.active, thresholded, mean)

        # Onsager's correction is (x − a · trial) / (1 − a). At a = ½ it is the reflection.
        rest = torch.addcmul(one, p("onsager"), slope.clamp(max=_MOST_SLOPE), value=-1)  # 1 − a
        ahead = torch.lerp(trial, x, unless_fallback("extrapolation", rest.reciprocal()))
        origin = torch.lerp(origin, ahead, unless_fallback("relaxation", p("relaxation")))
        return State(x, origin, density, ridge, safeguard, state.constants)


def _whiten(
    B: Preconditioned, residual: Tensor, ridge: Tensor, spectrum: Tensor
) -> tuple[Tensor, Tensor]:
    """(BBᵀ + ridge)⁻¹ residual, and the leverage: the mean diagonal entry of Bᵀ(BBᵀ + ridge)⁻¹B."""
    if B.preconditioner.basis is None:  # The residual itself is the probe that estimates the mean.
        z = conjugate_gradient(
            lambda v: B.matvec(B.rmatvec(v)) + ridge * v,
            residual,
            rtol=1e-3,
            max_steps=_INNER_STEPS,
        )
        return z, positive_or(divide(dot(z, residual), square(residual)), 1.0)
    resolvent = B.resolvent(ridge)
    return B.solve(resolvent, residual), dot(resolvent, spectrum)


def _thresholded(
    trial: Tensor, length: Tensor, l1_weights: Tensor, p: Scheduled, pairs: bool
) -> Tensor:
    """The fallback's soft thresholding, after a move of that `length`."""
    sizes = moduli(trial, pairs)
    ceiling = p("fallback ceiling") * sizes.amax(-1, keepdim=True)
    threshold = (p("fallback threshold") * length).minimum(ceiling)
    shrunk = torch.addcmul(sizes, threshold, l1_weights, value=-1).relu()
    return with_moduli(trial, sizes, shrunk, pairs)


def _refitted(B: Preconditioned, residual: Tensor, ridge: Tensor, constants: Constants) -> Tensor:
    """One step of Fisher scoring on the ratio of noise to error, where A is whitened.

    With the eigenvalues sᵢ of BBᵀ, row i of the residual has the variance error · sᵢ + noise.
    Divided by sᵢ + ridge, that is linear in fractionᵢ = ridge / (sᵢ + ridge), from error at 0 to
    noise / ridge at 1.
    """
    if B.preconditioner.basis is None:
        return ridge
    resolvent = B.resolvent(ridge)
    z, fraction = B.solve(resolvent, residual), ridge * resolvent
    centre = fraction.mean(-1, keepdim=True)
    deviation = norm(fraction - centre)
    spread = torch.addcmul(constants.least_spread, deviation, deviation, value=1 / B.shape[0])
    weighted = ridge * square(z) / (dot(z, residual) + torch.finfo(z.dtype).eps ** 2)
    slope = (weighted - centre) / spread
    error = torch.addcmul(constants.one, slope, centre, value=-1)
    ratio = (error + slope).clamp(min=0.2) / error.clamp(min=0.2)
    return (ridge * ratio).clamp(_LEAST_RIDGE, _MOST_RIDGE)


def _posterior(
    trial: Tensor, variance: Tensor, density: Tensor, log_odds: Tensor, pairs: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """E[x | trial], its mean slope, and the mean probability that an entry is not zero.

    The trial point is x plus noise of `variance`. An entry of x is N(0, 1 / density) with
    probability `density`, and otherwise zero. `log_odds` is added to those of the former.
    Both parts of a complex entry are zero or not together.
    """
    density = density.clamp(_LEAST_DENSITY, 1 - _LEAST_DENSITY)
    noise_to_signal = density * variance
    wiener = (1 + noise_to_signal).reciprocal()
    parts, squares = (2, moduli(trial, pairs).square()) if pairs else (1, trial.square())
    prior = torch.add(density.logit() + log_odds, (noise_to_signal * wiener).log(), alpha=parts / 2)
    precision = wiener / variance
    nonzero = torch.addcmul(prior, precision, squares, value=0.5).sigmoid()
    gated, found = nonzero * trial, nonzero.mean(-1, keepdim=True)
    uncertainty = (gated * (trial - gated)).mean(-1, keepdim=True)
    return wiener * gated, wiener * torch.addcmul(found, precision, uncertainty), found
