"""Total variation posed by hand as a structured VI, whose multipliers are not unique."""

import cvxpy as cp
import pytest
import scipy.sparse
import torch
from skimage.data import camera
from torch.testing import assert_close

import torchvi as tv
from torchvi import operators, penalties, problems, sets
from torchvi.engine.driver import drive
from torchvi.engine.options import ResolvedOptions
from torchvi.problems.composite import composite_bound
from torchvi.solvers.primal_dual import PrimalDual

SIDE = 20
D = operators.FiniteDifference((SIDE, SIDE))
CLEAN = torch.from_numpy(camera()[100 : 100 + SIDE, 200 : 200 + SIDE] / 255).flatten()


def noisy():
    return CLEAN + 0.1 * torch.randn(SIDE**2, generator=torch.Generator().manual_seed(0)).double()


def denoising(weight, y, isotropic=False, domain=None):
    penalty = penalties.GroupL1([2] * SIDE**2, weight) if isotropic else penalties.L1(weight)
    edges = problems.Block(operators.Identity(D.shape[0], -1), penalty=penalty)
    b = y.new_zeros(D.shape[0])
    return problems.StructuredVI([problems.Block(D, lambda x: x - y, domain), edges], b)


def by_cvxpy(weight, isotropic=False, lb=-9):
    x = cp.Variable(SIDE**2)
    z = scipy.sparse.csr_matrix(D.to_dense(CLEAN).numpy()) @ x
    variation = cp.sum(cp.norm(cp.vstack([z[::2], z[1::2]]), 2, 0)) if isotropic else cp.norm1(z)
    objective = cp.Minimize(cp.sum_squares(x - noisy().numpy()) / 2 + weight * variation)
    cp.Problem(objective, [x >= lb]).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return torch.from_numpy(x.value)


def slope_by_differences(weight, **kind):
    above, below = ((by_cvxpy(weight + h, **kind) - CLEAN).square().sum() for h in (2e-5, -2e-5))
    return float(above - below) / 4e-5


def slope(weight, solve, dtype=torch.float64, **kind):
    weight = torch.tensor(weight, dtype=dtype, requires_grad=True)
    x = solve(denoising(weight, noisy().to(dtype), **kind)).blocks[0]
    return float(torch.autograd.grad((x - CLEAN).square().sum(), weight)[0])


def by_primal_dual(problem, **options):
    return drive(PrimalDual(), problem, None, ResolvedOptions(**options))


@pytest.mark.parametrize("solve", [tv.solve, by_primal_dual])
@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_the_slope_in_the_weight_near_its_best_value(solve, rtol):
    found = slope(0.08, lambda problem: solve(problem, rtol=rtol), torch.float32)
    assert found == pytest.approx(slope_by_differences(0.08), rel=0.01)


def test_a_weight_within_float32s_tolerance_of_a_kink_is_resolved_in_float64():
    assert slope(0.07, tv.solve) == pytest.approx(slope_by_differences(0.07), rel=0.01)


def test_an_isotropic_penalty_with_bounds():
    expected = slope_by_differences(0.04, isotropic=True, lb=0.15)
    found = slope(0.04, tv.solve, torch.float32, isotropic=True, domain=sets.Box(0.15, None))
    assert found == pytest.approx(expected, rel=0.01)


def test_one_step_gives_a_descent_direction():
    found = slope(0.04, lambda problem: tv.solve(problem, backward="one_step", rtol=1e-3))
    assert 0.01 < found / slope_by_differences(0.04) < 2


def test_a_gradient_that_cannot_be_made_exact_enough_says_so():
    with pytest.warns(tv.ConvergenceWarning, match="gradient may be far off"):
        slope(0.07, lambda problem: by_primal_dual(problem, rtol=1e-2, max_steps=110))


@pytest.mark.parametrize("steps", [10, 50, 200])
def test_the_error_bound_holds(steps):
    problem, x = denoising(0.07, noisy()), by_cvxpy(0.07)
    found = by_primal_dual(problem, max_steps=steps, on_failure="ignore")
    bound = composite_bound(problem.blocks, found.blocks, found.multiplier, x.new_zeros(1))
    assert (found.x - torch.cat([x, D(x)])).norm() <= bound < torch.inf


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_batch_in_other_units_with_the_slack_first(scale):
    y = scale * torch.stack([noisy(), CLEAN])
    pixels = problems.Block(3 * D, operators.Affine(operators.Identity(SIDE**2, 5.0), -5 * y))
    edges = problems.Block(operators.Identity(D.shape[0], 3), penalty=penalties.L1(0.35 * scale))
    solution = tv.solve(problems.StructuredVI([edges, pixels]), rtol=1e-6)
    assert_close(solution.blocks[1][0] / scale, by_cvxpy(0.07), rtol=0, atol=1e-4)
    assert solution.steps[0] <= 500
