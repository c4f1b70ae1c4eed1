"""Planted solutions with condition numbers up to 1e8: a converged x and its gradient are within 1%.

Rounding the data to float32 moves the solution, so the reference is computed from the data as
given, by pivoting in float64.
"""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchvi as tv
from torchvi import Status, operators, problems, sets, solvers
from torchvi.engine import placement

each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
QUIET = {"on_failure": "ignore"}
DECADES = torch.arange(9.0, dtype=torch.float64).repeat_interleave(8)


def factors(n, rows):
    """Matrices F whose FᵀF has each condition number, with one small singular value or many."""
    count = len(DECADES)
    left, right = (torch.linalg.qr(torch.randn(count, k, n).double()).Q for k in (rows, n))
    shares = torch.linspace(0, 1, n).repeat(count, 1)
    shares[::2, :-1] = 0
    return left * 10 ** (-DECADES[:, None, None] * shares[:, None] / 2) @ right


def apply(matrix, x):
    return (matrix @ x.unsqueeze(-1)).squeeze(-1)


def planted(n, dtype):
    """M and q with a solution x ≥ 0 of which a third is at zero."""
    F, z = factors(n, n), torch.randn(len(DECADES), n).double() + 0.5
    M = F.mT @ F
    M = M + torch.finfo(dtype).eps * torch.eye(n)  # Or rounding would leave it indefinite.
    return M.to(dtype), ((-z).relu() - apply(M, z.relu())).to(dtype)


def minimiser(M, q, weights):
    """argmin ½xᵀMx + qᵀx over x ≥ 0, and the gradient of ⟨weights, x⟩ in q."""
    M, q, weights = (t.detach().double() for t in (M, q, weights))
    R = torch.linalg.cholesky(M, upper=True)
    b = torch.linalg.solve_triangular(R.mT, -q.unsqueeze(-1), upper=False).squeeze(-1)
    free = (
        torch.tensor(np.array([scipy.optimize.nnls(*pair)[0] for pair in zip(R, b, strict=True)]))
        > 0
    )
    face = torch.where(free.unsqueeze(-1) & free.unsqueeze(-2), M, torch.eye(M.shape[-1]))
    return (torch.linalg.solve(face, -t * free) for t in (q, weights))


def check(solution, least, *pairs):
    for found, expected in pairs:
        error = (found - expected).norm(dim=-1) / expected.norm(dim=-1).clamp(min=1e-9)
        assert error[solution.converged].max() <= 0.01
    assert solution.converged[DECADES <= 1].all()
    assert solution.converged.double().mean() >= least


def as_vi(M, q):
    return problems.VI(operators.Affine(M, q), sets.NonNegative())


def as_closure(M, q):
    return problems.VI(lambda x: apply(M, x) + q, sets.NonNegative()), torch.zeros_like(q)


def as_blocks(M, q):
    identity = operators.Identity(q.shape[-1])
    cost = problems.Block(identity, operators.Affine(M, q))
    return problems.StructuredVI([cost, problems.Block(-identity, domain=sets.NonNegative())])


# Each with the least share of samples that must converge.
SOLVES = {
    "solve": (lambda M, q: tv.solve(as_vi(M, q), **QUIET), 0.95),
    "closure": (lambda M, q: tv.solve(*as_closure(M, q), **QUIET), 0.95),
    "blocks": (lambda M, q: tv.solve(as_blocks(M, q), max_steps=600, **QUIET), 0.8),
    "first order": (lambda M, q: solvers.Extragradient(max_steps=600, **QUIET)(as_vi(M, q)), 0.3),
    "qp": (lambda M, q: tv.qp(M, q, lb=0, **QUIET), 0.95),
}


@each_dtype
@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.parametrize("name", SOLVES)
def test_complementarity_problems(name, n, dtype):
    (solve, least), (M, q) = SOLVES[name], planted(n, dtype)
    weights, solution = torch.randn_like(q), solve(M, q.requires_grad_())
    x = solution.x[..., :n]
    (gradient,) = torch.autograd.grad(x, q, weights)
    check(solution, least, *zip((x, gradient), minimiser(M, q, weights), strict=True))


@each_dtype
@pytest.mark.parametrize("path", ["compiled", "tensor"])
def test_lassos(path, dtype, monkeypatch):
    if path == "tensor":
        monkeypatch.setattr("torchvi._kernels.availability.has_numba", lambda: False)
    A, x = factors(6, 9), (torch.randn(len(DECADES), 6).double() + 0.5).relu()
    y, penalty = apply(A, x).to(dtype).requires_grad_(), (1e-2 * 10**-DECADES).to(dtype)
    A, weights = A.to(dtype), torch.randn_like(x)
    solution = tv.lasso(A, y, penalty=penalty, positive=True, max_steps=1500, **QUIET)
    (gradient,) = torch.autograd.grad(solution.x, y, weights.to(dtype))
    A = A.double()
    x, by_q = minimiser(A.mT @ A, penalty[:, None] - apply(A.mT, y.double()), weights)
    least = 0.95 if path == "compiled" else 0.5
    check(solution, least, (solution.x, x), (gradient, -apply(A, by_q)))


@pytest.mark.parametrize("path", ["compiled", "tensor"])
def test_a_tiny_penalty(path, monkeypatch):
    if path == "tensor":
        monkeypatch.setattr("torchvi._kernels.availability.has_numba", lambda: False)
    A = torch.tensor([[1, 0, 0.8], [0, 1, 0.8]])
    solution = tv.lasso(A, torch.ones(2), penalty=1e-6)
    torch.testing.assert_close(solution.x, torch.tensor([0, 0, 1.25]), rtol=0, atol=1e-3)


def obstacle(points, dtype):
    s = np.linspace(-1.5, 1.5, points)
    second = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (points, points)) / (s[1] - s[0]) ** 2
    M = (1.05 * scipy.sparse.eye(points) - second / 2).astype(dtype)
    g = torch.from_numpy(np.maximum(1 - np.exp(s), 0).astype(dtype))
    return problems.VI(operators.Affine(M, -g), sets.Box(g, torch.inf)), g


def test_the_obstacle_problem_is_right_or_not_converged():
    solution = tv.solve(*obstacle(10_000, np.float32), max_steps=100, **QUIET)
    assert solution.status == Status.INACCURATE or abs(solution.x[5000] - 0.2178) < 2e-3


def far_apart_units(**options):
    units = torch.tensor([1e3, 1.0, 1e-3])
    return tv.solve(problems.VI(lambda x: units * (x - 1)), torch.zeros(3), **options)


def test_entries_in_units_far_apart():
    torch.testing.assert_close(far_apart_units().x, torch.ones(3), rtol=0, atol=1e-3)
    with torch.inference_mode():
        torch.testing.assert_close(far_apart_units().x, torch.ones(3), rtol=0, atol=1e-3)


def test_an_offset_that_the_domain_cancels():
    payoff = torch.tensor([[3.0, -1], [-2, 1]]) + 1e6
    M = torch.zeros(4, 4)
    M[:2, 2:], M[2:, :2] = -payoff, payoff.T
    game = problems.VI(operators.Affine(M), sets.Product([sets.Simplex()] * 2, [2, 2]))
    expected = torch.tensor([3.0, 4, 2, 5]) / 7
    torch.testing.assert_close(tv.solve(game).x, expected, rtol=0, atol=5e-3)


def flat(**options):
    units = torch.tensor([1.0, 1e-7])
    problem = problems.VI(operators.Affine(units.diag(), -units))
    return solvers.Extragradient(**options)(problem)


def test_what_cannot_be_finished_is_inaccurate():
    with pytest.warns(tv.ConvergenceWarning, match="ill-conditioned.*float64"):
        solution = flat(max_steps=200, history=True)
    assert solution.status == Status.INACCURATE
    assert solution.history.shape == (solution.steps,)


def test_a_looser_tolerance_asks_for_a_residual_only():
    assert flat(rtol=1e-4).converged


def test_a_device_without_float64_is_finished_on_the_host(monkeypatch):
    monkeypatch.setattr(placement, "has_float64", lambda device: False)
    torch.testing.assert_close(far_apart_units().x, torch.ones(3), rtol=0.01, atol=0)


def test_a_function_that_autograd_cannot_follow():
    problem = problems.VI(lambda x: torch.from_numpy(np.sinh(x.numpy()) - 1))
    torch.testing.assert_close(tv.solve(problem, torch.zeros(2)).x.sinh(), torch.ones(2))


@pytest.mark.parametrize("n", [5, 300])
@pytest.mark.parametrize("name", ["solve", "closure", "blocks"])
def test_well_conditioned_problems_are_not_solved_again(name, n, monkeypatch):
    monkeypatch.setattr("torchvi.engine.driver.widest", None)
    F, z = torch.randn(n, n) / n**0.5, torch.randn(16, n)
    M = F @ F.T + torch.eye(n) + F - F.T
    z = z + 0.1 * z.sign()
    assert SOLVES[name][0](M, (-z).relu() - apply(M, z.relu())).converged.all()


@pytest.mark.slow
def test_a_large_lasso_is_judged_by_a_newton_step(monkeypatch):
    monkeypatch.setattr("torchvi.problems.lasso.problem._SEARCHED_UP_TO", 100)
    widths = torch.tensor([[0.5], [3.0]])
    A = (
        -(((torch.arange(150.0) - torch.arange(150.0)[:, None]) / widths[..., None]) ** 2) / 2
    ).exp()
    y = apply(A, torch.randn(150) * (torch.rand(150) < 0.05)) + 0.01 * torch.randn(150)
    operator = operators.MatrixFree(lambda x: apply(A, x), (150, 150))
    solution = tv.lasso(operator, y, penalty=0.01, max_steps=4000, **QUIET)
    expected = tv.lasso(A.double(), y.double(), penalty=0.01).x
    error = (solution.x - expected).norm(dim=-1) / expected.norm(dim=-1)
    assert solution.converged[0]
    assert (error[solution.converged] <= 0.01).all()
