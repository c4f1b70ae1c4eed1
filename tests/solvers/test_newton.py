"""Newton's method on problems that first-order methods, or plain Newton steps, cannot finish."""

import math

import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchvi as tv
from tests.emulated import Operations
from tests.fake_cuda import fake_cuda
from torchvi import operators, penalties, sets, solvers
from torchvi.operators import Affine
from torchvi.problems import VI, Block, StructuredVI

pytestmark = pytest.mark.usefixtures("float64")
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def apply(M, x):
    return (M @ x.unsqueeze(-1)).squeeze(-1)


def stiff(count, n, condition):
    """Monotone matrices with that spread of eigenvalues, and a skew part."""
    Q, S = torch.linalg.qr(torch.randn(count, n, n))[0], torch.randn(count, n, n)
    return Q * condition ** torch.linspace(0, 1, n) @ Q.mT + S - S.mT


def laplacian(n):
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))


TERMS = {
    "orthant": lambda: {"domain": sets.NonNegative()},
    "box": lambda: {"domain": sets.Box(-0.5, 0.5)},
    "ball": lambda: {"domain": sets.Ball(1.0)},
    "cone": lambda: {"domain": sets.SecondOrderCone()},
    "simplex": lambda: {"domain": sets.Simplex(3.0)},
    "capped simplex": lambda: {"domain": sets.CappedSimplex(3.5)},
    "l1 ball": lambda: {"domain": sets.L1Ball(3.0)},
    "product": lambda: {"domain": sets.Product([sets.Ball(1.0), sets.NonNegative()], [4, 5])},
    "polyhedron": lambda: {"domain": sets.Polyhedron(torch.randn(6, 9), torch.rand(6))},
    "nuclear ball": lambda: {"domain": sets.Flattened(sets.NuclearBall(1.0), (3, 3))},
    "l1": lambda: {"penalty": penalties.L1(0.5)},
    "l1 on a box": lambda: {"penalty": penalties.L1(0.5), "domain": sets.Box(-1, 0.5)},
    "groups": lambda: {"penalty": penalties.GroupL1([3, 3, 3], 1.0)},
}


@pytest.mark.parametrize("term", TERMS)
def test_a_planted_solution_is_found_at_condition_1e8(term):
    """For any z, x = prox(z) solves the VI whose f is x − z there."""
    parts, M, z = TERMS[term](), stiff(3, 9, 1e8), torch.randn(3, 9)
    x = VI(Affine(M), **parts).prox(z, torch.ones(1))
    problem = VI(Affine(M, x - z - apply(M, x)), **parts)
    solution = solvers.Newton(rtol=1e-12, max_steps=200)(problem)
    torch.testing.assert_close(solution.x, x, rtol=0, atol=1e-4)


@each_dtype
def test_kojima_and_shindos_problem_from_near_and_far(dtype):
    def f(x):
        a, b, c, d = x.unbind(-1)
        values = [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
        return torch.stack(values, -1)

    starts = torch.cat([torch.zeros(1, 4), torch.ones(1, 4), 10 * torch.rand(30, 4)]).to(dtype)
    known = torch.tensor([[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])
    x = tv.solve(VI(f, sets.NonNegative()), starts).x.double()
    assert torch.cdist(x, known).amin(-1).max() < (1e-3 if dtype == torch.float32 else 1e-6)


def test_a_nearly_skew_complementarity_problem():
    S, q = torch.randn(200, 200), torch.randn(200)
    M = S - S.T + 1e-3 * torch.eye(200)
    solution = tv.solve(VI(Affine(M, q), sets.NonNegative()))
    assert solution.x.minimum(M @ solution.x + q).abs().max() < 1e-5
    assert solution.steps < 100


def test_a_large_zero_sum_game_has_the_value_of_its_linear_program():
    n, payoff = 100, torch.randn(100, 100)
    M = torch.block_diag(-payoff.T, payoff).roll(n, 0)
    solution = tv.solve(VI(Affine(M), sets.Simplices([n, n])))
    shifted = scipy.optimize.linprog([-1] * n, (payoff + 10).T.numpy(), [1] * n)
    value = (solution.x[:n] @ payoff).max()
    assert value == pytest.approx(-1 / shifted.fun - 10, abs=1e-7)
    assert solution.steps < 250


@pytest.mark.slow
def test_an_obstacle_problem_stays_sparse():
    n = 10_000
    s = torch.linspace(-1.5, 1.5, n)
    g, M = (1 - s.exp()).relu(), 1.05 * scipy.sparse.eye(n) + laplacian(n) * ((n - 1) / 3) ** 2 / 2
    solution = tv.solve(VI(Affine(M, -g), sets.Box(g, None)), g)
    assert solution.x[n // 2] == pytest.approx(0.2178, abs=2e-4)
    assert solution.steps < 300


@pytest.mark.parametrize("rows", [0, 1])
def test_the_gradient_of_a_stiff_sparse_problem_is_that_of_its_free_entries(rows):
    """The condition number is 10⁶, which GMRES alone cannot manage."""
    n = 3000
    M, A = operators.Sparse(laplacian(n) * 1e3), torch.ones(rows, n)
    free = (torch.arange(n) >= torch.tensor([[500], [1000]])).double()
    x, shift = free * (1 + torch.rand(2, n)), torch.zeros(2, n, requires_grad=True)
    planted = x + free * shift
    f = Affine(M, 1e3 * (1 - free) - M(planted))
    problem = VI(f, sets.NonNegative())
    if rows:
        problem = StructuredVI([Block(A, f, sets.NonNegative())], planted @ A.T)
    solution, weights = solvers.Newton(atol=1e-6)(problem, x), torch.randn(2, n)
    (gradient,) = torch.autograd.grad(solution.x, shift, weights)
    torch.testing.assert_close(gradient, free * weights, rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["sparse", "sparse with rows", "on a ball", "a function"])
@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_large_problems_and_their_gradients(kind, backward):
    """The solution is planted and interior, so the gradient is that of a linear system."""
    n = 2100 if kind == "a function" else 300
    M = operators.Sparse(laplacian(n) + scipy.sparse.eye(n))
    x, weights = 1 + torch.rand(2, n), torch.randn(2, n)
    shift = torch.zeros(2, n, requires_grad=True)
    f, A = Affine(M, -M(x + shift)), torch.ones(1, n)
    problem = {
        "sparse": lambda: VI(f, sets.NonNegative()),
        "sparse with rows": lambda: StructuredVI(
            [Block(A, f, sets.NonNegative())], (x + shift) @ A.T
        ),
        "on a ball": lambda: VI(f, sets.Ball(1e3)),
        "a function": lambda: VI(lambda z: f(z), sets.NonNegative()),
    }[kind]()
    solution = solvers.Newton(backward=backward, max_steps=20)(problem, torch.ones(n))
    torch.testing.assert_close(solution.x, x, rtol=0, atol=1e-5)
    (gradient,) = torch.autograd.grad(solution.x, shift, weights)
    torch.testing.assert_close(gradient, weights, rtol=0, atol=1e-4)


def test_a_linear_program_with_a_repeated_row():
    A, c = torch.randn(8, 20), torch.rand(20)
    A[1] = A[0]
    b = A @ torch.rand(20)
    problem = StructuredVI([Block(A, Affine(torch.zeros(20, 20), c), sets.NonNegative())], b)
    expected = torch.from_numpy(scipy.optimize.linprog(c.numpy(), A_eq=A.numpy(), b_eq=b.numpy()).x)
    torch.testing.assert_close(
        solvers.Newton(max_steps=100)(problem).x, expected, rtol=0, atol=1e-6
    )


@pytest.mark.parametrize(
    "f", [torch.atan, lambda x: x + 2 * x.detach()], ids=["cycles", "misleads"]
)
def test_the_safeguard_converges_where_newton_steps_do_not(f):
    """Newton's method cycles on the arc tangent, and autograd sees only a part of the other map."""
    c = 10 * torch.randn(4, 3)
    x = solvers.Newton(rtol=1e-7, max_steps=300)(VI(lambda x: f(x - c)), torch.zeros(3)).x
    torch.testing.assert_close(x, c, rtol=0, atol=1e-5)


def test_convergence_is_quadratic():
    c = torch.tensor([0.5, 2.0, 3.0])
    solution = solvers.Newton(rtol=1e-14)(VI(lambda x: x.exp() - c, sets.NonNegative()), c.sqrt())
    torch.testing.assert_close(solution.x, c.log().relu(), rtol=0, atol=1e-13)
    assert solution.steps <= 6


def test_a_map_that_autograd_cannot_follow_is_left_to_first_order_steps():
    problem = VI(lambda x: torch.from_numpy(x.numpy() ** 3 - 8), sets.NonNegative())
    torch.testing.assert_close(tv.solve(problem, torch.ones(2)).x, torch.full((2,), 2.0))
    with pytest.raises(TypeError, match="Newton needs the Jacobians of f"):
        solvers.Newton()(problem, torch.ones(2))


def test_the_jacobian_is_found_in_inference_mode():
    with torch.inference_mode():
        c = torch.tensor([1e-3, 1e3])
        solution = solvers.Newton()(VI(lambda x: c * x - 1), torch.zeros(2))
        torch.testing.assert_close(solution.x, 1 / c)
    assert solution.steps <= 2


def test_steps_read_nothing_on_the_host():
    problem = StructuredVI(
        [Block(torch.ones(1, 3), Affine(stiff(2, 3, 10.0)), sets.NonNegative())], torch.ones(1)
    )
    with fake_cuda() as moved:
        x = tv.Unrolled(solvers.Newton(), steps=2)(moved(problem)).x
    assert (x.device.type, x.shape) == ("cuda", (2, 3))


def test_a_large_batch_that_shares_an_easy_matrix_is_not_factored():
    M, q = torch.eye(40) + 0.05 * torch.randn(40, 40), torch.randn(50, 40)
    with Operations() as seen:
        x = tv.solve(VI(Affine(M, q), sets.NonNegative())).x
    assert x.minimum(x @ M.T + q).abs().max() < 1e-6
    assert seen.counts["_linalg_solve_ex"] <= math.ceil(100 / 10)  # Only Anderson's small systems.
