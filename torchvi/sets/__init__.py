"""Sets. Calling one projects onto it; `contains` and `distance` answer for each sample."""

from torchvi.sets.base import Reals, Set
from torchvi.sets.flattened import Flattened
from torchvi.sets.groups import GroupBall, Simplices
from torchvi.sets.halfspace import HalfSpace, Hyperplane
from torchvi.sets.level import LevelSet
from torchvi.sets.simple import Ball, Box, NonNegative, Point
from torchvi.sets.simplex import L1Ball, Simplex
from torchvi.sets.stack import Stack

__all__ = [
    "Ball",
    "Box",
    "Flattened",
    "GroupBall",
    "HalfSpace",
    "Hyperplane",
    "L1Ball",
    "LevelSet",
    "NonNegative",
    "Point",
    "Reals",
    "Set",
    "Simplex",
    "Simplices",
    "Stack",
]
