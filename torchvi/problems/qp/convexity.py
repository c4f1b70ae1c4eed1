"""Refusing a P that is visibly not positive semidefinite, and doubting one that is a triangle."""

import torch
from torch import Tensor

from torchvi._core.errors import name_samples, warn
from torchvi._core.linalg.krylov import Linear
from torchvi._core.linalg.lanczos import bidiagonal
from torchvi._core.tensors import concrete
from torchvi._core.vectors import positive_or
from torchvi._kernels.conic.constants import ROUNDED_CURVATURE
from torchvi.operators._norms import exact_norm
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.operators.sparse import Sparse
from torchvi.problems.qp.entries import diagonal
from torchvi.problems.qp.system import System

_LANCZOS_STEPS = 45


def require_convex(system: System) -> None:
    """Raise if P has a negative eigenvalue beyond rounding.

    The test is exact for a dense or diagonal P. Otherwise it finds what some Lanczos steps can see.
    """
    P = system.P
    sizes = system.abs_P.matvec(torch.ones_like(system.columns))
    if isinstance(P, Diagonal):
        indefinite = (P.matvec(sizes) < 0).any(-1)
    elif isinstance(P, Sparse) and (2 * diagonal(P) >= sizes).all():  # Gershgorin's theorem.
        return
    else:
        sizes = positive_or(sizes.add(sizes.amax(-1, keepdim=True), alpha=1e-6), 1.0)
        if isinstance(P, Dense):
            shifted = P.matrix + (ROUNDED_CURVATURE * sizes).diag_embed()
            indefinite = torch.linalg.cholesky_ex(shifted).info > 0
        else:
            units = sizes.rsqrt()
            indefinite = _has_negative_eigenvalue(lambda v: units * P.matvec(units * v), units)
    refuse_indefinite(indefinite)


def refuse_indefinite(indefinite: Tensor) -> None:
    if indefinite.any():
        where = f" for {name_samples(indefinite)}" if indefinite.ndim else ""
        raise ValueError(
            f"P must be positive semidefinite, but its symmetric part has a negative eigenvalue"
            f"{where}. Give both triangles of it. If it is learned, write it as L @ L.mT."
        )


def warn_of_one_triangle(P: LinearOperator) -> None:
    """Some solvers take one triangle for the whole, and here it would count half."""
    if isinstance(P, Sparse) and concrete(P.rows):
        sides = [bool(t.any()) for t in (P.rows < P.columns, P.rows > P.columns)]
    elif isinstance(P, Dense) and concrete(P.matrix) and P.matrix.numel():
        first = P.matrix.detach()[(0,) * (P.matrix.ndim - 2)]
        if torch.equal(first, first.T):
            return
        sides = [bool(t.any()) for t in (first.triu(1), first.tril(-1))]
    else:
        return
    if sides[0] != sides[1]:
        warn(
            "P has entries on only one side of its diagonal, and its symmetric part has half of "
            "them. If it is one triangle of a symmetric matrix, add the other. If not, pass "
            "(P + P.mT) / 2.",
            UserWarning,
        )


def _has_negative_eigenvalue(M: Linear, like: Tensor) -> Tensor:
    """For a symmetric M and s ≥ ‖M‖ / 2, ‖sI − M‖ exceeds s only if M has one."""
    size = like.shape[-1]
    s = exact_norm(bidiagonal(M, M, size, like, _LANCZOS_STEPS // 4)).unsqueeze(-1)

    def reflected(v: Tensor) -> Tensor:
        return s * v - M(v)

    found = exact_norm(bidiagonal(reflected, reflected, size, like, _LANCZOS_STEPS))
    return found > (1 + 10 * ROUNDED_CURVATURE) * s.squeeze(-1)
