"""Refusing a P that is visibly not positive semidefinite."""

import torch
from torch import Tensor

from torchvi._core.errors import name_samples
from torchvi._core.vectors import divide, dot, norm, positive_or, probe_vector
from torchvi.operators.dense import Dense
from torchvi.problems.qp.system import System

# Negative curvature is put down to rounding up to this share of a row's terms.
_ROUNDING = 1e-5
_LANCZOS_STEPS = 60


def require_convex(system: System, like: Tensor) -> None:
    """Raise if P has a negative eigenvalue beyond rounding.

    The test is exact for a dense P. Otherwise it finds what some Lanczos steps can see.
    """
    P, like = system.P, like.double() if system.explicit else like
    sizes = system.magnitudes(like)[0].matvec(like.new_ones(P.shape[0]))
    sizes = positive_or(sizes + 1e-6 * sizes.amax(-1, keepdim=True), 1.0)
    if isinstance(P, Dense):
        indefinite = torch.linalg.cholesky_ex(P.matrix + (_ROUNDING * sizes).diag_embed()).info > 0
    else:
        indefinite = _meets_negative_curvature(system, sizes)
    if indefinite.any():
        where = f" for {name_samples(indefinite)}" if indefinite.ndim else ""
        raise ValueError(
            f"P must be positive semidefinite, but its symmetric part has a negative eigenvalue"
            f"{where}. Give both triangles of it. If it is learned, write it as L @ L.mT."
        )


def _meets_negative_curvature(system: System, sizes: Tensor) -> Tensor:
    """Whether a Lanczos matrix of P, scaled by its rows' `sizes`, fails to be positive."""
    unit, v = sizes.rsqrt(), probe_vector(sizes.shape[-1], sizes).expand_as(sizes)
    before, coupling = torch.zeros_like(v), torch.zeros_like(v[..., :1])
    pivot, found = torch.ones_like(coupling), coupling > 0
    for _ in range(min(_LANCZOS_STEPS, v.shape[-1])):
        image = unit * system.P.matvec(unit * v) - coupling * before
        along = dot(v, image)
        pivot = along + 10 * _ROUNDING - coupling**2 / pivot
        found, image = found | (pivot < 0), image - along * v
        coupling = norm(image)
        before, v = v, divide(image, coupling)
    return found.squeeze(-1)
