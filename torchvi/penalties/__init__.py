"""Convex penalties. Calling one gives its value; `prox` is its proximal map."""

from torchvi.penalties.base import Penalty
from torchvi.penalties.entrywise import L1
from torchvi.penalties.flattened import Flattened

__all__ = ["L1", "Flattened", "Penalty"]
