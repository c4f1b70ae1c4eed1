"""One small instance of every set, with its description for CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch

from torchvi import operators, sets

N = 6
SIZES = [1, 3, 2]
GROUPS = [slice(0, 1), slice(1, 4), slice(4, 6)]
# Its last row is the sum of the first two, and its third is zero.
SINGULAR = torch.tensor(
    [[1, 2, 0, -1, 0, 1], [0, 1, 1, 0, 3, 0], [0, 0, 0, 0, 0, 0], [1, 3, 1, -1, 3, 1]]
)


@dataclass(frozen=True)
class Argument:
    """How to draw an argument: uniformly from a range, and times `scale` if it is a length."""

    shape: tuple[int, ...]
    low: float
    high: float
    is_length: bool = True

    def draw(self, batch, scale):
        unit = torch.rand((*batch, *self.shape), dtype=torch.float64)
        return (self.low + (self.high - self.low) * unit) * (scale if self.is_length else 1)


@dataclass(frozen=True)
class Case:
    """`make(*data)` is the part, and `describe(z, *data)` its constraints or its value."""

    name: str
    make: Callable
    arguments: tuple[Argument, ...]
    describe: Callable | None
    shape: tuple[int, ...] = (N,)
    scales: bool = True
    """Whether scaling the lengths among the data scales the set."""
    opaque: bool = False
    """Whether the data hide in a closure."""
    any_range: bool = True
    """Whether entries may differ by more than the digits of float64."""

    def data(self, batch=(), dtype=torch.float64, scale=1.0):
        return [argument.draw(batch, scale).to(dtype) for argument in self.arguments]

    def points(self, batch=(), dtype=torch.float64):
        return (1.5 * torch.randn((*batch, *self.shape), dtype=torch.float64)).to(dtype)

    def __str__(self):
        return self.name


RADIUS, OFFSET = Argument((), 1, 2), Argument((), -0.5, 0.5)
VECTOR, NORMAL = Argument((N,), -1, 1), Argument((N,), -1, 1, is_length=False)
LOWER, UPPER = Argument((N,), -1.5, -0.8), Argument((N,), 0.8, 1.5)
AXES = Argument((N,), 1, 3, is_length=False)


def _singular(convert):
    return lambda point: sets.Affine(convert(SINGULAR.to(point)), point @ SINGULAR.to(point).mT)


def _transport(rows, columns):
    share = rows.sum(-1, keepdim=True) / columns.sum(-1, keepdim=True)
    return sets.TransportPolytope(rows, columns * share)


def _in_singular(z, point):
    return [SINGULAR.numpy() @ (z - point) == 0]


CASES = [
    Case("Reals", sets.Reals, (), lambda z: []),
    Case("Point", sets.Point, (VECTOR,), lambda z, v: [z == v]),
    Case("NonNegative", sets.NonNegative, (), lambda z: [z >= 0]),
    Case("Box", sets.Box, (LOWER, UPPER), lambda z, low, up: [low <= z, z <= up]),
    Case("Ball", sets.Ball, (RADIUS, VECTOR), lambda z, r, c: [cp.norm(z - c) <= r]),
    Case("L1Ball", sets.L1Ball, (RADIUS,), lambda z, r: [cp.norm1(z) <= r]),
    Case("Simplex", sets.Simplex, (RADIUS,), lambda z, t: [z >= 0, cp.sum(z) == t]),
    Case(
        "Simplices",
        lambda totals: sets.Simplices(SIZES, totals),
        (Argument((3,), 1, 2),),
        lambda z, t: [z >= 0, *(cp.sum(z[g]) == t[i] for i, g in enumerate(GROUPS))],
    ),
    Case(
        "GroupBall",
        lambda radius: sets.GroupBall(SIZES, radius),
        (RADIUS,),
        lambda z, r: [sum(cp.norm(z[g]) for g in GROUPS) <= r],
    ),
    Case(
        "CappedSimplex",
        sets.CappedSimplex,
        (Argument((), 2.1, 2.9),),
        lambda z, t: [z >= 0, z <= 1, cp.sum(z) == t],
        scales=False,
    ),
    Case(
        "BoxHyperplane",
        sets.BoxHyperplane,
        (LOWER, UPPER, NORMAL, OFFSET),
        lambda z, low, up, a, b: [low <= z, z <= up, a @ z == b],
    ),
    Case("HalfSpace", sets.HalfSpace, (NORMAL, OFFSET), lambda z, a, b: [a @ z <= b]),
    Case("Hyperplane", sets.Hyperplane, (NORMAL, OFFSET), lambda z, a, b: [a @ z == b]),
    Case(
        "Affine",
        sets.Affine,
        (Argument((3, N), -1, 1, is_length=False), Argument((3,), -1, 1)),
        lambda z, A, b: [A @ z == b],
    ),
    Case("Affine-singular", _singular(lambda A: A), (VECTOR,), _in_singular),
    Case(
        "Affine-products",
        _singular(lambda A: operators.Identity(4) @ operators.Dense(A)),
        (VECTOR,),
        _in_singular,
        any_range=False,
    ),
    Case(
        "Polyhedron",
        sets.Polyhedron,
        (Argument((9, N), -1, 1, is_length=False), Argument((9,), 0.1, 1)),
        lambda z, A, b: [A @ z <= b],
        any_range=False,
    ),
    Case("SecondOrderCone", sets.SecondOrderCone, (), lambda z: [cp.norm(z[1:]) <= z[0]]),
    Case("KSparse", lambda: sets.KSparse(2), (), None),
    Case(
        "Product",
        lambda r, t: sets.Product([sets.Ball(r), sets.Simplex(t)], [2, 4]),
        (RADIUS, RADIUS),
        lambda z, r, t: [cp.norm(z[:2]) <= r, z[2:] >= 0, cp.sum(z[2:]) == t],
    ),
    Case(
        "Intersection",
        lambda r, a, up: sets.Intersection(
            [sets.Ball(r), sets.HalfSpace(a, 0.0), sets.Box(None, up)]
        ),
        (RADIUS, NORMAL, Argument((N,), 0.3, 0.6)),
        lambda z, r, a, up: [cp.norm(z) <= r, a @ z <= 0, z <= up],
    ),
    Case(
        "LevelSet-smooth",
        lambda d, r: sets.LevelSet(lambda x: (d * x * x).sum(-1) - r * r),
        (AXES, RADIUS),
        lambda z, d, r: [cp.norm(cp.multiply(np.sqrt(d), z)) <= r],
        opaque=True,
        any_range=False,
    ),
    Case(
        "LevelSet-kinked",
        lambda d, r: sets.LevelSet(lambda x: (d * x.abs()).sum(-1) - r, lambda x: d * x.sign()),
        (AXES, RADIUS),
        lambda z, d, r: [d @ cp.abs(z) <= r],
        opaque=True,
        any_range=False,
    ),
    Case(
        "Flattened",
        lambda radius: sets.Flattened(sets.NuclearBall(radius), (2, 3)),
        (RADIUS,),
        lambda z, r: [cp.normNuc(cp.reshape(z, (2, 3), order="C")) <= r],
        any_range=False,
    ),
    Case(
        "NuclearBall",
        sets.NuclearBall,
        (Argument((), 3, 4),),
        lambda z, r: [cp.normNuc(z) <= r],
        shape=(4, 3),
        any_range=False,
    ),
    Case(
        "PositiveSemidefiniteCone",
        sets.PositiveSemidefiniteCone,
        (),
        lambda z: [z == z.T, z >> 0],
        shape=(3, 3),
        any_range=False,
    ),
    Case(
        "TransportPolytope",
        _transport,
        (Argument((3,), 1, 2), Argument((4,), 1, 2)),
        lambda z, r, c: [z >= 0, cp.sum(z, 1) == r, cp.sum(z, 0) == c * r.sum() / c.sum()],
        shape=(3, 4),
    ),
]
CONVEX = [case for case in CASES if case.describe is not None]
