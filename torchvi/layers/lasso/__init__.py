"""Learned sparse recovery: the layer, and one file for each family of its methods."""

from torchvi.layers.lasso.layer import UnrolledLasso

__all__ = ["UnrolledLasso"]
