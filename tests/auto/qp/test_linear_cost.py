"""A linear program has no gradient in its cost, and says so."""

import warnings

import pytest
import torch

import torchvi as tv


def choose(q, P=None, b=1.0, **others):
    return tv.qp(P, q, A=torch.ones(1, 3), b=b, lb=0.0, compiled=False, **others).x


def costs():
    return torch.tensor([1.0, 1.2, 3.0], requires_grad=True)


@pytest.mark.parametrize("P", [None, 0])
def test_a_training_loop_is_warned_once_and_told_how_to_smooth(P):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        grads = [torch.autograd.grad(choose(q, P)[0], q)[0] for q in (costs(), costs())]
    (warning,) = caught
    assert "small P" in str(warning.message)
    assert "entropy=" in str(warning.message)
    assert warning.filename == __file__
    assert grads[0].abs().max() < 1e-5


@pytest.mark.filterwarnings("error")
def test_there_is_no_warning_where_a_gradient_is_of_use_or_not_asked_for():
    for smoothing in ({"P": 1.0}, {"entropy": 1.0}):
        assert torch.autograd.grad(choose(q := costs(), **smoothing)[0], q)[0][0] < -0.1
    choose(costs(), b=torch.ones(1, requires_grad=True))
    choose(costs(), on_failure="ignore")
    with torch.no_grad():
        choose(costs())
