"""`tv.solve`: right answers with nothing to tune, in any units, and honest statuses."""

import cvxpy as cp
import pytest
import torch

import torchvi as tv
from tests.emulated import Operations
from torchvi import Status, operators, penalties, sets
from torchvi.problems import VI, Block, SplitFeasibility, StructuredVI

pytestmark = pytest.mark.usefixtures("float64")
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@each_dtype
def test_the_cournot_market_whose_map_is_not_lipschitz(dtype):
    cost = torch.tensor([10, 8, 6, 4, 2], dtype=dtype)
    power = torch.tensor([1.2, 1.1, 1.0, 0.9, 0.8], dtype=dtype)

    def marginal_loss(q):
        total = q.sum(-1, keepdim=True)
        price = (5000 / total) ** (1 / 1.1)
        return cost + (q / 5) ** (1 / power) - price + q * price / (1.1 * total)

    starts = torch.tensor([[1e-3], [1.0], [1e4]], dtype=dtype).expand(3, 5)
    known = torch.tensor([36.93251, 41.81814, 43.70658, 42.65924, 39.17895], dtype=dtype)
    x = tv.solve(VI(marginal_loss, sets.NonNegative()), starts).x
    torch.testing.assert_close(
        x, known.expand(3, 5), rtol=1e-4 if dtype == torch.float32 else 1e-6, atol=0
    )


@each_dtype
def test_a_zero_sum_game_whose_map_vanishes_at_the_solution(dtype):
    payoff = torch.tensor([[0, -1, 2], [1, 0, -3], [-2, 3, 0]], dtype=dtype)
    game = VI(operators.Affine(torch.block_diag(payoff, payoff).roll(3, 0)), sets.Simplices([3, 3]))
    expected = torch.tensor([3, 2, 1] * 2, dtype=dtype) / 6
    torch.testing.assert_close(tv.solve(game).x, expected, rtol=0, atol=2e-5)


def test_f_is_stepped_on_only_inside_its_domain():
    c = torch.tensor([0.0, 1.0, 5.0])
    x = tv.solve(VI(lambda x: x.log() + c, sets.BoxHyperplane(1e-9, 1, torch.ones(3), 1.0))).x
    torch.testing.assert_close(x, (-c).softmax(-1), rtol=1e-5, atol=0)


MATRICES = {
    "plain": lambda: torch.randn(6, 14),
    "correlated": lambda: 0.05 * torch.randn(6, 14) + torch.randn(6, 1),
    "rank-deficient": lambda: torch.randn(6, 3) @ torch.randn(3, 14),
    "tall": lambda: torch.randn(20, 14),
    "uneven rows": lambda: torch.randn(6, 14) * torch.logspace(-3, 3, 6)[:, None],
}


@each_dtype
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize(("length", "force"), [(1, 1), (1e6, 1e-6), (1e-6, 1e6)])
def test_a_constrained_projection_in_any_units(kind, length, force, dtype):
    A, c = MATRICES[kind](), torch.randn(14)
    b, z = A @ torch.rand(14), cp.Variable(14)
    constraints = [A.numpy() @ z == b.numpy(), z >= 0]
    cp.Problem(cp.Minimize(cp.sum_squares(z - c.numpy())), constraints).solve(cp.CLARABEL)
    c = c.to(dtype)
    block = Block((A / length).to(dtype), lambda x: force * (x / length - c), sets.NonNegative())
    x = tv.solve(StructuredVI([block], b.to(dtype))).x.double() / length
    tolerance = 2e-3 if dtype == torch.float32 else 1e-5
    torch.testing.assert_close(x, torch.from_numpy(z.value), rtol=0, atol=tolerance)


def test_a_set_that_needs_enough_entries_learns_their_number_from_the_start():
    problem = tv.problems.VI(lambda x: x - 1, sets.CappedSimplex(2))
    x = tv.solve(problem, torch.zeros(5)).x
    torch.testing.assert_close(x, torch.full_like(x, 0.4))


def test_a_matrix_free_problem_with_two_blocks():
    y, D = torch.randn(40).cumsum(0), operators.FiniteDifference((40,))
    free = operators.MatrixFree(D, D.shape)
    jumps = Block(operators.Identity(D.shape[0], -1), penalty=penalties.L1(2.0))
    x = tv.solve(StructuredVI([Block(free, lambda x: x - y), jumps])).blocks[0]
    z = cp.Variable(40)
    cp.Problem(cp.Minimize(cp.sum_squares(z - y.numpy()) / 2 + 2 * cp.tv(z))).solve(cp.CLARABEL)
    torch.testing.assert_close(x, torch.from_numpy(z.value), rtol=0, atol=1e-4)


def test_samples_with_their_own_matrices_are_as_if_alone():
    A, c = torch.randn(3, 2, 5), torch.randn(3, 5) * torch.tensor([[1], [1e3], [1e-3]])

    def solved(A, c):
        block = Block(A, operators.Affine(torch.eye(5), -c), sets.Ball(10.0))
        return tv.solve(StructuredVI([block], 1.0))

    together = solved(A, c)
    for i in range(3):
        alone = solved(A[i], c[i])
        assert together.steps[i] == alone.steps
        torch.testing.assert_close(together.x[i], alone.x)


@each_dtype
@pytest.mark.parametrize("solver", [tv.solve, tv.solvers.CQ(on_failure="ignore")])
def test_infeasibility_is_certified_early_and_touching_sets_converge(solver, dtype):
    lower = torch.tensor([[0.5], [1.0], [1.1]], dtype=dtype)
    problem = SplitFeasibility([[1]], sets.Box(0, 1), sets.Box(lower, 2))
    solution = solver(problem, **{"on_failure": "ignore"} if solver is tv.solve else {})
    assert solution.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INFEASIBLE]
    assert solution.steps.max() <= 100
    torch.testing.assert_close(solution.x[1], torch.ones(1, dtype=dtype), rtol=2e-5, atol=0)


@each_dtype
@pytest.mark.parametrize("weak", [1e-4, 1e-8, 1e-12])
def test_a_feasible_problem_whose_solution_is_far_away_is_never_called_infeasible(weak, dtype):
    domain = sets.Box(0, torch.tensor([1, torch.inf], dtype=dtype))
    problem = SplitFeasibility(torch.tensor([[1, weak]], dtype=dtype), domain, sets.Point(2.0))
    solution = tv.solve(problem, max_steps=300, on_failure="ignore")
    assert solution.status in (Status.CONVERGED, Status.MAX_STEPS)


@each_dtype
def test_unbounded_problems_are_certified_early(dtype):
    cost = torch.tensor([[1, 1], [1, -2]], dtype=dtype)
    plain = VI(operators.Affine(torch.zeros(2, 2, dtype=dtype), cost), sets.NonNegative())
    tied = StructuredVI([Block([[1, -1]], plain.f, plain.domain)], 1.0)
    for problem in (plain, tied):
        solution = tv.solve(problem, on_failure="ignore")
        assert solution.status.tolist() == [Status.CONVERGED, Status.UNBOUNDED]
        assert solution.steps.max() <= 500


@each_dtype
def test_a_map_that_is_not_monotone_ends_with_a_status(dtype):
    solution = tv.solve(
        VI(lambda x: -1 - x**2), torch.ones(2, dtype=dtype), max_steps=500, on_failure="ignore"
    )
    assert not solution.converged


@pytest.mark.parametrize("kind", ["dense", "sparse", "equality"])
@pytest.mark.parametrize("numbers", [torch.tensor, lambda rows: rows], ids=["tensors", "lists"])
def test_rows_in_different_units_are_solved_and_refuted(kind, numbers):
    """x₁ + x₂ = 1 in millions, and x₁ = ¼ or 2 in thousandths, with x ≥ 0."""
    A, b = numbers([[1e6, 1e6], [1e-3, 0]]), numbers([[1e6, 0.25e-3], [1e6, 2e-3]])
    A = torch.as_tensor(A).to_sparse() if kind == "sparse" else A
    problem = tv.problems.SplitFeasibility(A, sets.NonNegative(), sets.Point(b))
    if kind == "equality":
        problem = tv.problems.GeneralizedSplitEquality([A], [sets.NonNegative()], b)
    solution = tv.solve(problem, torch.zeros(2), on_failure="ignore")
    assert solution.status.tolist() == [tv.Status.CONVERGED, tv.Status.INFEASIBLE]
    torch.testing.assert_close(solution.x[0], torch.tensor([0.25, 0.75]), rtol=0, atol=1e-3)
    assert solution.steps.max() < 200


@pytest.mark.parametrize(("kind", "most"), [("plain", 60), ("structured", 65), ("feasibility", 35)])
def test_a_step_dispatches_few_operations(kind, most):
    """Each is a kernel launch on an accelerator. Set-up and stopping tests are counted too."""
    A, c = torch.randn(20, 50), torch.randn(16, 50)
    b, f = torch.rand(16, 50) @ A.T, operators.Affine(A.T @ A / 20 + torch.eye(50), c)
    problem = {
        "plain": VI(f, sets.NonNegative()),
        "structured": StructuredVI([Block(A, lambda x: x - c, sets.NonNegative())], b),
        "feasibility": SplitFeasibility(A, sets.Box(0, 1), sets.Point(b)),
    }[kind]
    with Operations() as seen:
        solution = tv.solve(problem, rtol=2e-5)  # Too loose for an estimate of the error to follow.
    assert seen.total <= most * solution.steps.max()
