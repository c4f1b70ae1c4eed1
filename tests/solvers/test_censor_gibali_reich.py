"""The split VI methods and CQ against Censor, Gibali and Reich's paper."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.linalg import norm

from tests.solvers.paper import assert_same_path, path, states
from torchvi import operators, problems, sets, solvers

rng = np.random.default_rng(0)
A, START, BEST = rng.normal(size=(2, 3)), 3 * rng.normal(size=3), np.array([0.5, -0.2, 1.0])
F, G = np.diag([1.0, 0.5, 0.0]), np.array([[1.0, 0.3], [0.3, 0.6]])
ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])
GAIN = norm(A, 2) ** 2
f, g = operators.Affine(F, -F @ BEST), operators.Affine(G, -G @ A @ BEST)
C, Q = sets.Box(-1, 1), sets.Box(-2, 2)


def U(x, step=0.8):
    return np.clip(x - step * F @ (x - BEST), -1, 1)


def T(y, step=0.8):
    return np.clip(y - step * G @ (y - A @ BEST), -2, 2)


def assert_fejer(found, best):
    assert (np.diff(norm(np.array(found) - best, axis=-1)) < 0).all()


def subgradient_step(h, onto_domain, onto_constraint, step, alpha):
    def iterate(x):
        y = onto_domain(x - step * h(x))  # (3.2)
        normal, z = x - step * h(x) - y, x - step * h(y)  # (3.3)
        if normal @ (z - y) > 0:
            z = z - normal @ (z - y) / (normal @ normal) * normal
        return alpha * x + (1 - alpha) * onto_constraint(z)  # (3.4)

    return iterate


def onto_graph(matrix):
    def project(w):
        n = matrix.shape[1]
        x = np.linalg.solve(np.eye(n) + matrix.T @ matrix, w[:n] + matrix.T @ w[n:])
        return np.r_[x, matrix @ x]

    return project


def test_algorithm_3_4():
    problem = problems.ConstrainedVI(f, C, sets.Hyperplane([0, 0, 1], 1))
    step = subgradient_step(
        lambda x: F @ (x - BEST), lambda x: np.clip(x, -1, 1), lambda x: np.r_[x[:2], 1], 0.8, 0.3
    )
    found = states(solvers.SubgradientExtragradient(0.8, 0.3), problem, START, 12)
    assert_same_path([s.averaged for s in found], path(step, START, 12))
    assert_fejer([s.averaged for s in found], BEST)


@pytest.mark.parametrize("matrix", [A, scipy.sparse.csr_array(A)], ids=["factored", "by products"])
def test_algorithm_4_5(matrix):
    def h(w):
        return np.r_[F @ (w[:3] - BEST), G @ (w[3:] - A @ BEST)]

    limits = np.r_[1, 1, 1, 2, 2]
    step = subgradient_step(h, lambda w: np.clip(w, -limits, limits), onto_graph(A), 0.7, 0.3)
    problem = problems.SplitVI(matrix, f, C, g, Q)
    found = states(solvers.SubgradientExtragradient(0.7, 0.3), problem, START, 8)
    assert_same_path([s.averaged for s in found], path(step, np.r_[START, A @ START], 8))
    assert_fejer([s.averaged for s in found], np.r_[BEST, A @ BEST])


def test_algorithm_4_5_needs_the_larger_lipschitz_constant():
    def h(w):
        return np.r_[0.1 * ROTATION @ w[:2], 10 * ROTATION @ w[2:]]

    as_printed = subgradient_step(h, lambda w: w, onto_graph(np.eye(2)), 0.7 / 0.1, 0.5)
    assert norm(path(as_printed, np.ones(4), 5)[-1]) > 1e6
    slow, fast = (operators.Affine(gain * ROTATION) for gain in (0.1, 10))
    problem = problems.SplitZeros(np.eye(2), slow, fast)
    with pytest.raises(ValueError, match=r"only below 0\.1\."):
        solvers.SubgradientExtragradient(0.7 / 0.1)(problem, np.ones(2))
    assert solvers.SubgradientExtragradient(rtol=1e-5)(problem, np.ones(2)).x.norm() < 1e-4


def test_algorithm_5_1():
    gamma = 0.8 / GAIN
    found = states(solvers.DirectSplitVI(0.8, gamma), problems.SplitVI(A, f, C, g, Q), START, 12)
    expected = path(lambda x: U(x + gamma * A.T @ (T(A @ x) - A @ x)), START, 12)
    assert_same_path([s.x for s in found], expected)
    for old, new in zip(expected, found[1:], strict=False):  # (5.7)
        gain = norm(old - BEST) ** 2 - norm(new.x.numpy() - BEST) ** 2
        assert gain >= gamma * (1 - GAIN * gamma) * norm(T(A @ old) - A @ old) ** 2


def test_algorithm_5_4():
    a1, a2, b = weights = [0.5, 1.5, 0.7]
    gamma = 0.9 / (a1 + a2 + b * GAIN)
    problem = problems.MultipleSetSplitVI(A, [f, None], [C, sets.Ball(2.0)], [g], [Q], weights)

    def step(x):
        ball = x * min(1, 2 / norm(x))
        return x + gamma * (a1 * (U(x) - x) + a2 * (ball - x) + b * A.T @ (T(A @ x) - A @ x))

    found = [s.x for s in states(solvers.ParallelSplitVI(0.8, gamma), problem, START, 12)]
    assert_same_path(found, path(step, START, 12))
    assert_fejer(found, BEST)


def test_cq_is_6_3_and_the_direct_method_without_maps():
    gamma, target = 0.9 / GAIN, A @ BEST
    expected = path(lambda x: np.clip(x + gamma * A.T @ (target - A @ x), -1, 1), START, 12)
    for solver, problem in (
        (solvers.CQ(gamma), problems.SplitFeasibility(A, C, sets.Point(target))),
        (solvers.DirectSplitVI(1e6, gamma), problems.SplitVI(A, None, C, None, sets.Point(target))),
    ):
        found = [s.x for s in states(solver, problem, START, 12)]
        assert_same_path(found, expected)
        assert_fejer(found, BEST)


def test_the_identity_for_f_does_not_give_the_minimum_norm_solution():
    """Section 6.1 says it does, but that split VI asks for x = P_C(0), which misses Q."""
    row, band, answer = torch.ones(1, 2), sets.Box(1, 2), torch.tensor([0.5, 0.5])
    assert problems.SplitVI(row, lambda x: x, C, None, band).residual(answer) > 0.5
    found = solvers.ProjSM()(problems.MinimumNorm(problems.SplitFeasibility(row, C, band)))
    assert_same_path(found.x, answer, 1e-4)
