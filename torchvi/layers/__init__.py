"""Solvers as trainable layers."""

from torchvi.layers.lasso import UnrolledLasso
from torchvi.layers.unrolled import Unrolled

__all__ = ["Unrolled", "UnrolledLasso"]
