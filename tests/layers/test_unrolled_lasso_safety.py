"""UnrolledLasso on matrices that the theory of its methods does not cover."""

from functools import cache, partial

import pytest
import torch
from torch.testing import assert_close

from torchvi import operators
from torchvi.layers import UnrolledLasso
from torchvi.layers.lasso import factorisation, safeguard
from torchvi.layers.lasso.layer import METHODS

structured = pytest.importorskip("benchmarks.structured", reason="it needs scikit-image")


def matrix_free_blur():
    kernel = torch.exp(-(torch.arange(-4.0, 5) ** 2) / 4)
    A = operators.Convolution(kernel[:, None] * kernel, (66, 66))

    def draw(*_):
        x = torch.randn(2, 66 * 66) * (torch.rand(2, 66 * 66) < 0.02)
        return x, A(x) + 0.01 * torch.randn_like(x)

    return structured.Task(A, draw)


TASKS = {
    "patches": structured.patches,
    "blur": partial(structured.blur, size=100),
    "narrow blur": partial(structured.blur, 1.0, 40, 100),
    "wide noisy blur": partial(structured.blur, 4.0, 15, 100),
    "matrix-free blur": matrix_free_blur,
    "Fourier": partial(structured.fourier, 16),
}


@cache
def data(name):
    task = TASKS[name]()
    return task.A, *task.draw(24, ("camera",), torch.Generator().manual_seed(0))


def decibels(estimate, x):
    return 20 * ((estimate.detach() - x).norm() / x.norm()).log10()


def assert_no_worse_than_zero(layer, y):
    assert ((layer.A(layer(y)) - y).norm(dim=-1) <= 1.0001 * y.norm(dim=-1)).all()


@pytest.mark.parametrize("name", TASKS)
def test_the_untrained_default_is_within_a_decibel_of_fista(name):
    A, x, y = data(name)
    found, fista = (decibels(UnrolledLasso(A, method=m)(y), x) for m in ("adaptive", "fista"))
    assert found < min(0, fista + 1)


@pytest.mark.parametrize("name", ["patches", "blur", "Fourier"])
@pytest.mark.parametrize("method", METHODS)
def test_every_untrained_method_beats_zero(method, name):
    A, x, y = data(name)
    layer = UnrolledLasso(A, method=method)
    assert decibels(layer(y), x) < 0
    assert_no_worse_than_zero(layer, y)


@pytest.mark.parametrize("method", METHODS)
def test_no_parameters_make_the_fit_worse_than_that_of_zero(method):
    for A in (data("patches")[0], torch.randn(8, 40), torch.rand(30, 10)):
        layer = UnrolledLasso(A, 6, method)
        for offset in layer.offsets.values():
            torch.nn.init.normal_(offset)
        assert_no_worse_than_zero(layer, torch.randn(16, len(A)))


def test_samples_that_diverge_fall_back_by_themselves(monkeypatch):
    """With the matrix taken for a random one, only each sample's own residual can tell."""
    monkeypatch.setattr(factorisation, "_MOST_KURTOSIS", torch.inf)
    A, x, y = structured.fourier(16).A, *data("Fourier")[1:]
    assert decibels(UnrolledLasso(A)(y), x) < decibels(UnrolledLasso(A, method="fista")(y), x)
    monkeypatch.setattr(safeguard, "_LOWEST_LIMIT", torch.inf)
    monkeypatch.setattr(safeguard, "_HIGHEST_LIMIT", torch.inf)
    monkeypatch.setattr(safeguard, "_STALL_LIMIT", torch.inf)
    *_, unguarded, _ = UnrolledLasso(A).iterates(y)
    assert decibels(unguarded, x) > 0


def test_the_fallback_is_douglas_rachford(float64):
    A, _, y = (t.double() for t in data("blur"))
    z, resolvent = torch.zeros_like(y), torch.linalg.inv(A.T @ A + 0.3 * torch.eye(100))
    for found in UnrolledLasso(A, 5).iterates(y):
        reflected = 2 * (y @ A + 0.3 * z) @ resolvent - z
        threshold = (reflected - z).norm(dim=-1, keepdim=True) / 10
        threshold = threshold.minimum(0.1 * reflected.abs().amax(-1, keepdim=True))
        x = reflected - reflected.clamp(-threshold, threshold)
        z = z.lerp(2 * x - reflected, 0.8)
        assert_close(found, x, rtol=0, atol=1e-4)


def test_the_fallback_has_exact_gradients(float64):
    A, _, y = (t.double() for t in data("blur"))
    layer = UnrolledLasso(A, 3)
    names = ["A.matrix", *(name for name, _ in layer.named_parameters())]
    inputs = [t.detach().clone().requires_grad_() for t in (y[:2], A, *layer.parameters())]

    def output(y, *tensors):
        return torch.func.functional_call(layer, dict(zip(names, tensors, strict=True)), y)

    assert torch.autograd.gradcheck(output, inputs, eps=1e-8, fast_mode=True)


RANDOM = {
    "Gaussian": lambda: torch.randn(60, 120),
    "small": lambda: torch.randn(20, 40),
    "tall": lambda: torch.randn(120, 60),
    "signs": lambda: torch.randn(60, 120).sign(),
    "zeros and ones": lambda: torch.rand(60, 120).round(),
    "sparse": lambda: torch.randn(60, 120) * (torch.rand(60, 120) < 0.2),
    "ill-conditioned": lambda: torch.logspace(0, -2, 60)[:, None] * torch.randn(60, 120),
    "random cosines": lambda: operators.DCT(120).to_dense()[torch.randperm(120)[:60]],
}


@pytest.mark.parametrize("kind", RANDOM)
def test_the_safeguard_leaves_random_matrices_alone(kind, monkeypatch):
    A = RANDOM[kind]()
    x = torch.randn(32, A.shape[1]) * (torch.rand(32, A.shape[1]) < 0.08)
    y = x @ A.T + 0.01 * torch.randn(32, len(A))
    guarded = UnrolledLasso(A)(y)
    monkeypatch.setattr(factorisation, "_MOST_KURTOSIS", torch.inf)
    for limit in ("_LOWEST_LIMIT", "_HIGHEST_LIMIT", "_STALL_LIMIT"):
        monkeypatch.setattr(safeguard, limit, torch.inf)
    assert torch.equal(UnrolledLasso(A)(y), guarded)


@pytest.mark.slow
def test_trained_on_patches_the_default_beats_fista_and_lista(monkeypatch):
    from benchmarks import learned_structured

    monkeypatch.setattr(learned_structured, "UPDATES", 40)
    task, generator = structured.patches(), torch.Generator().manual_seed(0)
    examples, (x, y) = (task.draw(300, (name,), generator) for name in ("camera", "astronaut"))
    found = {
        method: decibels(learned_structured.trained(task.A, method, rate, *examples)(y), x)
        for method, rate in learned_structured.RATES.items()
    }
    assert found["adaptive"] < min(found["fista"], found["lista"]) - 1


def test_training_without_the_guard_shortens_steps_that_diverge():
    """With it, the loss is nearly the same however far they diverge, and so they stay."""
    A, x, y = data("patches")
    layer = UnrolledLasso(A, 6, "ista")
    torch.nn.init.constant_(layer.offsets["step"], 2.5)
    assert decibels(layer(y, guard=False), x) > 20
    optimiser = torch.optim.Adam(layer.parameters(), 0.1, betas=(0.5, 0.9))
    for _ in range(30):
        optimiser.zero_grad()
        (layer(y, guard=False) - x).square().sum().log().backward()
        optimiser.step()
    assert decibels(layer(y), x) < -2
