"""Estimating how far a point with a small residual is from the solution.

To first order the error is J⁻¹G, where G is the residual of the optimality condition and J its
Jacobian. A small residual therefore proves nothing until ‖J⁻¹‖ is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import inverse_norm
from torchvi._core.vectors import divide, norm, probe_vector

# GMRES sees a direction only if it holds more than this share of the vector that it starts from.
_RANDOM_SHARE, _RESIDUAL_SHARE = 2e-4, 0.1
# Kinks are sought up to so many unknowns. Beyond that some entry is nearly always at one.
_KINKS_UP_TO = 256


class Accuracy(NamedTuple):
    """What is asked of an error estimate."""

    error: float
    """The relative error in x that is acceptable."""
    rtol: float
    """The relative residual to assume, if the true one is smaller."""
    max_steps: int
    """How many products with the Jacobian may be spent."""
    at_kinks: bool = False
    """Whether one side's Jacobian will do for a point next to a kink."""


class Root(NamedTuple):
    """An approximate root u of a `function` G."""

    u: Tensor
    function: Callable[[Tensor], Tensor]
    in_x: Tensor
    """Which entries of u make up x. The others are multipliers, which need not be unique."""
    length: Tensor
    """The length that errors in u are measured against."""


def error_bound(
    root: Root, wanted: Tensor, accuracy: Accuracy, along_residual: bool = False
) -> Tensor:
    """An estimate of ‖J⁻¹‖ ‖G‖ / length for the `wanted` samples, `(*batch, 1)`.

    It is infinite if J is singular in x, or if the steps did not suffice to tell.

    Args:
        along_residual: whether to search only the directions that hold most of G. That costs less,
            but misses a direction so flat that an error along it leaves no residual.
    """
    u, function, in_x, length = root
    probe, jacobian = probe_vector(u.shape[-1], u).expand_as(u), Jacobian(function, u)
    value = jacobian.value.detach()
    residual = divide(norm(value), length).clamp(min=accuracy.rtol)
    start = torch.where(in_x & wanted, value if along_residual else probe, 0.0)
    share = _RESIDUAL_SHARE if along_residual else _RANDOM_SHARE
    gain = inverse_norm(jacobian.transposed, start, rtol=share, max_steps=accuracy.max_steps)
    if not accuracy.at_kinks and u.shape[-1] <= _KINKS_UP_TO:
        gain = gain.masked_fill(_near_kink(root, probe.sign(), residual * length), torch.inf)
    return gain * residual


def _near_kink(root: Root, signs: Tensor, distance: Tensor) -> Tensor:
    """Whether J jumps within about `distance` of the root.

    A constraint that barely binds may hide a flat direction, and leaves the gradient in doubt.
    """
    shift = signs * (2 * distance / signs.shape[-1] ** 0.5)
    ahead, behind = (
        Jacobian(root.function, root.u + side).transposed(signs) for side in (shift, -shift)
    )
    return ~((ahead - behind).abs() <= 0.02 * (1 + ahead.abs())).all(-1, keepdim=True)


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
