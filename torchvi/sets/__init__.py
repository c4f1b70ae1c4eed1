"""Sets. Calling one projects onto it; `contains` and `distance` answer for each sample."""

from torchvi.sets.base import Reals, Set
from torchvi.sets.simple import Ball, Box, NonNegative, Point
from torchvi.sets.stack import Stack

__all__ = ["Ball", "Box", "NonNegative", "Point", "Reals", "Set", "Stack"]
