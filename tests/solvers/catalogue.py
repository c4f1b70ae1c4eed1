"""Every solver, and a small instance of every problem with an independent check of its answer.

An instance is built from `y`, `(*batch, 3)`, which is all that differs between its samples. The
other data follow its dtype and device. `unit` is the size of x, and `cost` that of f's slope.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

from torchvi import operators, penalties, problems, sets, solvers

Y = np.array([[1.5, -0.4, 0.8], [-0.35, 1.2, 2.0], [0.7, 0.9, -1.1]])
"""Three samples, on which every instance has a solution."""

M = np.array([[2.0, 0.3, 0.0], [0.3, 1.5, -0.2], [0.0, -0.2, 1.8]])
SKEW = np.array([[0.0, 0.5, -0.2], [-0.5, 0.0, 0.3], [0.2, -0.3, 0.0]])
A = np.array([[1.0, 0.2, -0.3], [0.1, -0.9, 0.4]])
B = np.array([[0.9, 0.3], [-0.2, 1.1]])
SHIFTS = np.array([[0.6, 0.0, 0.1], [-0.1, 0.7, 0.0], [0.0, -0.2, -0.6]])

SOLVERS = {
    name: getattr(solvers, name) for name in solvers.__all__ if name not in ("Range", "Solver")
} | {"FISTA": partial(solvers.ProjectedGradient, accelerate=True)}


class Case(NamedTuple):
    name: str
    builder: Callable
    error: Callable
    """From one sample's y and x, in NumPy, to how far x is from being an answer."""

    def build(self, y, unit=1.0, cost=1.0):
        return self.builder(Data(y * unit, unit, cost))

    def init(self, y):
        """A start if the problem needs one, and otherwise None."""
        return y.new_zeros(3).detach() if self.build(y).size is None else None


class Data(NamedTuple):
    y: torch.Tensor
    unit: float
    cost: float

    def __call__(self, array):
        return torch.as_tensor(array, dtype=self.y.dtype).to(self.y.device)

    @property
    def image(self):
        return self.y @ self(A).T

    def affine(self, matrix, root):
        """x ↦ cost · matrix (x − root)."""
        matrix = self.cost * self(matrix)
        return operators.Affine(matrix, -root @ matrix.T)

    def ball(self, radius, center=None):
        return sets.Ball(radius * self.unit, center)

    def box(self, center, reach):
        return sets.Box(center - reach * self.unit, center + reach * self.unit)

    def balls(self):
        return [self.ball(0.9, self.y + self.unit * self(shift)) for shift in SHIFTS]


CASES = {}


def case(error):
    def register(builder):
        CASES[builder.__name__] = Case(builder.__name__, builder, error)

    return register


def minimiser(program, size=3):
    """The error against CVXPY's answer to `program(y, x)`: an objective, then constraints."""

    @cache
    def solved(y):
        x = cp.Variable(size)
        objective, *constraints = program(np.array(y), x)
        tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
        cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **tight)
        return x.value

    return lambda y, x: np.abs(x - solved(tuple(y))).max()


def worst(*excesses):
    return max(0.0, *(np.max(excess) for excess in excesses))


def energy(x, y):
    return cp.quad_form(x - y, M) / 2


def outside_balls(y, x):
    return np.linalg.norm(x - y - SHIFTS, axis=-1) - 0.9


def outside_box(y, x):
    return np.abs(A @ (x - y)) - 0.2


def at_y(y, x):
    return np.abs(x - y).max()


@case(minimiser(lambda y, x: (energy(x, y), cp.abs(x) <= 1)))
def box_vi(d):
    return problems.VI(d.affine(M, d.y), sets.Box(-d.unit, d.unit))


@case(minimiser(lambda y, x: (energy(x, y) + 0.7 * cp.norm1(x),)))
def penalised_vi(d):
    return problems.VI(d.affine(M, d.y), penalty=penalties.L1(0.7 * d.unit * d.cost))


@case(minimiser(lambda y, x: (cp.sum_squares(M @ (x - y)) / 2 + 0.3 * cp.norm1(x),)))
def lasso(d):
    matrix = d.cost**0.5 * d(M)
    return problems.Lasso(matrix, d.y @ matrix.T, penalty=0.3 * d.unit * d.cost)


@case(minimiser(lambda y, x: (energy(x, y), x >= 0, A @ x <= 0.4)))
def qp(d):
    P = d.cost * d(M)
    return problems.QP(P, -d.y @ P, d(A), 0.4 * d.unit, lb=0.0)


@case(lambda y, x: np.abs(x - np.maximum(x - (M + SKEW) @ (x - y) - 0.1 * x**3, 0)).max())
def nonlinear_vi(d):
    linear = d.affine(M + SKEW, d.y)

    def f(x):
        return linear(x) + 0.1 * d.cost * x * (x / d.unit) ** 2

    return problems.VI(f, sets.NonNegative())


@case(minimiser(lambda y, x: (energy(x, y), cp.norm(x) <= 1.4)))
def level_set_vi(d):
    ball = sets.LevelSet(lambda x: (x * x).sum(-1) - (1.4 * d.unit) ** 2, lambda x: 2 * x)
    return problems.VI(d.affine(M, d.y), ball)


@case(
    minimiser(
        lambda y, x: (energy(x[:3], y), x[:3] >= 0, cp.abs(x[3:]) <= 0.3, A @ x[:3] + x[3:] == 0.1),
        size=5,
    )
)
def structured_vi(d):
    slack = problems.Block(operators.Identity(2), domain=sets.Box(-0.3 * d.unit, 0.3 * d.unit))
    first = problems.Block(d(A), d.affine(M, d.y), sets.NonNegative())
    return problems.StructuredVI([first, slack], 0.1 * d.unit)


@case(minimiser(lambda y, x: (cp.sum_squares(x - y), x >= 0, A @ x == A.sum(1) / 2)))
def stacked_blocks(d):
    f = operators.Affine(d([[d.cost]]), -d.cost * d.y.unsqueeze(-1))
    blocks = problems.StackedBlocks(d(A.T[..., None]), f, sets.NonNegative())
    return problems.StructuredVI([blocks], d.unit * d(A.sum(1) / 2))


@case(lambda y, x: worst(outside_balls(y, x)[0], outside_box(y, x)))
def split_feasibility(d):
    return problems.SplitFeasibility(d(A), d.balls()[0], d.box(d.image, 0.2))


@case(
    lambda y, x: worst(
        outside_balls(y, x[:3])[0],
        np.abs(x[3:] - np.linalg.solve(B, A @ y)) - 0.2,
        np.abs(A @ x[:3] - B @ x[3:]),
    )
)
def split_equality(d):
    center = d.image @ d(np.linalg.inv(B)).T
    return problems.SplitEquality(d(A), d(B), d.balls()[0], d.box(center, 0.2))


@case(
    lambda y, x: worst(np.abs(x[:3] - y) - 0.3, -x[3:], np.abs(A @ (x[:3] - y) + B @ x[3:] - 0.5))
)
def generalized_split_equality(d):
    members = [sets.Stack(d.box(d.y.unsqueeze(-1), 0.3)), sets.NonNegative()]
    matrices = [d(A.T[..., None]), d(B)]
    return problems.GeneralizedSplitEquality(matrices, members, d.image + 0.5 * d.unit)


@case(lambda y, x: worst(outside_balls(y, x), outside_box(y, x), A @ (x - y) - 0.1))
def multiple_sets(d):
    Q = [d.box(d.image, 0.2), d.box(d.image - 0.2 * d.unit, 0.3)]
    return problems.MultipleSetSplitFeasibility(d(A), d.balls(), Q)


@case(lambda y, x: worst(outside_balls(y, x), np.abs(x - y) - 0.3))
def convex_feasibility(d):
    first, *others = d.balls()
    return problems.ConvexFeasibility([first, d.box(d.y, 0.3), *others])


@case(minimiser(lambda y, x: (cp.sum_squares(x), cp.abs(x - y) <= 1, cp.norm(A @ (x - y)) <= 0.2)))
def minimum_norm(d):
    problem = problems.SplitFeasibility(d(A), d.box(d.y, 1.0), d.ball(0.2, d.image))
    return problems.MinimumNorm(problem)


@case(minimiser(lambda y, x: (cp.sum_squares(x - y) + cp.sum_squares(x), x >= 0, cp.sum(x) <= 1)))
def resource_allocation(d):
    def utility(center):
        return lambda x: -d.cost * (x - center).square().sum(-1)

    budget = sets.HalfSpace(d([1.0, 1.0, 1.0]), d.unit)
    return problems.ResourceAllocation([utility(d.y), utility(0.0)], [sets.NonNegative(), budget])


@case(lambda y, x: worst(np.abs(A @ (x - y)), np.abs(x - y) - 1, np.abs(x[2] - y[2])))
def constrained_vi(d):
    plane = sets.Hyperplane(d([0.0, 0.0, 1.0]), d.y[..., 2])
    return problems.ConstrainedVI(d.affine(A.T @ A, d.y), d.box(d.y, 1.0), plane)


@case(at_y)
def split_vi(d):
    f = d.affine(np.diag([0.0, 0.0, 1.0]), d.y)
    return problems.SplitVI(d(A), f, d.box(d.y, 1.0), d.affine(B, d.image), d.ball(5.0))


@case(at_y)
def multiple_set_split_vi(d):
    f, C = [d.affine(M, d.y), None], d.balls()[:2]
    return problems.MultipleSetSplitVI(d(A), f, C, [d.affine(B, d.image)], [d.box(d.image, 0.2)])


@case(at_y)
def common_vi_point(d):
    f = [d.affine(np.diag(mask), d.y) for mask in ([1.0, 1.0, 0.0], [0.0, 1.0, 1.0])]
    return problems.CommonVIPoint(f, d.balls()[:2])


@case(at_y)
def split_minimization(d):
    def distance(center):
        return lambda x: d.cost * (x - center).square().sum(-1)

    return problems.SplitMinimization(d(A), distance(d.y), d.balls()[0], distance(d.image), None)


@case(at_y)
def split_zeros(d):
    return problems.SplitZeros(d(A), d.affine(M + SKEW, d.y), d.affine(B, d.image))


def pairs():
    """(solver's name, case's name) for every solver and each instance that it takes."""
    built = {name: case.build(torch.tensor(Y[0])) for name, case in CASES.items()}
    return [
        (solver, name)
        for solver, make in SOLVERS.items()
        for name, problem in built.items()
        if make().form_of(problem.sized(3))
    ]
