"""Constraints that may be violated at a price."""

import cvxpy as cp
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchvi as tv
from tests.auto.qp.programs import program, sample
from torchvi import operators, problems, qp

pytestmark = pytest.mark.usefixtures("float64", "path")


def infeasible(samples, kind="plain"):
    data = program(samples, kind)
    return data | {"h": data["h"] - 4 * torch.rand(samples, 1), "b": 5 * data["b"]}


def oracle(P, q, G, h, A, b, lb, ub, soft):
    P, q, G, h, A, b, lb, ub = (t.numpy() for t in (P, q, G, h, A, b, lb, ub))
    x = cp.Variable(len(q))
    violation = cp.sum(cp.pos(G @ x - h)) + cp.norm1(A @ x - b)
    objective = cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x + soft * violation
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    cp.Problem(cp.Minimize(objective), [x >= lb, x <= ub]).solve(cp.CLARABEL, **tight)
    return torch.tensor(x.value)


@pytest.mark.parametrize("kind", ["plain", "linear", "many rows"])
def test_agrees_with_cvxpy(kind):
    data, prices = infeasible(9, kind), torch.logspace(-1, 3, 9)
    solution = qp(**data, soft=prices)
    assert (solution.multiplier.abs() <= prices[:, None] * (1 + 1e-8)).all()
    for i in (0, 3, 8):
        assert_close(
            solution.x[i], oracle(**sample(data, i), soft=prices[i].item()), rtol=0, atol=1e-5
        )
    single = qp(**{name: t.float() for name, t in data.items()}, soft=prices.float())
    assert_close(single.x, solution.x.float(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("soft", [100.0, 1e6, torch.inf])
def test_a_high_price_keeps_a_feasible_answer(soft):
    data = program(4)
    hard, solution = qp(**data), qp(**data, soft=soft)
    assert_close((solution.x, solution.multiplier), (hard.x, hard.multiplier), rtol=0, atol=1e-6)


def test_gradients_match_finite_differences():
    data = infeasible(2) | {"soft": torch.tensor([0.3, 2.0])}

    def solve(*values):
        solution = qp(**dict(zip(data, values, strict=True)))
        return solution.x, solution.multiplier

    assert torch.autograd.gradcheck(
        solve, [t.requires_grad_() for t in data.values()], fast_mode=True
    )


def test_a_layer_learns_through_constraints_that_cannot_be_met():
    G, h = nn.Parameter(torch.tensor([[1.0], [-1.0]])), torch.tensor([-1.0, -1.0])
    price = nn.Parameter(torch.tensor(0.1))
    layer = tv.layers.QPLayer(1.0, G, h, soft=price)
    x = layer(torch.tensor([-3.0]))
    x.backward()
    assert_close((x, price.grad), (torch.tensor([2.9]), torch.tensor(-1.0)))
    assert_close(G.grad, torch.tensor([[-0.1], [0.0]]))


@pytest.mark.parametrize("path", ["tensors"], indirect=True)
def test_other_storage_and_other_solvers_take_it(path):
    data = infeasible(1) | {"soft": 0.5}
    expected, G = qp(**data).x, data["G"]
    assert_close(qp(**data | {"G": G.to_sparse()}).x, expected)
    free = operators.MatrixFree(lambda x: x @ G.T, G.shape)
    assert_close(qp(**data | {"G": free}, rtol=1e-5).x, expected, rtol=0, atol=1e-3)
    assert_close(tv.solve(problems.QP(**data)).x, expected)


@pytest.mark.parametrize("soft", [0.0, -1.0, [1.0, -1.0]])
def test_a_price_must_be_positive(soft):
    with pytest.raises(ValueError, match="soft must be positive"):
        qp(**program(2), soft=soft)
