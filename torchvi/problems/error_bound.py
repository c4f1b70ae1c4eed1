"""Estimating how far a point with a small residual is from the solution.

To first order the error is J⁻¹G, where G is the residual of the optimality condition and J its
Jacobian. A small residual therefore proves nothing until ‖J⁻¹‖ is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.devices import decompose
from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import Linear, gmres_cycle, inverse_norm
from torchvi._core.vectors import divide, norm, positive_or, probe_vector, times

# GMRES sees a direction only if it holds more than this fraction of the vector that it starts from.
_RANDOM_FRACTION = 2e-4
# A rough Newton step is trusted to within a factor, unless it leaves this fraction of the residual.
_SAFETY, _STALLED = 3.0, 0.25
# A constraint barely binds if a shift of this many times the residual would release it.
_BARELY = 10.0
# The Jacobian is written out up to so many unknowns, and so many entries for the batch.
_LARGEST_DENSE, _DENSE_ENTRIES = 300, 2**24
_RUIZ_STEPS = 8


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

    def by_least_norm_step(self, wanted: Tensor) -> Tensor:
        """The length of the shortest Newton step in x, over `length`. J may be singular.

        A small J is equilibrated first, or variables in far-apart units would pass for null
        directions. For a large one this is only a lower bound.
        """
        u, function, _, in_x, length = self.root
        jacobian, right = Jacobian(function, u), torch.where(wanted, self.value, 0.0)
        if u.shape[-1] > _LARGEST_DENSE or u.numel() * u.shape[-1] > _DENSE_ENTRIES:
            step = gmres_cycle(jacobian.times, right, rtol=0.1, max_steps=self.accuracy.max_steps)[
                0
            ]
        else:
            eps, J = torch.finfo(u.dtype).eps, jacobian.matrix().nan_to_num(0.0, 0.0, 0.0)
            rows = columns = torch.ones_like(u)
            for _ in range(_RUIZ_STEPS):
                by_row, by_column = (
                    positive_or(J.abs().amax(dim), 1.0).rsqrt() for dim in (-1, -2)
                )
                J = by_row.unsqueeze(-1) * J * by_column.unsqueeze(-2)
                rows, columns = rows * by_row, columns * by_column
            inverse = decompose(torch.linalg.pinv, J, rtol=1000 * eps)
            # The residual is known only to its rounding, which may hide a long step.
            hidden = times(inverse.abs(), rows * eps * u.abs())
            step = columns * (times(inverse, rows * right).abs() + hidden)
        return divide(norm(step * in_x), length)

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
