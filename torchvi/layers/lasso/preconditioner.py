"""A matrix at unit scale, with its rows rotated so that whitening is a product by a diagonal."""

from typing import NamedTuple, Self

from torch import Tensor

from torchvi._core.vectors import times
from torchvi.layers.schedule import replaced
from torchvi.operators.algebra import RealForm
from torchvi.operators.base import LinearOperator

# It keeps the rounding in rows that A does not reach from being amplified.
_LEAST_RIDGE = 1e-6


class Coherence(NamedTuple):
    """How the cosines between B's columns differ from a random matrix's. Each is one bool."""

    coherent: Tensor
    """After whitening they are heavy-tailed, and a typical column has a near neighbour."""
    attenuating: Tensor
    """They are heavy-tailed and many of A's columns are short, as for a blur of cosines."""
    structured: Tensor
    """They are heavy-tailed, or larger on average than independent entries would make them."""


class Preconditioner(NamedTuple):
    """B = UᵀA / scale, where U is orthogonal and B's columns have a mean square length of 1."""

    scale: Tensor
    """One number, or the length of each column of A."""
    eigenvalues: Tensor
    """Those of BBᵀ, which is diagonal. If U = I, just their bound ‖B‖²."""
    basis: Tensor | None = None
    """U, or None for the identity."""
    matrix: Tensor | None = None
    """B, unless U = I."""
    off_diagonal: Tensor | None = None
    """Zeros, with the gradient of the entries of BBᵀ off its diagonal. None if A needs none."""
    coherence: Coherence | None = None
    """None for a method that does not whiten."""


class Preconditioned(LinearOperator):
    """A preconditioner's B, or WB once it is `whitened`.

    For complex data A is a `RealForm`, and `pairs` says that vectors hold the pairs (Re, Im).
    """

    def __init__(self, A: LinearOperator, preconditioner: Preconditioner) -> None:
        super().__init__(A.shape)
        self.A, self.preconditioner = A, preconditioner
        self.pairs = isinstance(A, RealForm)
        self.diagonal = preconditioner.eigenvalues + _LEAST_RIDGE
        self.weights: Tensor | None = None
        self.off_diagonal: Tensor | None = None

    @property
    def coherence(self) -> Coherence:
        assert self.preconditioner.coherence is not None
        return self.preconditioner.coherence

    def l1_weights(self) -> Tensor:
        """Weights that give the ℓ1 norm in A's units, in which a short column is no cheaper."""
        return self.preconditioner.scale.mean() / self.preconditioner.scale

    def rotate(self, y: Tensor) -> Tensor:
        """Uᵀy: measurements by A, as measurements by B."""
        basis = self.preconditioner.basis
        return y if basis is None else times(basis.mT, y)

    def resolvent(self, ridge: Tensor) -> Tensor:
        """The diagonal of (BBᵀ + ridge)⁻¹. The ridge may differ by sample."""
        return (self.diagonal + ridge).reciprocal()

    def solve(self, resolvent: Tensor, v: Tensor) -> Tensor:
        """(BBᵀ + ridge)⁻¹v, from that diagonal."""
        z, off_diagonal = resolvent * v, self.preconditioner.off_diagonal
        return z if off_diagonal is None else z - resolvent * times(off_diagonal, z)

    def whitening_weights(self, ridge: Tensor) -> Tensor:
        """The diagonal of W = (BBᵀ + ridge)^(−1/2), with which ‖WB‖ ≤ 1. If U = I, one number."""
        return self.resolvent(ridge).sqrt()

    def whitened(self, weights: Tensor) -> Self:
        """WB, from `whitening_weights`."""
        off_diagonal = self.preconditioner.off_diagonal
        if off_diagonal is not None:
            # The derivative of a matrix function is its divided differences times the change.
            row, column = weights, weights.unsqueeze(-1)
            off_diagonal = off_diagonal * (-((row * column) ** 2) / (row + column)).detach()
        return replaced(self, weights=weights, off_diagonal=off_diagonal)

    def weigh(self, v: Tensor) -> Tensor:
        """Wv. W is symmetric."""
        weighed = v if self.weights is None else self.weights * v
        return weighed if self.off_diagonal is None else weighed + times(self.off_diagonal, v)

    def matvec(self, x: Tensor) -> Tensor:
        B, scale = self.preconditioner.matrix, self.preconditioner.scale
        return self.weigh(self.A.matvec(x / scale) if B is None else times(B, x))

    def rmatvec(self, y: Tensor) -> Tensor:
        B, y = self.preconditioner.matrix, self.weigh(y)
        return self.A.rmatvec(y) / self.preconditioner.scale if B is None else times(B.t(), y)
