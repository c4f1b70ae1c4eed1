"""Batched, differentiable variational inequalities for PyTorch."""

from torchvi import operators, penalties, sets
from torchvi._core.errors import ConvergenceWarning

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "operators", "penalties", "sets"]
