"""`read_array` and `write_array` of `torchvi.io`, under their first path."""

from torchvi.io import read_array, write_array

__all__ = ["read_array", "write_array"]
