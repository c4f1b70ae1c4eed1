"""Splitting for an affine f, against Newton's method, closed forms and its published steps."""

import pytest
import torch

import torchvi as tv
from torchvi import operators, penalties, problems, sets, solvers
from torchvi.engine.driver import drive
from torchvi.engine.options import ResolvedOptions
from torchvi.solvers.affine_splitting import AffineSplitting

N = 20


def layer(dtype=torch.float64, samples=5):
    torch.manual_seed(0)
    A, S = torch.randn(2, N, N, dtype=torch.float64) / N**0.5
    M, q = 0.1 * torch.eye(N) + A @ A.T + S - S.T, torch.randn(samples, N, dtype=torch.float64)
    return M.to(dtype).requires_grad_(), q.to(dtype).requires_grad_()


def alone(problem, **options):
    """What `tv.solve` tries first, with no method after it."""
    return drive(AffineSplitting(), problem, None, ResolvedOptions.of(options))


PARTS = {
    "orthant": lambda t: (sets.Box(-t, None),),
    "simplex": lambda t: (sets.Simplex(t),),
    "ball": lambda t: (sets.Ball(t),),
    "l1 in a box": lambda t: (sets.Box(-1, 1), penalties.L1(t)),
}


@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("solve", [alone, solvers.PeacemanRachford()], ids=["chosen", "named"])
def test_answers_and_gradients_are_newtons(parts, dtype, solve):
    found = []
    for method, precision in ((solve, dtype), (solvers.Newton(), torch.float64)):
        (M, q), t = layer(precision), torch.tensor(0.7, dtype=precision, requires_grad=True)
        solution = method(problems.VI(operators.Affine(M, q), *PARTS[parts](t)))
        assert solution.converged.all()
        found.append([solution.x, *torch.autograd.grad(solution.x.sin().sum(), (M, q, t))])
    for ours, newtons in zip(*found, strict=True):
        assert (ours - newtons).norm() <= (
            1e-3 if dtype == torch.float32 else 1e-6
        ) * newtons.norm()


def test_the_steps_are_the_published_ones():
    M, q = (t.detach() for t in layer())
    alpha, u = 0.8, -0.8 * q
    for _ in range(3):
        x = u.relu()
        z = torch.linalg.solve(torch.eye(N) + alpha * M, (2 * x - u - alpha * q).T).T
        u = u + 2 * 0.6 * (z - x)
    unrolled = tv.Unrolled(solvers.PeacemanRachford(alpha, 0.6), steps=3)
    torch.testing.assert_close(
        unrolled(problems.VI(operators.Affine(M, q), sets.NonNegative())).x, u.relu()
    )


def test_a_rotation_needs_the_averaging_and_gets_it():
    f = operators.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0])
    for solve in (solvers.PeacemanRachford(), tv.solve):
        torch.testing.assert_close(
            solve(problems.VI(f)).x, torch.tensor([1.0, 2.0]), atol=1e-3, rtol=0
        )


def test_steps_depend_neither_on_units_nor_on_neighbours():
    M, q = (t.detach() for t in layer())
    units = torch.logspace(-1, 1, N, dtype=torch.float64)
    plain = alone(problems.VI(operators.Affine(M, q), sets.NonNegative()))
    f = operators.Affine(1e9 * units[:, None] * M * units, 1e-3 * units * q)
    scaled = alone(problems.VI(f, sets.NonNegative()))
    torch.testing.assert_close(1e12 * units * scaled.x, plain.x, atol=1e-6, rtol=0)
    assert (scaled.steps - plain.steps).abs().max() <= 10
    one = alone(problems.VI(operators.Affine(M, q[3]), sets.NonNegative()))
    torch.testing.assert_close((one.x, one.steps), (plain.x[3], plain.steps[3]), atol=1e-13, rtol=0)


def test_a_huge_gradient_at_a_bound_does_not_hide_the_others():
    grads = []
    for dtype, solve in ((torch.float32, alone), (torch.float64, solvers.Newton())):
        M, q = layer(dtype)
        x = solve(problems.VI(operators.Affine(M, q), sets.NonNegative())).x
        weights = torch.where(x == 0, 1e9 if solve is alone else 0.0, 1.0)
        grads.append(torch.autograd.grad((weights * x).sum(), q)[0].double())
    torch.testing.assert_close(*grads, atol=1e-3, rtol=0)


def test_a_sample_that_is_not_finite_spoils_no_other():
    M, q = layer()
    q = q.detach().index_fill(0, torch.tensor(0), torch.nan)
    found = [
        alone(problems.VI(operators.Affine(M, b), sets.NonNegative()), on_failure="ignore")
        for b in (q, q[1:])
    ]
    assert found[0].status.tolist() == [tv.Status.NOT_FINITE, 0, 0, 0, 0]
    torch.testing.assert_close(*(torch.autograd.grad(s.x[-4:].sum(), M)[0] for s in found))


def test_float32_is_finished_in_float64_where_its_rounding_stalls_the_steps():
    torch.manual_seed(0)
    low, q = torch.randn(N, 2), torch.randn(8, N)
    M = 0.01 * torch.eye(N) + low @ low.T
    solution = tv.solve(problems.VI(operators.Affine(M, q)), max_steps=600)
    expected = torch.linalg.solve(M.double(), -q.double().T).T
    assert (solution.x - expected).norm() <= 1e-3 * expected.norm()


@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
def test_the_kernel_takes_the_same_steps(dtype):
    found = []
    for compiled in (True, False):
        M, q = layer(dtype, samples=37)
        upper = torch.rand(37, N, dtype=dtype).requires_grad_()
        costs = q.index_fill(0, torch.tensor(0), torch.nan)
        problem = problems.VI(operators.Affine(M, costs), sets.Box(0, upper))
        solution = tv.solve(problem, compiled=compiled, on_failure="ignore")
        assert solution.converged.tolist() == [False] + [True] * 36
        grads = torch.autograd.grad(solution.x[1:].sin().sum(), (M, q, upper))
        found.append([solution.x[1:], solution.steps[1:].float().median(), *grads])
    torch.testing.assert_close(*found, atol=1e-3, rtol=0)
