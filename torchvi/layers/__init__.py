"""Solvers as trainable layers."""

from torchvi.layers.unrolled import Unrolled

__all__ = ["Unrolled"]
