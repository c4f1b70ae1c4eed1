"""Solvers as trainable layers."""

from torchvi.layers.imaging import UnrolledImaging
from torchvi.layers.lasso import UnrolledLasso
from torchvi.layers.qp import QPLayer
from torchvi.layers.unrolled import Unrolled

__all__ = ["QPLayer", "Unrolled", "UnrolledImaging", "UnrolledLasso"]
