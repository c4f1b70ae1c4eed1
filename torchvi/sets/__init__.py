"""Sets. Calling one projects onto it; `contains` and `distance` answer for each sample."""

from torchvi.sets.base import Reals, Set
from torchvi.sets.combined import Intersection, Product
from torchvi.sets.flattened import Flattened
from torchvi.sets.groups import GroupBall, Simplices
from torchvi.sets.halfspace import HalfSpace, Hyperplane
from torchvi.sets.knapsack import BoxHyperplane, CappedSimplex
from torchvi.sets.level import LevelSet
from torchvi.sets.linear import Affine, Polyhedron
from torchvi.sets.simple import Ball, Box, KSparse, NonNegative, Point, SecondOrderCone
from torchvi.sets.simplex import L1Ball, Simplex
from torchvi.sets.spectral import NuclearBall, PositiveSemidefiniteCone
from torchvi.sets.stack import Stack
from torchvi.sets.transport import TransportPolytope

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "BoxHyperplane",
    "CappedSimplex",
    "Flattened",
    "GroupBall",
    "HalfSpace",
    "Hyperplane",
    "Intersection",
    "KSparse",
    "L1Ball",
    "LevelSet",
    "NonNegative",
    "NuclearBall",
    "Point",
    "Polyhedron",
    "PositiveSemidefiniteCone",
    "Product",
    "Reals",
    "SecondOrderCone",
    "Set",
    "Simplex",
    "Simplices",
    "Stack",
    "TransportPolytope",
]
