"""Starts at which f is not finite, or whose projection lies on a pole of f."""

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.solvers.catalogue import SOLVERS
from torchvi import problems, sets

pytestmark = pytest.mark.usefixtures("float64")

# The barrier in f(x) = barrier(x) − c, the domain, and the solution as a function of c.
BARRIERS = [
    (torch.log, sets.Simplex(), lambda c: c.softmax(-1)),
    (torch.log, sets.NonNegative(), torch.exp),
    (torch.logit, sets.Box(0, 1), torch.sigmoid),
]
ANY_VI = problems.VI(torch.log, sets.Simplex()).sized(3)
ABLE = [name for name, make in SOLVERS.items() if make().form_of(ANY_VI)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_entropy_on_the_simplex_from_zeros(dtype):
    c = torch.tensor([1.0, 2, 3], dtype=dtype, requires_grad=True)
    x = tv.solve(problems.VI(lambda x: x.log() - c, sets.Simplex()), torch.zeros_like(c)).x
    assert_close(x, c.softmax(-1), rtol=1e-4, atol=0)
    gradients = (torch.autograd.grad(z[0], c)[0] for z in (x, c.softmax(-1)))
    assert_close(*gradients, rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", ["tv.solve", *ABLE])
def test_every_solver_starts_from_anywhere(name):
    starts = torch.cat([torch.tensor([[0.0, 0, 0], [5, 1, 1], [1, 0, 0]]), 3 * torch.randn(3, 3)])
    c, options = torch.rand(3), {"rtol": 1e-4, "max_steps": 300}
    for barrier, domain, solution in BARRIERS:
        problem = problems.VI(lambda x, barrier=barrier: barrier(x) - c, domain)
        if name == "tv.solve":
            found = tv.solve(problem, starts, **options)
        else:
            found = SOLVERS[name](**options)(problem, starts)
        assert_close(found.x, solution(c).expand(6, 3), rtol=2e-3, atol=0)


def test_the_default_start_may_be_a_pole():
    problem = problems.VI(lambda x: x.log() - 1, sets.Box(torch.zeros(2), 5))
    assert_close(tv.solve(problem).x, torch.ones(2).exp())


def test_a_start_that_is_not_finite_is_still_reported():
    starts = torch.tensor([[torch.inf, 1], [torch.nan, 1], [0, 0]])
    solution = tv.solve(problems.VI(torch.log, sets.Box(0, 2)), starts, on_failure="ignore")
    assert solution.status.tolist() == [tv.Status.NOT_FINITE] * 2 + [tv.Status.CONVERGED]
