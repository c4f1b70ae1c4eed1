"""Reading and writing users' arrays: NumPy, PyTorch, MATLAB, HDF5, images and delimited text."""

from torchvi.io._read import read_array
from torchvi.io._write import write_array

__all__ = ["read_array", "write_array"]
