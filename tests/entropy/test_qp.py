"""`tv.qp` and `QPLayer` with an entropy."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from benchmarks.qp_programs import grid_flows
from tests.entropy.references import assert_slopes, in_many_digits, with_cvxpy
from torchvi import operators

pytestmark = pytest.mark.usefixtures("float64")


def program(n=8):
    """Data of which some inequalities and bounds are active."""
    x, L, A, G = 0.5 + torch.rand(n), torch.randn(n, 3), torch.randn(2, n), torch.randn(4, n)
    A[0] = 1.0  # It bounds x.
    return {
        "P": L @ L.T, "q": 3 * torch.randn(n), "G": G, "h": G @ x + 0.2, "A": A, "b": A @ x,
        "lb": x - 0.4 - (torch.arange(n) % 2), "ub": x + 0.5,
    }  # fmt: skip


@pytest.mark.parametrize("weight", [1.0, 1e-3])
@pytest.mark.parametrize("absent", ["", "P", "P G h lb ub", "A b", "G h A b", "lb ub"])
def test_the_answer_and_its_multipliers_agree_with_cvxpy(absent, weight):
    data = {name: value for name, value in program().items() if name not in absent.split()}
    solution = tv.qp(**{"P": None, **data}, entropy=weight, on_failure="raise")
    x, *multipliers = with_cvxpy(weight=weight, **data)
    assert_close(solution.x, x, rtol=0, atol=1e-4)
    found = [y for y in (solution.equality, solution.inequality) if len(y)]
    assert_close(found, multipliers, rtol=1e-3, atol=1e-4)
    x, empty = solution.x, torch.zeros(0, 8)
    gradient = data.get("P", 0 * torch.eye(8)) @ x + data["q"] + weight * (x.log() + 1)
    pull = solution.equality @ data.get("A", empty) + solution.inequality @ data.get("G", empty)
    assert_close(gradient[x > 0], (pull + solution.bound)[x > 0])


@pytest.mark.parametrize("order", [1, 2])
def test_every_argument_has_a_gradient_from_x_and_from_the_multipliers(order):
    def solve(weight, P, *rest):
        solution = tv.qp(P + torch.eye(8), *rest, entropy=weight)
        assert solution.inequality.any()
        assert solution.bound.any()
        return torch.cat([solution.x, solution.multiplier, solution.bound])

    data = program()
    data["q"] -= 5 * data["G"][0]
    assert_slopes(solve, [torch.tensor(0.5), *data.values()], order)


@pytest.mark.parametrize(
    "P", [2.0, operators.Diagonal(torch.arange(8.0).double())], ids=["number", "diagonal"]
)
def test_a_diagonal_p_is_the_same_as_its_matrix(P):
    data = program()
    dense = 2 * torch.eye(8) if isinstance(P, float) else P.to_dense()
    assert_close(*(tv.qp(**{**data, "P": M}, entropy=0.1).x for M in (P, dense)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("bounds", [{}, {"lb": 0.0, "ub": 1.0}], ids=str)
def test_shortest_paths_with_a_redundant_row_are_right_entry_by_entry(dtype, bounds):
    _, A, b = grid_flows(3)
    costs = (5 * torch.rand(4, 12)).to(dtype).requires_grad_()
    x = tv.qp(None, costs, A=A.to(dtype).to_sparse(), b=b.to(dtype), entropy=0.125, **bounds).x
    wanted, jacobian = in_many_digits(8 * costs[0].detach(), A[1:], b[1:], x[0].detach())
    least = wanted.argmin()
    assert_close(x[0].double(), wanted, rtol=1e-5, atol=0)
    gradient = torch.autograd.grad(x[0, least], costs)[0][0].double()
    assert_close(gradient, 8 * jacobian[least], rtol=1e-4, atol=1e-8 * wanted[least])


def test_an_inequality_among_tiny_entries_holds():
    q = torch.tensor([0.0, 50.0, 60.0], requires_grad=True)
    solution = tv.qp(None, q, G=[[0.0, 1.0, -1.0]], h=0.0, A=torch.ones(1, 3), b=1.0, entropy=1.0)
    wanted = (-torch.stack([q[0], q[1:].mean(), q[1:].mean()])).softmax(0)
    assert_close(solution.x, wanted, rtol=1e-8, atol=0)
    assert_close(solution.inequality, torch.tensor([-5.0]))
    assert_close(*(torch.autograd.grad(x[1].log(), q) for x in (solution.x, wanted)))


@pytest.mark.parametrize("as_row", [False, True])
def test_a_cap_that_only_tiny_entries_would_exceed_holds(as_row):
    """x₀ = 1 + x₁ − x₂ would exceed 1 by about 1e-22, so the cap makes x₁ and x₂ equal."""
    cap = {"G": [[1.0, 0, 0]], "h": 1.0} if as_row else {"ub": 1.0}
    x = tv.qp(None, [0.0, 50.0, 60.0], A=[[1.0, -1, 1]], b=1.0, entropy=1.0, **cap).x
    assert_close(x, torch.tensor([0.0, -56.0, -56.0]).exp(), rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    ("P", "cap"), [(None, 0.5), (None, 0.6), (torch.eye(24).double(), 1.0)], ids=["0.5", "0.6", "P"]
)
def test_flows_at_a_degenerate_vertex_of_their_caps_agree_with_cvxpy(P, cap):
    (_, A, b), q = grid_flows(4), 10 * torch.randn(16, 24)
    assert tv.qp(P, q, A=A, b=b, ub=cap, entropy=1.0).converged.all()
    # With a smaller weight a sample may be flagged for its tiny entries, but is right in the rest.
    solution = tv.qp(P, q, A=A, b=b, ub=cap, entropy=0.1, on_failure="ignore")
    assert (solution.converged | (solution.status == tv.Status.INACCURATE)).all()
    sample = solution.status.argmax()
    wanted = with_cvxpy(q[sample], 0.1, P, A=A, b=b, ub=torch.full((24,), cap))[0]
    assert_close(solution.x[sample], wanted, rtol=0, atol=1e-5)


def test_an_answer_beyond_the_range_of_float32_is_not_converged():
    q = torch.tensor([[-200.0], [-20.0]]).float()
    problem = tv.problems.VI(lambda x: q, penalty=tv.penalties.Entropy())
    for solve in (partial(tv.qp, None, q, entropy=1.0), partial(tv.solve, problem, 0 * q)):
        assert solve(on_failure="ignore", max_steps=20).converged.tolist() == [False, True]


@pytest.mark.parametrize(
    "constraints",
    [
        {"A": [[1.0, 1, 1, 1], [1, 1, 0, 0]], "b": [1.0, 1.0]},
        {"A": [[1.0, 1, 1, 1], [0, 0, 1, -2], [0, 0, -1, 3]], "b": [1.0, 0.0, 0.0]},
        {"A": [[1.0, 1, 1, 1]], "b": 1.0, "G": [[0.0, 0, 1, 1]], "h": 0.0},
        {"A": [[1.0, 1, 1, 1]], "b": 1.0, "ub": [9.0, 9.0, 0.0, 0.0]},
        {"G": [[1.0, 1, 1, 1], [-1, -1, 0, 0]], "h": [1.0, -1.0]},
    ],
    ids=str,
)
def test_entries_that_the_constraints_force_to_zero(constraints):
    q = torch.randn(4, requires_grad=True)
    x = tv.qp(None, q, **constraints, entropy=1.0, on_failure="raise").x
    wanted = torch.cat([(-q[:2]).softmax(0), torch.zeros(2)])
    assert_close(x, wanted, rtol=1e-7, atol=0)
    assert_close(*(torch.autograd.grad(t @ torch.arange(4.0), q) for t in (x, wanted)))


@pytest.mark.parametrize("P", [None, torch.eye(3).double()], ids=["linear", "quadratic"])
def test_infeasible_samples_get_that_status_and_spoil_no_gradient(P):
    A = torch.tensor([[1.0, 1, 1], [2, 2, 2]])
    b = torch.tensor([[1.0, 2], [-1, -2], [1, 3], [1, 2], [1, 2], [torch.nan, 2]])
    h, lb = torch.tensor([[0.2], [1], [1], [-0.1], [1], [1]]), torch.zeros(6, 3)
    lb[4] = 0.4
    q = torch.tensor([-1.0, 0.0, 1.0], requires_grad=True)

    def solve(rows):
        solution = tv.qp(
            P, q, [[1.0, 0, 0]], h[rows], A, b[rows], lb[rows], entropy=0.5, on_failure="ignore"
        )
        return solution.status, torch.autograd.grad(solution.x[0, 1] + solution.bound.sum(), q)

    status, gradient = solve(slice(None))
    assert [tv.Status(code).name for code in status.tolist()] == [
        "CONVERGED",
        *["INFEASIBLE"] * 4,
        "NOT_FINITE",
    ]
    assert_close(gradient, solve(slice(1))[1])


def test_rows_that_are_dependent_to_the_rounding_of_float32():
    A, x, q = torch.rand(3, 9).float(), torch.rand(9).float(), torch.randn(9).float()
    more = torch.cat([A, torch.rand(2, 3).float() @ A])
    assert_close(
        *(tv.qp(None, q, A=M, b=M @ x, entropy=0.5).x for M in (A, more)), rtol=1e-3, atol=0
    )


def test_recorded_steps_reach_the_same_answer():
    data = program(4)
    solution = tv.qp(**data, entropy=2.0, history=True, on_failure="raise")
    assert_close(solution.x, tv.qp(**data, entropy=2.0).x, rtol=1e-5, atol=0)


def test_the_layer_learns_its_weight():
    weight, q = torch.nn.Parameter(torch.tensor(0.5)), torch.randn(2, 3)
    layer = tv.layers.QPLayer(None, A=torch.ones(1, 3), b=1.0, entropy=weight)
    x, wanted = layer(q), (-q / weight).softmax(1)
    assert [name for name, _ in layer.named_parameters()] == ["entropy"]
    assert_close(x, wanted)
    assert_close(*(torch.autograd.grad(t[0, 0], weight) for t in (x, wanted)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"entropy": 0.0}, "entropy must be positive"),
        ({"entropy": torch.tensor([1.0, -1.0]).double()}, "entropy must be positive"),
        ({"entropy": 1.0, "soft": 1.0}, "cannot be combined with soft"),
        ({"entropy": 1.0, "cones": [2]}, "cannot be combined with soft or cones"),
        ({"entropy": 1.0, "P": -torch.eye(8).double()}, "positive semidefinite"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        tv.qp(**{**program(), **arguments})
