"""The relaxed projection methods against Dong, Ke, He and Qin's paper."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from numpy.linalg import norm

from tests.solvers.paper import assert_same_path, monotone_matrix, path, states
from torchvi import operators, problems, sets, solvers

rng = np.random.default_rng(0)
A, B, M = rng.normal(size=(2, 3)), rng.normal(size=(2, 3)), monotone_matrix(rng, 3)
START, AXES, q = np.array([2.0, -1.0, 1.5]), np.array([1.0, 0.4, 3.0]), np.array([-4.0, 1.0, 2.0])
CUTS = ["trial", "iterate"]


def ellipsoid(center=0.0):
    center, axes = torch.as_tensor(center), torch.tensor(AXES)
    return sets.LevelSet(lambda x: (axes[: x.shape[-1]] * (x - center) ** 2).sum(-1) - 1)


def c(x, center=0.0):
    return AXES[: len(x)] @ (x - center) ** 2 - 1


def cut(at, u, center=0.0):
    """(2.2), for the half-space that linearises the ellipsoid at a point."""
    normal = 2 * AXES[: len(u)] * (at - center)
    return u - max(c(at, center) + normal @ (u - at), 0) / (normal @ normal) * normal


@pytest.mark.parametrize("where", CUTS)
def test_algorithms_1_1_and_4_1(where):
    expected = [START]
    for k in range(10):
        x = expected[-1]
        u = x - 0.8 / (k + 1) * (M @ x + q) / norm(M @ x + q)
        expected.append(cut(u if where == "trial" else x, u))
    problem = problems.VI(operators.Affine(M, q), ellipsoid())
    found = states(solvers.RelaxedProjection(0.8, where, decay=1), problem, START, 10)
    assert_same_path([s.x for s in found], expected)


def test_the_step_divides_by_the_norm_and_not_its_square():
    """The printed step ρ/‖f‖² throws x away whenever it nears an interior solution."""
    x, errors = START, []
    for k in range(300):
        u = x - 2 / (k + 1) * (x - 0.1) / norm(x - 0.1) ** 2
        x = cut(u, u)
        errors.append(norm(x - 0.1))
    assert max(errors[200:]) > 0.1
    problem = problems.VI(lambda x: x - 0.1, ellipsoid())
    found = states(solvers.RelaxedProjection(2.0, "trial", decay=1), problem, START, 300)
    assert max(norm(s.x - 0.1) for s in found[200:]) < 2 / 200


def test_case_3_of_remark_4_4_drops_a_term():
    x, u = START, START + 0.5
    normal = 2 * AXES * x

    def excess(z):
        return c(x) + normal @ (z - x)

    assert excess(u - c(x) / (normal @ normal) * normal) > 1
    assert excess(ellipsoid().cut(torch.tensor(x), torch.tensor(u)).numpy()) == pytest.approx(0)


@pytest.mark.parametrize("where", CUTS)
def test_algorithms_5_2_and_5_3_and_lemma_5_6(where):
    """The subgradients of Algorithm 5.2 are at x and Ax, the points that it linearises at."""
    best, rho = np.array([0.5, 0.5, -0.3]), 1.5
    center = A @ best + [0.9, 0.0]
    problem = problems.SplitFeasibility(A, ellipsoid(), ellipsoid(center))
    found = states(solvers.RelaxedCQ(rho, where), problem, 5 * START, 5)
    for x, new in pairwise(s.x.numpy() for s in found):
        excess = A @ x - cut(A @ x, A @ x, center)
        ratio = excess @ excess / 2 / max(norm(A.T @ excess) ** 2, 1e-300)
        u = x - rho * ratio * A.T @ excess
        assert_same_path(new, cut(u if where == "trial" else x, u))
        gain = norm(x - best) ** 2 - norm(new - best) ** 2
        assert gain >= rho * (4 - rho) * ratio * (excess @ excess) / 2


def test_without_a_solution_cq_finds_least_squares_and_the_step_5_8_does_not():
    matrix, y = rng.normal(size=(5, 2)), rng.normal(size=5)
    problem, best = (
        problems.SplitFeasibility(matrix, None, sets.Point(y)),
        np.linalg.pinv(matrix) @ y,
    )
    fixed, relaxed = (
        solver(max_steps=100, on_failure="ignore")(problem)
        for solver in (solvers.CQ, solvers.RelaxedCQ)
    )
    assert not fixed.converged
    assert not relaxed.converged
    assert norm(fixed.x.numpy() - best) < 1e-6 < 0.01 < norm(relaxed.x.numpy() - best)


def test_algorithm_5_8():
    def step(w):
        gap = A @ w[:3] - B @ w[3:]
        beta = 0.4 * 2 * (gap @ gap) / (norm(A.T @ gap) ** 2 + norm(B.T @ gap) ** 2)  # (5.21)
        u, v = w[:3] - beta * A.T @ gap, w[3:] + beta * B.T @ gap
        return np.r_[cut(u, u), cut(v, v)]

    problem, start = problems.SplitEquality(A, B, ellipsoid(), ellipsoid()), np.r_[START, -START]
    found = [s.x for s in states(solvers.RelaxedSplitEquality(0.4), problem, start, 10)]
    assert_same_path(found, path(step, start, 10))
    assert (np.diff(norm(found, axis=-1)) < 0).all()  # Lemma 5.9, for the solution 0


def lemma_3_2(x, y, z):
    a, b = x - y, y - z
    chi, mu, nu = a @ b, a @ a, b @ b
    if (rho := mu * nu - chi**2) <= 0:
        return z
    return x - (1 + chi / nu) * b if chi * nu >= rho else y + nu / rho * (chi * a - mu * b)


def test_method_3_10():
    expected, cuts, step = [START], 0, 0.2
    for k in range(8):
        y = p = expected[-1] - step * (M @ expected[-1] + q)
        while c(p) > 0.1 / (k + 1) ** 1.5:
            p, cuts = lemma_3_2(y, p, cut(p, p)), cuts + 1
        expected.append(p)
    problem = problems.VI(operators.Affine(M, q), ellipsoid())
    found = states(solvers.OuterApproximation(step, 0.1, 1.5, inner_steps=999), problem, START, 8)
    assert_same_path([s.x for s in found], expected, 1e-9)
    assert found[-1].cuts == cuts > 8


def test_the_inner_loop_leaves_a_feasible_point_alone():
    """(3.8) as printed would move it out to the boundary."""
    problem = problems.VI(lambda x: x - 0.1, ellipsoid())
    _, state = states(solvers.OuterApproximation(1.0), problem, START, 1)
    assert_same_path(state.x, [0.1] * 3)
    assert state.cuts == 0


def fukushima(x):
    a, b, c = x.unbind(-1)
    first = 2 * a + 0.2 * a**3 - 0.5 * b + 0.1 * c - 4
    return torch.stack(
        [first, -0.5 * a + b + 0.1 * b**3 + 0.5, 0.5 * a - 0.2 * b + 2 * c - 0.5], -1
    )


def first_constraint(x):
    return x.square() @ x.new_tensor([1, 0.4, 0.6]) - 1


@pytest.mark.parametrize("solver", [solvers.RelaxedProjection, solvers.OuterApproximation])
def test_fukushimas_example(solver):
    problem = problems.VI(fukushima, sets.LevelSet(first_constraint))
    assert_same_path(solver(rtol=1e-6)(problem, np.zeros(3)).x, [1, 0, 0], 1e-5)


# At the corner the exact projection reaches about ten digits, and says so. Four are needed here.
@pytest.mark.filterwarnings("ignore:The projection onto the LevelSet is unfinished")
def test_fukushimas_example_with_three_constraints():
    def c(x):
        second = x.square() @ x.new_tensor([0.6, 0.4, 1]) - 1
        return torch.stack([first_constraint(x), second, 3**0.5 - x.sum(-1)]).amax(0)

    problem, best = problems.VI(fukushima, sets.LevelSet(c)), [0.9168, 0.4850, 0.3303]
    assert_same_path(solvers.ProjectedGradient(rtol=1e-6)(problem, np.zeros(3)).x, best, 1e-4)
    relaxed = states(solvers.RelaxedProjection(cut="trial", decay=1), problem, np.zeros(3), 600)
    assert_same_path(relaxed[-1].x, best, 1e-2)
