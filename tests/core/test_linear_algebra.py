"""GMRES, the implicit solve, the Jacobian and LU, each against dense linear algebra."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torchvi._core.implicit import attach
from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import gmres, inverse_norm
from torchvi._core.linalg.lu import lu_inverse

pytestmark = pytest.mark.usefixtures("float64")


def by(M):
    return lambda v: (M @ v.unsqueeze(-1)).squeeze(-1)


def with_singular_values(values):
    U, V = (torch.linalg.qr(torch.randn(len(values), len(values))).Q for _ in range(2))
    return U * values @ V.T


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_gmres_solves_each_sample_at_any_scale(scale):
    M, b = torch.randn(4, 30, 30), scale * torch.randn(4, 30)
    b[1] = 0
    x, residual = gmres(by(M), b, rtol=1e-12, max_steps=100)
    assert_close(x / scale, torch.linalg.solve(M, b) / scale, rtol=1e-8, atol=1e-9)
    assert (residual <= 1e-12).all()


def test_gmres_reports_the_true_residual_of_a_system_with_no_solution():
    M = torch.diag(torch.tensor([1.0, 2.0, 0.0]))
    x, residual = gmres(
        by(M), torch.tensor([[1.0, 2.0, 0.0], [0.0, 3.0, 4.0]]), rtol=1e-12, max_steps=9
    )
    assert_close(by(M)(x), torch.tensor([[1.0, 2.0, 0.0], [0.0, 3.0, 0.0]]))
    assert_close(residual, torch.tensor([0.0, 0.8]))


def test_a_good_guess_spares_gmres_and_a_bad_one_does_no_harm():
    M, b, products = torch.randn(20, 20), torch.randn(20), []
    expected = torch.linalg.solve(M, b)

    def counted(v):
        products.append(v)
        return M @ v

    assert_close(gmres(counted, b, rtol=1e-10, max_steps=60, guess=lu_inverse(M))[0], expected)
    assert len(products) == 1
    assert_close(gmres(counted, b, rtol=1e-12, max_steps=60, guess=lambda r: -9 * r)[0], expected)


@pytest.mark.parametrize("least", [1e-1, 1e-4, 1e-8])
def test_the_estimate_of_the_inverse_norm_is_within_a_factor(least):
    M = with_singular_values(torch.cat([torch.linspace(0.5, 2, 19), torch.tensor([least])]))
    assert 0.9 <= least * inverse_norm(by(M), torch.randn(20), rtol=1e-6, max_steps=100) <= 2


def test_a_root_has_the_first_and_second_derivatives_of_its_closed_form():
    theta = (1 + torch.rand(3, 4)).requires_grad_()

    def cube_root(theta):
        return attach(lambda u: u**3 - theta, theta.detach() ** (1 / 3))

    (first,) = torch.autograd.grad(cube_root(theta).sum(), theta, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), theta)
    assert_close((first, second), (theta ** (-2 / 3) / 3, -2 * theta ** (-5 / 3) / 9))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("digits", [1, 3, 6, 9, 12, 15])
def test_an_implicit_gradient_is_right_or_reported(digits, dtype):
    M, messages = with_singular_values(torch.logspace(0, -digits, 12)).to(dtype), []
    b, weights = torch.zeros(12, dtype=dtype, requires_grad=True), torch.randn(12, dtype=dtype)
    root = attach(lambda u: M @ u - b, b.detach(), report=messages.append)
    (found,) = torch.autograd.grad(root, b, weights)
    expected = torch.linalg.solve(M.double().T, weights.double())
    reachable = 10.0**digits * torch.finfo(dtype).eps
    assert messages or (found - expected).norm() <= 0.01 * expected.norm()
    assert not (messages and reachable < 1e-3)


def function(x):
    return x.roll(1, -1).sin() * x.sum(-1, keepdim=True)


def dense_jacobian(x):
    return torch.func.vmap(torch.func.jacrev(function))(x)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad])
@pytest.mark.parametrize("differentiable", [False, True])
def test_the_jacobians_products_and_matrix(mode, differentiable):
    x, v = torch.randn(2, 3, 4)
    J = dense_jacobian(x)
    with mode():
        jacobian = Jacobian(function, x, differentiable)
        found = jacobian.value, jacobian.matrix(), jacobian.times(v), jacobian.transposed(v)
    assert_close(found, (function(x), J, by(J)(v), by(J.mT)(v)))
    assert not any(t.requires_grad for t in found)


def test_the_jacobian_of_a_constant_and_of_a_function_of_an_inference_tensor():
    x = torch.randn(3, 4)
    assert_close(Jacobian(torch.ones_like, x).matrix(), torch.zeros(3, 4, 4))
    with torch.inference_mode():
        w = torch.rand(4)
    assert_close(Jacobian(lambda x: w * x, x).matrix(), w.diag().expand(3, 4, 4))


@pytest.mark.parametrize("way", ["plain", "checkpoint", "torch.func"])
def test_gradients_flow_through_the_jacobians_products(way):
    x, v = torch.randn(2, 3, 4)

    def loss(x):
        jacobian = Jacobian(function, x, differentiable=True)
        return (jacobian.times(v) * jacobian.transposed(v)).sum()

    expected = torch.func.grad(lambda x: (by(J := dense_jacobian(x))(v) * by(J.mT)(v)).sum())(x)
    if way == "torch.func":
        found = torch.func.grad(loss)(x)
    else:
        x.requires_grad_()
        value = loss(x) if way == "plain" else checkpoint(loss, x, use_reentrant=False)
        (found,) = torch.autograd.grad(value, x)
    assert_close(found, expected)


@pytest.mark.parametrize("n", [5, 150])
def test_lu_solves_each_sample_and_a_singular_one_spoils_no_other(n):
    M, r = torch.randn(2, 2, n, n), torch.randn(2, 2, n)
    M[0, 0] = 0
    x = lu_inverse(M)(r)
    assert not x[0, 0].isfinite().all()
    assert_close(by(M)(x).flatten(0, 1)[1:], r.flatten(0, 1)[1:])
