"""Inputs on which a solver can be wrong in silence, or fail where it should not."""

import itertools
import warnings

import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch.testing import assert_close

from tests.auto.qp.programs import program
from torchvi import Status, operators, qp

pytestmark = pytest.mark.usefixtures("float64", "path")


@pytest.mark.parametrize(("P", "cost"), [(None, 1e9), ([[1e-9, 0], [0, 0]], 1.0)])
def test_the_gradient_at_a_vertex_whose_costs_dwarf_the_curvature(P, cost):
    A, q = torch.tensor([[-1.0, 1.0]], requires_grad=True), cost * torch.tensor([[6.0, 3.0]] * 3)
    x = qp(P, q, A=A, b=0.0, lb=[-torch.inf, -2], ub=1.0).x
    assert_close(torch.autograd.grad(x[0, 0], A)[0], torch.tensor([[-2.0, -2.0]]))


@pytest.mark.parametrize("cost", [1e-9, 1e9])
def test_the_gradients_of_a_linear_program_do_not_depend_on_the_unit_of_cost(cost):
    data, weights = program(24, "linear"), torch.randn(24, 8)
    leaves = [data[name].requires_grad_() for name in ("G", "h", "A", "b", "lb", "ub")]
    found, expected = (
        torch.autograd.grad(qp(**data | {"q": c * data["q"]}).x, leaves, weights) for c in (cost, 1)
    )
    assert_close(found, expected)


@pytest.mark.parametrize("decades", [8, 12])
def test_an_ill_conditioned_answer_is_right_or_flagged(decades):
    rotations = torch.linalg.qr(torch.randn(24, 6, 6)).Q
    P, x = rotations * torch.logspace(-decades, 0, 6) @ rotations.mT, torch.randn(24, 6)
    P = (P + P.mT) / 2
    solution = qp(P, -(P @ x[..., None])[..., 0], lb=-100.0, on_failure="ignore")
    assert solution.converged.double().mean() > (0.99 if decades == 8 else 0.5)
    assert ((solution.x - x).norm(dim=-1) < 0.01 * x.norm(dim=-1))[solution.converged].all()


@pytest.mark.parametrize("huge", [1e6, 1e12, 1e16, 1e19])
def test_a_huge_cost_forbids_a_choice(huge):
    costs = torch.stack([torch.tensor([[1, 3, huge], [4, 2, huge], [huge, huge, 5]])] * 12)
    costs[1:] = torch.rand(11, 3, 3).masked_fill(
        (torch.rand(11, 3, 3) < 0.4) & ~torch.eye(3).bool(), huge
    )
    ones, eye = torch.ones(1, 3), torch.eye(3)
    A = torch.cat([torch.kron(eye, ones), torch.kron(ones, eye)])
    x = qp(None, costs.flatten(1), A=A, b=1.0, lb=0.0).x
    best = [eye[scipy.optimize.linear_sum_assignment(c.clamp(max=1e3).numpy())[1]] for c in costs]
    assert_close(x, torch.stack(best).flatten(1))


@pytest.mark.parametrize("store", [torch.clone, torch.Tensor.to_sparse, scipy.sparse.csc_matrix])
def test_one_triangle_of_p_gets_a_warning(store):
    with pytest.warns(UserWarning, match="only one side of its diagonal"):
        x = qp(store(torch.tensor([[2.0, 1.0], [0.0, 2.0]])), [[-3.0, -3.0]] * 3).x
    assert_close(x, torch.full((3, 2), 1.2))


@pytest.mark.parametrize("soft", [None, 1.0])
def test_bounds_that_cross_in_one_sample_make_it_infeasible(soft):
    data = program(4)
    expected = qp(**data, soft=soft).x
    data["lb"][2, 3] = 2.0
    solution = qp(**data | {"q": data["q"].requires_grad_()}, soft=soft, on_failure="ignore")
    assert solution.status.tolist() == [0, 0, Status.INFEASIBLE, 0]
    assert_close(solution.x[[0, 1, 3]], expected[[0, 1, 3]])
    assert not torch.autograd.grad(solution.x.sum(), data["q"])[0][2].any()


def test_an_empty_batch_with_matrices_of_its_own():
    shapes = (0, 4, 4), (0, 4), (0, 3, 4), (0, 3), (0, 2, 4), (0, 2), (0, 4)
    leaves = [torch.zeros(shape, requires_grad=True) for shape in shapes]
    solution = qp(*leaves)
    assert solution.x.shape == (0, 4)
    assert solution.status.shape == (0,)
    gradients = torch.autograd.grad(solution.x.sum() + solution.multiplier.sum(), leaves)
    assert [t.shape for t in gradients] == list(shapes)


@pytest.mark.parametrize(
    ("dtype", "unit"), [*itertools.product([torch.float32, torch.float64], [1, 2.0**30])]
)
def test_a_singular_p_with_a_slope_along_its_null_space_is_unbounded(dtype, unit):
    P, q = unit * torch.tensor([[4, 2], [2, 1]], dtype=dtype), torch.randn(50, 2, dtype=dtype)
    assert (qp(P, q, on_failure="ignore").status == Status.UNBOUNDED).all()


def test_one_operator_may_serve_as_two_matrices():
    eye, q = operators.Dense(torch.eye(4)), torch.randn(3, 4)
    assert_close(qp(eye, q, eye, 0.0).x, (-q).clamp(max=0))


def test_a_gradient_through_nearly_dependent_rows_is_right_or_flagged():
    """The rows fix x₀ and x₁, so only x₂ moves with q."""
    A, q = torch.tensor([[1, 1, 0], [1, 1 + 2.0**-33, 0]]), torch.zeros(3, 3, requires_grad=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        qp(1.0, q, A=A, b=A.sum(-1)).x[:, 1:].sum().backward()
    assert caught or torch.allclose(q.grad, torch.tensor([0.0, 0.0, -1.0]), atol=1e-2)
