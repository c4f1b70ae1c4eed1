"""The natural way to pose a problem works, or the user is told of a better one."""

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import problems, sets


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
@pytest.mark.parametrize("c", [[0.0, 30.0], [0.0, 20.0, 40.0]], ids=str)
def test_a_logarithm_that_cannot_be_resolved_points_to_the_penalty(c, dtype):
    with pytest.warns(tv.ConvergenceWarning, match=r"penalties\.Entropy\(weight\)"):
        with_logarithm(torch.tensor(c, dtype=dtype), max_steps=200)


def test_a_failure_without_a_logarithm_does_not():
    problem = problems.VI(lambda x: x.abs().sqrt() + x**3 - torch.arange(3), sets.Simplex())
    with pytest.warns(tv.ConvergenceWarning) as caught:
        tv.solve(problem, torch.zeros(3), max_steps=0)
    assert "logarithm" not in str(caught[0].message)
