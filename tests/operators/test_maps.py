import pytest
import torch
from torch.testing import assert_close

from torchvi import operators as ops


def test_the_network_is_monotone_and_lipschitz_whatever_its_weights(float64):
    f = ops.MonotoneNetwork(5, hidden=3, modulus=0.25).requires_grad_(False)
    for scale in (0.01, 1, 10):
        for parameter in f.parameters():
            parameter.normal_(std=scale)
        jacobians = torch.func.vmap(torch.func.jacrev(f))(3 * torch.randn(50, 5))
        assert torch.linalg.eigvalsh(jacobians + jacobians.mT).min() / 2 >= 0.25 - 1e-9
        steepest = torch.linalg.matrix_norm(jacobians, 2).max()
        assert steepest <= f.lipschitz(jacobians) <= 3 * steepest


def test_every_weight_of_the_network_gets_a_gradient():
    f, x = ops.MonotoneNetwork(4), torch.randn(3, 4)
    (f(x) / f.lipschitz(x)).square().sum().backward()
    assert [0 < p.grad.norm() < torch.inf for p in f.parameters()] == [True] * 4


def test_a_gradient_in_inference_mode():
    with torch.inference_mode():
        x = torch.randn(2, 3)
        assert_close(ops.Gradient(lambda x: (x - 1).square().sum(-1) / 2)(x), x - 1)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ops.MonotoneNetwork(3, modulus=-1), "modulus must be at least 0"),
        (lambda: ops.Affine(torch.ones(2, 3)), "must be square"),
        (lambda: ops.Affine(torch.eye(2), torch.ones(3)), "q has shape"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
