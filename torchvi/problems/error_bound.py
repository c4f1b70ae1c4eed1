"""Estimating how far a point with a small residual is from the solution.

To first order the error is J⁻¹G, where G is the residual of the optimality condition and J its
Jacobian. A small residual therefore proves nothing until ‖J⁻¹‖ is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear, gmres_cycle, inverse_norm
from torchvi._core.vectors import divide, norm, probe_vector

# GMRES sees a direction only if it holds more than this fraction of the vector that it starts from.
_RANDOM_FRACTION = 2e-4
# A rough Newton step is trusted to within a factor, unless it leaves this fraction of the residual.
_SAFETY, _STALLED = 3.0, 0.25
# A constraint barely binds if a shift of this many times the residual would release it.
_BARELY = 10.0


class Accuracy(NamedTuple):
    """What is asked of an error estimate."""

    error: float
    """The relative error in x that is acceptable."""
    rtol: Tensor | float
    """A relative residual that the point meets, `(*batch, 1)`. No smaller one is relied on."""
    max_steps: int
    """How many products with the Jacobian may be spent."""


class Root(NamedTuple):
    """An approximate root u of a `function` G."""

    u: Tensor
    function: Callable[[Tensor], Tensor]
    shifted: Callable[[Tensor, Tensor], Tensor] | None
    """G with a shift added to the argument of its projection."""
    in_x: Tensor
    """Which entries of u make up x. The others are multipliers, which need not be unique."""
    length: Tensor
    """The length that errors in u are measured against."""


class ErrorEstimate:
    """The residual at a root, and G on the face whose constraints clearly bind there."""

    def __init__(self, root: Root, accuracy: Accuracy) -> None:
        u, function, shifted, _, length = root
        self.root, self.accuracy, self.value = root, accuracy, function(u)
        self.probe = probe_vector(u.shape[-1], u).expand_as(u)
        self.residual = divide(norm(self.value), length).clamp(min=accuracy.rtol)
        self.released, self.near_kink = function, torch.zeros_like(length, dtype=torch.bool)
        if shifted is not None:
            reach = _BARELY * self.residual * length / u.shape[-1] ** 0.5
            shift = _releasing_shift(lambda v: shifted(u, v) - self.value, self.probe, reach)
            self.released, self.near_kink = lambda u: shifted(u, shift), shift.any(-1, keepdim=True)

    def in_any_direction(self, wanted: Tensor) -> Tensor:
        """‖J⁻¹‖ ‖G‖ / length for the `wanted` samples, `(*batch, 1)`.

        It is infinite if J is singular in x, or if the products did not suffice to tell.
        """
        matrix, start = self._system(self.probe, wanted)
        limit = self.accuracy.max_steps
        return self.residual * inverse_norm(matrix, start, rtol=_RANDOM_FRACTION, max_steps=limit)

    def by_newton_step(self, wanted: Tensor) -> Tensor:
        """A multiple of ‖J⁻¹G‖ / length, for a nearly symmetric J. It is infinite if GMRES stalls.

        That costs less. It misses a direction so flat that an error along it leaves no residual.
        """
        matrix, start = self._system(self.value, wanted)
        step, left = gmres_cycle(matrix, start, rtol=0.1, max_steps=self.accuracy.max_steps // 8)
        error = _SAFETY * divide(norm(step), self.root.length)
        return error.masked_fill(~(left <= _STALLED), torch.inf)

    def _system(self, right: Tensor, wanted: Tensor) -> tuple[Linear, Tensor]:
        jacobian = Jacobian(self.released, self.root.u)
        return jacobian.transposed, torch.where(self.root.in_x & wanted, right, 0.0)


def _releasing_shift(change: Callable[[Tensor], Tensor], probe: Tensor, reach: Tensor) -> Tensor:
    """A shift that releases the constraints which barely bind. They may hide a flat direction.

    The second difference of a projection vanishes except at its kinks, where it points inward.
    """
    step = reach * (probe.sign() + probe * probe.shape[-1] ** 0.5 / 2)
    inward = -(change(step) + change(-step))
    return torch.where(inward.abs() > 0.1 * reach, 4 * reach * inward.sign(), 0.0)


def is_strongly_monotone(matrix: Tensor, modulus: Tensor) -> Tensor:
    """Whether ⟨Mx, x⟩ ≥ modulus · ‖x‖² for all x, by a Cholesky factorisation: `(*batch, 1)`."""
    if matrix.shape[:-2].numel() == 1:  # One factorisation serves, if at a higher bar for some.
        highest = modulus.nan_to_num(0.0, 0.0).amax()
        modulus, covered = highest.expand(1), modulus <= highest
    else:
        covered = torch.ones_like(modulus, dtype=torch.bool)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    shifted = torch.addcmul(matrix + matrix.mT, modulus.unsqueeze(-1), identity, value=-2)
    return covered & (torch.linalg.cholesky_ex(shifted).info == 0).unsqueeze(-1)
