"""ProjSM and ADMM against He and Xu's paper."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from numpy.linalg import norm
from scipy.optimize import nnls

import torchvi as tv
from tests.solvers.paper import Structured, assert_same_path, flat, path, states
from torchvi import problems, sets, solvers

BETA, GAMMA, NU = 0.7, 1.4, 0.9


def bound(s):
    """r of Remark 3.2, for each block."""
    slopes, gains = norm(s.M, 2, axis=(1, 2)), norm(s.A, 2, axis=(1, 2)) ** 2
    return (slopes + (len(s.A) + 2) / 4 * BETA * gains) / NU


def metric(s):
    return np.r_[np.repeat(bound(s), s.q.shape[1]), np.full(s.b.size, 1 / BETA)]


@pytest.mark.parametrize("correction", [1, 2])
def test_projsm_is_the_published_iteration(correction):
    s = Structured.draw(3)
    r, M = bound(s), metric(s)

    def step(u):
        x, lam = s.split(u)
        tilde = np.maximum(x - (s.f(x) - (lam - BETA * s.violation(x)) @ s.A) / r[:, None], 0)
        e = u - np.r_[tilde.ravel(), lam - BETA * s.violation(tilde)]
        d = e - np.r_[(s.f(x) - s.f(tilde)).ravel(), 0 * lam] / M
        phi = e @ (M * d) + s.split(e)[1] @ s.images(x - tilde).sum(0)
        if correction == 1:
            return u - GAMMA * phi / (d @ (M * d)) * d
        return u - GAMMA * phi / norm(M * d) ** 2 * M * d

    solver = solvers.ProjSM(BETA, GAMMA, NU, list(r), correction)
    assert_same_path([flat(u.corrected) for u in s.states(solver, 10)], path(step, s.start, 10))


@pytest.mark.parametrize("m", [1, 2, 3, 12])
def test_projsm_contracts_at_every_step(m):
    """Theorem 4.4, with the constants of Lemmas 4.2 and 4.3."""
    s = Structured.draw(m, seed=m)
    r, M = bound(s), metric(s)
    c = min((1 - NU) * r.min(), 1 / ((m + 1) * BETA))
    alpha = c / max((r + norm(s.M, 2, axis=(1, 2)) ** 2 / r).max(), 1 / BETA)
    for old, new in pairwise(s.states(solvers.ProjSM(BETA, GAMMA, NU), 40)):
        before, after = (M @ (flat(u.corrected) - s.solution) ** 2 for u in (old, new))
        gap = norm(flat(old.corrected) - flat(new[:2]))
        assert after <= before - GAMMA * (2 - GAMMA) * c * alpha * gap**2 + 1e-20


def test_the_second_correction_contracts_in_the_euclidean_norm():
    s = Structured.draw(3)
    found = s.states(solvers.ProjSM(BETA, correction=2), 40)
    assert (np.diff([norm(flat(u.corrected) - s.solution) for u in found]) < 0).all()


def test_the_answer_is_the_predictor_because_the_corrected_point_leaves_its_set():
    found = Structured.draw(3).states(solvers.ProjSM(), 10)
    assert min(u.corrected.x.min() for u in found) < -0.01
    assert min(u.x.min() for u in found) == 0


def test_split_feasibility_counts_two_blocks():
    """With m = 1 and ν = 3/4 the paper's remark allows r = β‖A‖², which (3.3) does not."""
    problem = problems.SplitFeasibility(2 * torch.eye(2), sets.Box(0, 1), sets.Box(1, 3))
    layer = tv.Unrolled(solvers.ProjSM(beta=1.0, nu=0.75), steps=1)
    torch.testing.assert_close(layer.schedule(problem)["r"][0], torch.tensor([4, 1]) / 0.75)


@pytest.mark.parametrize("solver", ["ProjSM", "InexactPSALM", "DescentADM", "PSALM", "RelaxedCQ"])
def test_zero_over_zero_at_a_solution_has_a_finite_value_and_gradient(solver):
    y = torch.tensor([0.25, 0.5], requires_grad=True)
    problem = problems.SplitFeasibility(torch.eye(2), sets.Box(0, 1), sets.Point(y))
    x = tv.Unrolled(getattr(solvers, solver)(), steps=3)(problem, y.detach()).x
    assert torch.equal(x, y)
    assert torch.autograd.grad(x.sum(), y)[0].isfinite().all()


@pytest.mark.parametrize("solver", [solvers.ProjSM(), solvers.CQ(), solvers.RelaxedCQ()])
def test_gradcheck_reaches_the_matrix_the_measurements_and_the_radius(solver):
    layer = tv.Unrolled(solver, steps=4)

    def recover(A, y, radius):
        return layer(problems.SplitFeasibility(A, sets.L1Ball(radius), sets.Point(y))).x

    data = torch.randn(2, 4), torch.randn(3, 2), 0.5 + torch.rand(3)
    inputs = [t.double().requires_grad_() for t in data]
    assert torch.autograd.gradcheck(recover, inputs, fast_mode=True)


def test_admm_is_the_published_iteration():
    s = Structured.draw(2)
    s.M = s.M + s.M.transpose(0, 2, 1)

    def step(u):
        x, lam = (part.copy() for part in s.split(u))
        for i, A in enumerate(s.A):  # (1.3a) and (1.3b), as least squares on an orthant
            root = np.linalg.cholesky(s.M[i] + BETA * A.T @ A)
            target = (lam - BETA * (s.violation(x) - A @ x[i])) @ A - s.q[i]
            x[i] = nnls(root.T, np.linalg.solve(root, target))[0]
        return np.r_[x.ravel(), lam - BETA * s.violation(x)]

    found = s.states(solvers.ADMM(BETA, inner_rtol=1e-9, inner_steps=1000), 3)
    assert_same_path([flat(u[:2]) for u in found], path(step, s.start, 3), 1e-7)


def three_blocks():
    """Chen, He, Ye and Yuan's example, whose answer is 0 and on which direct ADMM diverges."""
    columns = torch.tensor([[1, 1, 1], [1, 1, 2], [1, 2, 2]], dtype=torch.float64)
    return problems.StructuredVI([problems.Block(column[:, None]) for column in columns])


def test_admm_refuses_three_blocks_on_which_its_steps_diverge():
    class Direct(solvers.ADMM):
        suits = classmethod(lambda cls, problem: True)

    with pytest.raises(TypeError, match="ProjSM"):
        solvers.ADMM()(three_blocks())
    found = states(Direct(1.0, inner_rtol=1e-6), three_blocks(), np.ones(3), 100)
    sizes = [norm(flat(u[:2])) for u in found]
    assert max(sizes[70:]) > 3 * max(sizes[:30])


@pytest.mark.parametrize("solver", ["ProjSM", "InexactPSALM", "DescentADM"])
def test_the_three_block_example_goes_to_zero(solver):
    solution = getattr(solvers, solver)(atol=1e-4)(three_blocks(), np.ones(3))
    assert solution.converged
    assert solution.x.abs().max() < 1e-3


@pytest.mark.parametrize("solver", ["ProjSM", "InexactPSALM", "DescentADM"])
@pytest.mark.parametrize("m", [2, 3, 12])
def test_the_structured_methods_take_any_number_of_blocks(solver, m):
    s = Structured.draw(m)
    solution = getattr(solvers, solver)(rtol=1e-5)(s.problem)
    assert_same_path(flat([solution.x, solution.multiplier]), s.solution, 1e-3)
