"""UnrolledLasso on complex matrices and measurements."""

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import operators
from torchvi.layers import UnrolledLasso
from torchvi.layers.lasso import factorisation
from torchvi.layers.lasso.adaptive import _posterior
from torchvi.layers.lasso.layer import METHODS

every_method = pytest.mark.parametrize("method", METHODS)


def draw(m=30, n=60, count=8, dtype=torch.complex64, real_matrix=False):
    A = torch.randn(m, n, dtype=dtype.to_real() if real_matrix else dtype)
    x = torch.randn(count, n, dtype=dtype) * (torch.rand(count, n).argsort() < n // 12)
    return A, x, x @ A.to(dtype).T


def decibels(estimate, x):
    return 20 * ((estimate.detach() - x).norm() / x.norm()).log10()


@pytest.mark.parametrize("real_matrix", [False, True])
@pytest.mark.parametrize(
    ("method", "most"), [("adaptive", -60), ("projsm", -25), ("cq", -25), ("alista", -25)]
)
def test_it_recovers_complex_signals(method, most, real_matrix):
    A, x, y = draw(60, 120, real_matrix=real_matrix)
    assert decibels(UnrolledLasso(A, method=method)(y), x) < most


def test_ista_is_the_textbook_iteration():
    A, x, y = draw(dtype=torch.complex128)
    step, penalty = torch.linalg.matrix_norm(A, 2) ** -2, 0.05 * (y @ A.conj()).abs().amax(-1, True)
    x = torch.zeros_like(x)
    for found in UnrolledLasso(A, 3, "ista").iterates(y):
        trial = x + step * (y - x @ A.T) @ A.conj()
        x = trial.sgn() * (trial.abs() - step * penalty).relu()
        assert_close(found, x)


def test_the_shrinkage_is_the_posterior_mean(float64):
    trial, variance, density = torch.randn(1, 12), torch.tensor([0.3]), torch.tensor([0.2])
    pairs, normal = trial.view(6, 2), torch.distributions.Normal
    on = density * normal(0, (variance + 1 / density).sqrt()).log_prob(pairs).sum(-1, True).exp()
    off = (1 - density) * normal(0, variance.sqrt()).log_prob(pairs).sum(-1, True).exp()

    def posterior(trial):
        return _posterior(trial, variance, density, torch.zeros(1), pairs=True)

    mean, slope, _ = posterior(trial)
    assert_close(mean.view(6, 2), on / (on + off) * pairs / (1 + density * variance))
    jacobian = torch.func.jacrev(lambda trial: posterior(trial)[0])(trial[0])
    assert_close(slope.squeeze(), jacobian.diagonal().mean())


@every_method
@pytest.mark.parametrize("real_matrix", [False, True])
def test_turning_the_phase_of_y_turns_that_of_x(method, real_matrix):
    A, _, y = draw(8, 12, dtype=torch.complex128, real_matrix=real_matrix)
    layer = UnrolledLasso(A, 4, method)
    assert_close(layer((3 + 4j) * y), (3 + 4j) * layer(y))


@every_method
def test_gradients_match_finite_differences(method):
    A, _, y = draw(5, 8, 2, torch.complex128)
    layer, y = UnrolledLasso(A, 2, method, learn_matrix=True), y + 0.1 * torch.randn_like(y)
    names, tensors = zip(*layer.named_parameters(), strict=True)

    def output(y, *tensors):
        return torch.func.functional_call(layer, dict(zip(names, tensors, strict=True)), y)

    assert torch.autograd.gradcheck(output, (y.requires_grad_(), *tensors), fast_mode=True)


@every_method
def test_zero_and_bad_samples_spoil_nothing(method):
    A, _, y = draw(6, 10, 3)
    layer, y[0], y[1, 0] = UnrolledLasso(A, 3, method), 0, torch.nan
    x = layer(y)
    x[[0, 2]].abs().sum().backward()
    assert not x[0].any()
    assert x[1].isnan().all()
    assert all(p.grad.isfinite().all() for p in layer.parameters() if p.grad is not None)


def test_every_kind_of_matrix_gives_the_same_answer():
    A, _, y = draw(8, 12, dtype=torch.complex128)
    expected = UnrolledLasso(A, 4)(y)
    for same in (A.numpy(), A.to_sparse(), operators.Dense(A.mH).T):
        assert_close(UnrolledLasso(same, 4)(y), expected)
    assert_close(UnrolledLasso(A, 4)(y.real), UnrolledLasso(A, 4)(y.real + 0j))


def test_it_recovers_without_a_factorisation(monkeypatch):
    monkeypatch.setattr(factorisation, "_MOST_ROWS", 0)
    A, x, y = draw()
    assert decibels(UnrolledLasso(A)(y), x) < -30


def test_on_an_mri_operator_it_beats_zero_filling():
    image = torch.zeros(16, 16, dtype=torch.complex64)
    image[4:12, 2:10], image[6:10, 8:14] = 1, 1j
    mask, W = torch.rand(16, 16) < 0.4, operators.Wavelet((16, 16), "haar")
    mask[6:10, 6:10] = True
    A, x = operators.MRI(mask) @ W.T, W(image.flatten())
    assert decibels(UnrolledLasso(A)(A(x)), x) < decibels(A.adjoint(A(x)), x) - 10


def test_solve_reaches_the_convex_answer():
    A, _, y = draw(dtype=torch.complex128)
    found = UnrolledLasso(A, 4).solve(y, penalty=1.0, rtol=1e-10)
    assert_close(found.x, tv.lasso(A, y, penalty=1.0, rtol=1e-10).x, rtol=0, atol=1e-4)
