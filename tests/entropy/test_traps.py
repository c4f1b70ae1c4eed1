"""The natural way to pose a problem works, or the user is told of a better one."""

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.entropy.references import assert_slopes
from torchvi import operators, problems, sets


def with_logarithm(c, **options):
    return tv.solve(
        problems.VI(lambda x: x.log() - c, sets.Simplex()), torch.zeros_like(c), **options
    )


@pytest.mark.parametrize("gap", [6.0, 10.0, 14.0])
def test_an_entry_far_below_the_rest_has_its_gradient(gap):
    c = torch.tensor([0.0, gap], requires_grad=True)
    (gradient,) = torch.autograd.grad(-with_logarithm(c).x[0].log(), c)
    assert_close(gradient, c.softmax(0) - torch.tensor([1.0, 0.0]), rtol=1e-2, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "c", [[0.0, 30.0], pytest.param([0.0, 20.0, 40.0], marks=pytest.mark.slow)], ids=str
)
def test_a_logarithm_that_cannot_be_resolved_points_to_the_penalty(c, dtype):
    with pytest.warns(tv.ConvergenceWarning, match=r"penalties\.Entropy\(weight\)"):
        with_logarithm(torch.tensor(c, dtype=dtype), max_steps=200)


def test_a_failure_without_a_logarithm_does_not():
    problem = problems.VI(lambda x: x.abs().sqrt() + x**3 - torch.arange(3), sets.Simplex())
    with pytest.warns(tv.ConvergenceWarning) as caught:
        tv.solve(problem, torch.zeros(3), max_steps=0)
    assert "logarithm" not in str(caught[0].message)


def polytope(G, h, total):
    return sets.Intersection(
        [sets.Polyhedron(G, h), sets.Hyperplane(torch.ones(6), total), sets.Box(0, 0.5)]
    )


def data():
    G, L = torch.randn(4, 6), torch.randn(6, 6)
    return L @ L.T, torch.randn(2, 6), G, G.mean(1) + 0.05, torch.tensor(1.0)


MAPS = {
    "constant": lambda M, q: lambda x: q,
    "affine": lambda M, q: operators.Affine(M, q),
    "function": lambda M, q: lambda x: x @ M.T + q,
    "skew": lambda M, q: operators.Affine(M + M.triu() - M.triu().T, q),
    "kinked": lambda M, q: lambda x: q + 0.1 * x + 9 * (x - 0.2).relu(),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in ("skew", "kinked"))) for name in MAPS],
)
def test_a_vi_on_an_intersection_of_linear_sets_is_solved_with_its_gradients(name, float64):
    def solve(M, q, *constraints):
        problem = problems.VI(MAPS[name](M, q), polytope(*constraints))
        solution = tv.solve(problem, torch.zeros(6), rtol=1e-11)
        x = solution.x.detach()
        assert solution.multiplier is None
        assert_close(problem.domain(x - problem.f(x)), x, rtol=0, atol=1e-7)
        return solution.x

    M, *rest = data()
    assert_slopes(lambda *rest: solve(M, *rest), rest)
    # A matrix that stays symmetric keeps to the quadratic program.
    assert_slopes(
        lambda L, *rest: solve(L @ L.T, *rest), [M, *rest], order=1 + (name == "function")
    )


def test_a_symmetric_matrix_gets_the_gradient_of_a_vi_and_not_of_a_program(float64):
    M, q, *constraints = data()
    domain = polytope(*constraints)
    assert_slopes(
        lambda M: tv.solve(problems.VI(operators.Affine(M, q), domain), rtol=1e-11).x, [M]
    )


def test_an_empty_intersection_is_infeasible():
    domain = sets.Intersection(
        [sets.Simplex(), sets.HalfSpace(torch.ones(3), torch.tensor([2.0, 0.5]))]
    )
    solution = tv.solve(
        problems.VI(lambda x: torch.arange(3.0).expand_as(x), domain), on_failure="ignore"
    )
    assert solution.status.tolist() == [tv.Status.CONVERGED, tv.Status.INFEASIBLE]
    assert_close(solution.x[0], torch.tensor([1.0, 0.0, 0.0]))


def portfolios(S):
    risk = sets.LevelSet(lambda x: ((x @ S) * x).sum(-1) - 0.4)
    return sets.Intersection([risk, sets.Simplex()])


def test_a_linear_cost_under_a_level_set_and_a_simplex_agrees_with_cvxpy(float64):
    def solve(L, returns):
        problem = problems.VI(lambda x: -returns, portfolios(L @ L.T))
        return tv.solve(problem, torch.zeros(5), rtol=1e-11).x

    L, returns = torch.eye(5) + 0.1 * torch.randn(5, 5), torch.randn(5)
    x = cp.Variable(5, nonneg=True)
    constraints = [cp.sum_squares(L.T.numpy() @ x) <= 0.4, cp.sum(x) == 1]
    cp.Problem(cp.Maximize(returns.numpy() @ x), constraints).solve()
    assert_close(solve(L, returns), torch.from_numpy(x.value), rtol=0, atol=1e-4)
    assert_slopes(solve, [L, returns])


@pytest.mark.slow
def test_a_level_set_with_kinks_is_split_off(float64):
    domain = sets.Intersection([sets.LevelSet(lambda x: x.amax(-1) - 0.4), sets.Simplex()])
    solution = tv.solve(
        problems.VI(lambda x: torch.arange(4.0), domain), torch.zeros(4), max_steps=300
    )
    assert_close(solution.x, torch.tensor([0.4, 0.4, 0.2, 0.0]))


@pytest.mark.filterwarnings("error:Every step")
def test_any_other_f_there_is_told_at_once_of_the_structured_form():
    with pytest.raises(UserWarning, match="StructuredVI"):
        tv.solve(problems.VI(torch.exp, portfolios(torch.eye(5))), torch.zeros(5))
