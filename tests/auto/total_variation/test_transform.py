import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.auto.total_variation.reference import Instance, differences, distance, draw
from tests.auto.total_variation.test_total_variation import directional
from torchvi import operators


@pytest.mark.parametrize(
    ("order", "penalty", "dtype"), [(2, 1e3, np.float32), (3, 1e4, np.float64)]
)
def test_trend_filtering_converges_with_its_gradient(order, penalty, dtype):
    t, D = np.linspace(0, 1, 600), differences(600, order)
    y = 3 * abs(t - 0.3) + np.sin(9 * t) + 0.2 * np.random.default_rng(0).normal(size=600)
    level, A = torch.tensor(penalty, requires_grad=True), operators.Identity(600)
    x = tv.lasso(A, y.astype(dtype), penalty=level, transform=D.astype(dtype)).x
    wanted = Instance(np.eye(600), y, D, np.full(D.shape[0], penalty)).solve()
    assert distance(x.detach(), wanted) < 1e-4
    ahead, behind = tv.lasso(A, y, penalty=penalty * np.array([1.0001, 0.9999]), transform=D).x
    slope = (ahead.square().sum() - behind.square().sum()) / (2e-4 * penalty)
    assert_close(torch.autograd.grad(x.square().sum(), level)[0], slope.float(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("history", [False, True], ids=["default", "first order"])
@pytest.mark.slow
def test_wavelets_with_pixels_that_are_not_negative(history):
    W, y = operators.Wavelet((8, 8), "haar"), torch.randn(64)
    x = tv.lasso(
        operators.Identity(64), y, penalty=0.3, transform=W, positive=True, history=history
    ).x
    dense = W.to_dense().double().numpy()
    wanted = Instance(np.eye(64), y.double().numpy(), dense, np.full(64, 0.3), lb=0.0).solve()
    assert x.min() == 0
    assert distance(x, wanted) < 2e-3


@pytest.mark.parametrize("history", [False, True], ids=["default", "first order"])
@pytest.mark.slow
def test_row_weights_and_a_ridge_are_further_rows_of_the_fit(history):
    random = np.random.default_rng(0)
    A, y, rows = random.normal(size=(6, 9)), random.normal(size=6), np.array([0, 1, 2, 1, 3, 1.0])
    D, weights = differences(9).toarray(), np.array([1, 0, np.inf, 2])
    taller = (
        np.vstack([rows[:, None] ** 0.5 * A, 0.5 * np.eye(9)]),
        np.r_[rows**0.5 * y, np.zeros(9)],
    )
    wanted = Instance(*taller, D, 0.3 * weights.clip(max=1e3), size=2).solve()
    y[0] = np.nan
    given = {"weights": weights, "groups": [2] * 4, "row_weights": rows, "l2": 0.25}
    assert (
        distance(tv.lasso(A, y, penalty=0.3, transform=D, **given, history=history).x, wanted)
        < 1e-3
    )


def test_the_identity_gives_the_plain_lasso_for_complex_data_too():
    A, y = torch.randn(5, 7, dtype=torch.cdouble), torch.randn(2, 5, dtype=torch.cdouble)
    for groups in (None, [3, 1, 3]):
        wanted = tv.lasso(A, y, penalty=0.5, groups=groups).x
        x = tv.lasso(A, y, penalty=0.5, groups=groups, transform=operators.Identity(7)).x
        assert_close(x, wanted, rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, [1, 2, 3]], ids=str)
def test_every_tensor_has_its_gradient(groups, float64):
    given = [
        torch.randn(2, 9, 8),
        torch.randn(2, 9) + 1,
        torch.randn(6, 8),
        torch.tensor([0.3, 1.0]),
    ]
    given += [0.5 + torch.rand(6 if groups is None else 3), torch.tensor(0.1), 0.5 + torch.rand(9)]
    target = torch.randn(2, 8)

    def loss(A, y, D, penalty, weights, l2, rows, **options):
        terms = {"weights": weights, "l2": l2, "row_weights": rows, "groups": groups}
        x = tv.lasso(A, y, penalty=penalty, transform=D, positive=True, **terms, **options).x
        return (x - target).square().sum()

    for found, wanted in directional(loss, given, 1e-3 if groups else 1e-5):
        assert_close(found, wanted, rtol=1e-3, atol=1e-4)
    exact, steps = (torch.autograd.grad(loss(*given, history=h), given) for h in (False, True))
    assert_close(steps, exact, rtol=1e-2, atol=1e-3)


def test_a_gradient_reaches_the_tensor_in_an_operator_of_the_users(float64):
    class Scaled(operators.LinearOperator):
        def matvec(self, x):
            return gains * x

        rmatvec = matvec

    gains, y, D = (
        (1 + torch.rand(6)).requires_grad_(),
        torch.randn(6),
        operators.FiniteDifference(6),
    )
    found, wanted = (
        torch.autograd.grad(tv.lasso(A, y, penalty=0.3, transform=D).x.square().sum(), gains)
        for A in (Scaled((6, 6)), gains.diag())
    )
    assert_close(found, wanted)


@pytest.mark.parametrize("history", [False, True], ids=["default", "first order"])
@pytest.mark.slow
def test_an_ill_conditioned_fit_without_a_penalty_is_right_or_flagged(history):
    A, y = np.array([[1, 1], [0, 1e-7]]), np.array([2, 1e-7]) + np.array([1, 2e-7])
    given = {"on_failure": "ignore", "history": history, "max_steps": 300}
    solution = tv.lasso(A, y, penalty=0.0, transform=np.eye(2), **given)
    assert not solution.converged or distance(solution.x, np.array([0, 3])) < 1e-2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"radius": 1.0}, "transform needs penalty"),
        ({"noise": 1.0, "penalty": 1.0}, "transform needs penalty"),
        ({"penalty": 1.0, "transform": torch.eye(4)}, "A has 3 columns"),
        ({"penalty": 1.0, "groups": [3]}, "transform has 2 rows"),
        ({"penalty": 1.0, "weights": [1, 1, 1]}, "one for each row of transform"),
        ({"penalty": -1.0}, "penalty must be at least 0"),
        ({"penalty": 1.0, "positive": True, "transform": 1j * torch.eye(3)}, "needs a real x"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tv.lasso(torch.eye(3), torch.ones(3), **{"transform": torch.ones(2, 3), **arguments})


def verdict(seed, **options):
    """Solve a seeded instance in random units, and say whether it is right, flagged or wrong."""
    (names, instance), random = draw(seed), np.random.default_rng(seed)
    A, y, D, radii, size, lb, _ = instance
    (a, b, d), dtype = 10.0 ** random.choice([-8, -4, 0, 0, 4, 8], 3), random.choice(["f4", "f8"])
    if names[0] == "identity":
        a, A = 1.0, operators.Identity(len(A))
    else:
        A = (a * A).astype(dtype)
    terms = {"weights": radii.astype(dtype), "groups": None if size == 1 else [size] * len(radii)}
    terms |= {"transform": (d * D).astype(dtype), "positive": lb is not None}
    solution = tv.lasso(
        A, (b * y).astype(dtype), penalty=a * b / d, on_failure="ignore", **terms, **options
    )
    if not solution.converged:
        return "flagged"
    x, wanted = solution.x.double().numpy() * a / b, instance.solve()
    if np.linalg.norm(x - wanted) <= 1e-2 * max(np.linalg.norm(wanted), 1e-3):
        return "right"
    # The minimiser may not be unique. Rounding x costs the objective up to the last term.
    least = instance.objective(wanted)
    slack = 1e-7 * least + 1e-12 + 3 * np.finfo(dtype).eps * radii.sum() * abs(wanted).max()
    return "right" if instance.objective(x) <= least + slack else "wrong"


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 60), marks=pytest.mark.slow)], ids=str
)
def test_rescaled_and_degenerate_problems_are_never_wrong_in_silence(seeds):
    verdicts = [verdict(seed) for seed in seeds]
    assert "wrong" not in verdicts
    assert verdicts.count("flagged") <= len(verdicts) // 20
