"""Training with Lightning: modules and their data. It needs the `train` extra."""

from torchvi.training.allocations import Allocations
from torchvi.training.family import Family
from torchvi.training.images import Images
from torchvi.training.imaging import ImageRecovery
from torchvi.training.learned_solver import LearnedSolver
from torchvi.training.recovery import LassoPenalty, SparseRecovery
from torchvi.training.signals import SparseSignals

__all__ = [
    "Allocations",
    "Family",
    "ImageRecovery",
    "Images",
    "LassoPenalty",
    "LearnedSolver",
    "SparseRecovery",
    "SparseSignals",
]
