"""A matrix at unit scale, with its rows rotated so that whitening is a product by a diagonal."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import positive_or, scattered, times
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense

# Rotating takes the eigenvectors of AAᵀ and a dense copy of A.
_MOST_ROWS, _MOST_ENTRIES = 2048, 2**24
_PROBES = 8
# It keeps the rounding in rows that A does not reach from being amplified.
_LEAST_RIDGE = 1e-6


class Frame(NamedTuple):
    """B = UᵀA / unit, where U is orthogonal and the columns of B have a mean square length of 1."""

    unit: Tensor
    gains: Tensor
    """The eigenvalues of BBᵀ, which is diagonal. If U = I, just their bound ‖B‖²."""
    basis: Tensor | None = None
    """U, or None for the identity."""
    matrix: Tensor | None = None
    """B, unless U = I."""
    drift: Tensor | None = None
    """Zeros, with the gradient of the entries of BBᵀ off its diagonal. None if A needs none."""


def frame_of(A: LinearOperator, like: Tensor, rotate: bool) -> Frame:
    """The frame of A in the dtype of `like`. It is rotated if that is asked for and affordable."""
    m, n = A.shape
    rotate = rotate and m <= _MOST_ROWS and (isinstance(A, Dense) or m * n <= _MOST_ENTRIES)
    build = _rotated if rotate else _plain
    return A.derived(("frame", rotate, like.dtype, like.device), lambda: build(A, like))


def root_mean_square(x: Tensor, count: int) -> Tensor:
    """‖x‖ / √count for each sample, even where the squares would overflow or vanish."""
    peak = positive_or(x.detach().abs().amax(-1, keepdim=True), 1.0)
    return peak * (torch.linalg.vector_norm(x / peak, dim=-1, keepdim=True) / count**0.5)


def _plain(A: LinearOperator, like: Tensor) -> Frame:
    m, n = A.shape
    probes = scattered(_PROBES * m, like).view(_PROBES, m)
    images = A.rmatvec((probes - probes.mean()).sign())  # Hutchinson's estimate of tr AAᵀ.
    unit = positive_or(root_mean_square(images.flatten(), _PROBES * n), 1.0)
    return Frame(unit, positive_or((A.norm(like) / unit) ** 2, 1.0))


def _rotated(A: LinearOperator, like: Tensor) -> Frame:
    m, n = A.shape
    eye = torch.eye(m, dtype=like.dtype, device=like.device)
    matrix = A.to_dense(like) if isinstance(A, Dense) else A.rmatvec(eye)
    unit = positive_or(root_mean_square(matrix.flatten(), n), 1.0)
    matrix = matrix / unit
    # Eigenvectors have no derivative where eigenvalues tie, as they do for orthonormal rows.
    # So U is held fixed, and `drift` carries what that leaves out.
    fixed = matrix.detach().nan_to_num(0.0, 0.0, 0.0).double()
    basis = torch.linalg.eigh(fixed @ fixed.mT).eigenvectors.to(like.dtype)
    matrix, drift = basis.mT @ matrix, None
    if matrix.requires_grad:
        gram = matrix @ matrix.mT
        drift = (gram - gram.detach()) * (1 - eye)
    return Frame(unit, matrix.square().sum(-1), basis, matrix, drift)


class Framed(LinearOperator):
    """WB, for the B of a frame. W is (BBᵀ + ridge)^(−1/2), or the identity if there is no ridge.

    With a ridge, the norm is at most 1. In a frame that is not rotated, W is only a scale.
    """

    def __init__(self, A: LinearOperator, frame: Frame, ridge: Tensor | None = None) -> None:
        super().__init__(A.shape)
        self.A, self.frame = A, frame
        self.weights = None if ridge is None else (frame.gains + ridge + _LEAST_RIDGE).rsqrt()
        self.bend = None
        if self.weights is not None and frame.drift is not None:
            # The derivative of a matrix function is its divided differences times the change.
            row, column = self.weights, self.weights.unsqueeze(-1)
            self.bend = frame.drift * (-((row * column) ** 2) / (row + column)).detach()

    def weigh(self, v: Tensor) -> Tensor:
        """Wv. W is symmetric."""
        weighed = v if self.weights is None else self.weights * v
        return weighed if self.bend is None else weighed + times(self.bend, v)

    def matvec(self, x: Tensor) -> Tensor:
        B = self.frame.matrix
        return self.weigh(self.A.matvec(x) / self.frame.unit if B is None else times(B, x))

    def rmatvec(self, y: Tensor) -> Tensor:
        B, y = self.frame.matrix, self.weigh(y)
        return self.A.rmatvec(y / self.frame.unit) if B is None else times(B.mT, y)

    def mean_gain(self) -> Tensor:
        """The mean square length of the columns. After full whitening it is rank / n."""
        if self.frame.matrix is None:
            return self.weigh(torch.ones_like(self.frame.unit)) ** 2
        lengths = self.frame.gains if self.weights is None else self.frame.gains * self.weights**2
        return positive_or(lengths.sum(-1, keepdim=True) / self.shape[1], 1.0)

    def column_gains(self) -> Tensor:
        """The square length of each column, or their mean if the frame is not rotated."""
        B = self.frame.matrix
        return self.mean_gain() if B is None else self.weigh(B.mT).square().sum(-1)

    def norm(self, like: Tensor | None = None) -> Tensor:
        top = self.frame.gains.amax()
        return top.sqrt() if self.weights is None else torch.ones_like(top)
