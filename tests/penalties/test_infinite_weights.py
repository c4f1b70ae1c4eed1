"""An infinite weight holds what it weighs at zero."""

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import operators, penalties, problems, solvers

pytestmark = pytest.mark.usefixtures("float64")

# Each takes a weight for every sample, or for the entries after the first.
MAKERS = {
    "L1": penalties.L1,
    "WeightedL1": lambda w: penalties.WeightedL1(torch.stack([torch.ones_like(w), w, w, w], -1)),
    "GroupL1": lambda w: penalties.GroupL1([1, 3], torch.stack([torch.ones_like(w), w], -1)),
    "ElasticNet-l1": lambda w: penalties.ElasticNet(w, 0.5),
    "ElasticNet-l2": lambda w: penalties.ElasticNet(0.5, w),
    "NuclearNorm": lambda w: penalties.Flattened(penalties.NuclearNorm(w), (2, 2)),
}
every_penalty = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
INFINITE, HUGE = torch.tensor([0.5, torch.inf]), torch.tensor([0.5, 1e12])


@every_penalty
def test_the_prox_and_its_derivatives_are_those_of_a_huge_weight(make):
    x, step, weights = 3 * torch.randn(2, 4), 0.5 + torch.rand(2, 1), torch.randn(2, 4)

    def results(weight):
        given = [tensor.double().clone().requires_grad_() for tensor in (x, step, weight)]
        point = make(given[2]).prox(*given[:2])
        first = torch.autograd.grad((point * weights).sin().sum(), given, create_graph=True)
        return point, first, torch.autograd.grad(sum(g.sum() for g in first), given)

    assert_close(results(INFINITE), results(HUGE))


@every_penalty
def test_the_value_is_finite_only_where_the_weighed_entries_vanish(make):
    x, weight = 3 * torch.randn(2, 4), INFINITE.double().requires_grad_()
    assert make(weight)(x).isinf().tolist() == [False, True]
    point = make(weight).prox(x, 1e-6).detach().requires_grad_()
    value = make(weight)(point)
    assert_close(value, make(HUGE.double())(point))
    assert all(g.isfinite().all() for g in torch.autograd.grad(value.sum(), (point, weight)))


@every_penalty
@pytest.mark.parametrize("solve", [tv.solve, solvers.ProjSM()], ids=["solve", "ProjSM"])
@pytest.mark.parametrize("start", [0.0, 10.0])
@pytest.mark.parametrize("weight", [INFINITE, HUGE], ids=["inf", "huge"])
def test_a_solve_finds_the_prox_and_its_gradient(make, solve, start, weight):
    c, penalty = (3 * torch.randn(2, 4)).requires_grad_(), make(weight.double())
    problem = problems.VI(operators.Affine(torch.eye(4), -c), penalty=penalty)
    solution = solve(problem, torch.full((2, 4), start))
    assert solution.converged.all()
    found, wanted = ([x, *torch.autograd.grad(x.sum(), c)] for x in (solution.x, penalty.prox(c)))
    assert_close(found, wanted, rtol=0, atol=1e-4)


def test_an_excluded_entry_stays_at_zero():
    problem = problems.VI(lambda x: x - 3, penalty=penalties.WeightedL1([1, torch.inf]))
    assert_close(tv.solve(problem, torch.ones(2)).x, torch.tensor([2.0, 0]), rtol=0, atol=1e-5)
