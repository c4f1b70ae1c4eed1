"""Convex penalties. Calling one gives its value; `prox` is its proximal map."""

from torchvi.penalties.base import Penalty
from torchvi.penalties.entrywise import L1, ElasticNet, WeightedL1
from torchvi.penalties.flattened import Flattened
from torchvi.penalties.structured import GroupL1, NuclearNorm

__all__ = ["L1", "ElasticNet", "Flattened", "GroupL1", "NuclearNorm", "Penalty", "WeightedL1"]
