"""Reading and writing users' arrays: NumPy, PyTorch, MATLAB and delimited text."""

from torchvi.training.files._read import read_array
from torchvi.training.files._write import write_array

__all__ = ["read_array", "write_array"]
