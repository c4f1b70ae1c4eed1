"""Convex penalties. Calling one gives its value; `prox` is its proximal map."""

from torchvi.penalties.base import Penalty
from torchvi.penalties.entropy import BinaryEntropy, Entropy
from torchvi.penalties.entrywise import L1, ElasticNet, WeightedL1
from torchvi.penalties.flattened import Flattened
from torchvi.penalties.structured import GroupL1, NuclearNorm
from torchvi.penalties.total_variation import TotalVariation

__all__ = [
    "L1",
    "BinaryEntropy",
    "ElasticNet",
    "Entropy",
    "Flattened",
    "GroupL1",
    "NuclearNorm",
    "Penalty",
    "TotalVariation",
    "WeightedL1",
]
