"""Image recovery as a layer: the library's steps, with a learned prior for the projection."""

from torchvi.layers.imaging.layer import UnrolledImaging

__all__ = ["UnrolledImaging"]
