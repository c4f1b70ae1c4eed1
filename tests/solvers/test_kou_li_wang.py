"""Inexact and exact PSALM against Kou, Li and Wang's paper."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from numpy.linalg import inv, norm
from scipy.optimize import nnls

from tests.solvers.paper import Structured, assert_same_path, flat, path
from torchvi import operators, problems, sets, solvers

GAMMA, NU, MU, R = 1.2, 0.95, 1.8, 0.3
MATRIX = np.array([[0.8, 0.3], [0.3, 0.5]])
CRITERIA = ["kou", "zhang", "tao"]


def inexact(criterion="kou", form=2, H=MATRIX, **more):
    return solvers.InexactPSALM(criterion, form, H=H, gamma=GAMMA, nu=NU, mu=MU, r=R, **more)


def printed(s, criterion, form, H, w, estimate=None):
    """One step as it is printed, for two blocks. Return the next w, α, φ and each r."""
    x, lam = s.split(w)
    lam_hat = lam - (H @ s.violation(x) if estimate is None else estimate(x))  # (15)
    hat, rs = x.copy(), np.full(len(x), R)
    for i, A in enumerate(s.A):
        for _ in range(60):
            hat[i] = np.maximum(x[i] - (s.f(x)[i] - lam_hat @ A) / rs[i], 0)  # (16)
            e = x[i] - hat[i]
            xi, rest = s.M[i] @ e, A @ e - inv(H) @ (lam - lam_hat) / 2
            left = e @ xi + A @ e @ H @ A @ e
            if {
                "kou": left <= NU * (rs[i] * e @ e + rest @ H @ rest),
                "zhang": left <= NU * rs[i] * e @ e,
                "tao": norm(xi + A.T @ H @ A @ e) <= NU * rs[i] * norm(e),
            }[criterion]:
                break
            rs[i] *= MU
    w_hat, dx = np.r_[hat.ravel(), lam_hat], rs[:, None] * (x - hat) - s.f(x) + s.f(hat)
    d = np.r_[dx.ravel(), inv(H) @ (lam - lam_hat) - s.images(x - hat).sum(0)]  # (21)
    phi = (w - w_hat) @ d
    alpha = phi / (d @ d)
    new = w - GAMMA * alpha * d if form == 1 else s.project(w - GAMMA * alpha * s.field(w_hat))
    return new, alpha, phi, rs


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("form", [1, 2])
@pytest.mark.parametrize(
    "H", [0.6, np.array([0.8, 0.5]), MATRIX], ids=["number", "vector", "matrix"]
)
def test_it_is_the_published_iteration(criterion, form, H):
    s, full = Structured.draw(2), H if np.ndim(H) == 2 else H * np.eye(2)
    expected = path(lambda w: printed(s, criterion, form, full, w)[0], s.start, 8)
    assert_same_path(
        [flat(w.corrected) for w in s.states(inexact(criterion, form, H), 8)], expected
    )


def test_the_multiplier_estimate_of_5_would_move_a_solution():
    s = Structured.draw(2)

    def as_in_5(x):
        return s.images(x)[0] - s.images(x)[1] + s.b

    assert norm(printed(s, "kou", 2, MATRIX, s.solution, as_in_5)[0] - s.solution) > 0.01
    solution = inexact()(s.problem)
    assert_same_path(flat([solution.x, solution.multiplier]), s.solution, 1e-6)


def test_the_second_block_of_48_has_g_plus_lambda():
    """With B = −I. (49) prints g − λ."""
    problem = problems.MultipleSetSplitFeasibility(
        [[1.0]], [sets.Point([0.0])], [sets.Point([2.0])], weights=[1, 1]
    )
    form = problem.posed_as(problems.StructuredVI).problem
    solution = solvers.InexactPSALM()(form)
    g = solution.blocks[1] - 2
    assert g.item() == pytest.approx(-1, abs=1e-3)
    assert (g + solution.multiplier).item() == pytest.approx(0, abs=1e-3)


def test_each_criterion_accepts_whatever_the_stricter_ones_do():
    for seed in range(20):
        s = Structured.draw(2, seed=seed)
        kou, zhang, tao = (printed(s, criterion, 2, MATRIX, s.start)[3] for criterion in CRITERIA)
        assert (kou <= zhang).all()
        assert (zhang <= tao).all()


@pytest.mark.parametrize("form", [1, 2])
def test_corollary_4_1_holds_at_every_step(form):
    s = Structured.draw(2, seed=1)
    for old, new in pairwise(flat(w.corrected) for w in s.states(inexact(form=form), 30)):
        _, alpha, phi, _ = printed(s, "kou", form, MATRIX, old)
        gain = norm(old - s.solution) ** 2 - norm(new - s.solution) ** 2
        assert gain >= GAMMA * (2 - GAMMA) * alpha * phi > 0


@pytest.mark.parametrize("criterion", CRITERIA)
def test_many_blocks_need_the_criteria_scaled(criterion):
    s, start = Structured.alike(8), np.r_[np.ones(8), -16]
    assert printed(s, criterion, 1, np.eye(1), start)[2] < 0  # φ: (20) is no descent direction
    found = [flat(w.corrected) for w in s.states(inexact(criterion, 1, 1.0), 15, start)]
    assert (np.diff(norm(found - s.solution, axis=-1)) < 0).all()


@pytest.mark.parametrize("form", [1, 2])
def test_the_average_keeps_the_rate_of_theorem_4_3(form):
    s, rng = Structured.draw(3), np.random.default_rng(1)
    witnesses = [s.project(s.solution + rng.normal(size=s.start.size) * t) for t in [0.1, 1] * 20]
    plain = s.states(inexact(form=form), 30)
    weights = np.diff([w.gamma_sum.item() for w in plain])
    for t, w in enumerate(s.states(inexact(form=form, average=True), 30)[1:], 1):
        mean = np.average([flat(v.predicted) for v in plain[1 : t + 1]], 0, weights[:t])
        assert_same_path(flat(w.predicted), mean)
        for z in witnesses:
            assert (mean - z) @ s.field(z) <= norm(s.start - z) ** 2 / (2 * GAMMA * w.gamma_sum)


def test_a_link_below_its_limit_carries_no_charge():
    """Three routes of cost 1 + f, 2 + f and 3 + f carry 6, each with a limit of 2.5."""
    routes = problems.Block(
        torch.eye(3), operators.Affine(torch.eye(3), [1, 2, 3]), sets.Simplex(6)
    )
    slack = problems.Block(operators.Identity(3), domain=sets.NonNegative())
    solution = solvers.InexactPSALM()(problems.StructuredVI([routes, slack], 2.5))
    assert_same_path(solution.blocks[0], [2.5, 2.25, 1.25], 1e-3)
    assert_same_path(-solution.multiplier, [0.75, 0, 0], 1e-3)


def test_exact_psalm_solves_3_and_4():
    s = Structured.draw(2)
    s.M = s.M + s.M.transpose(0, 2, 1)
    _, state = s.states(solvers.PSALM(H=MATRIX, inner_rtol=1e-10, inner_steps=1000), 1)
    x, lam = s.split(s.start)
    for i, A in enumerate(s.A):
        root = np.linalg.cholesky(s.M[i] + A.T @ MATRIX @ A)
        target = (lam - MATRIX @ (s.violation(x) - A @ x[i])) @ A - s.q[i]
        expected = nnls(root.T, np.linalg.solve(root, target))[0]
        assert_same_path(state.x.view(2, -1)[i], expected, 1e-7)


@pytest.mark.parametrize("m", [2, 6])
def test_exact_psalm_contracts(m):
    s = Structured.draw(m, n=2)
    x, lam = s.split(s.solution)
    distances = [
        max(1, m / 3) * norm(np.array(w.images) - s.images(x)) ** 2 + norm(w.lam.numpy() - lam) ** 2
        for w in s.states(solvers.PSALM(beta=1.0, inner_rtol=1e-4), 6)
    ]
    assert (np.diff(distances) < 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"H": [1.0, -1.0]}, "positive definite"),
        ({"H": [[1.0, 2.0], [2.0, 1.0]]}, "positive definite"),
        ({"H": [[1.0, 0.5], [0.0, 1.0]]}, "symmetric"),
        ({"H": np.ones((2, 3))}, r"shape \(2, 3\)"),
        ({"H": np.ones(3)}, "2 constraints"),
        ({"H": 1.0, "beta": 1.0}, "product"),
        ({"criterion": "new"}, "criterion must be one of"),
        ({"mu": 0.5}, "mu must lie in"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        solvers.InexactPSALM(**arguments)(Structured.draw(2).problem)
