"""`tv.lasso` in its three forms, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

import torchvi as tv
from torchvi import Status, operators

pytestmark = pytest.mark.usefixtures("float64", "path")
FORMS = ["radius", "penalty", "noise"]
MATRICES = {
    "wide": lambda: torch.randn(15, 30),
    "tall": lambda: torch.randn(30, 12),
    "correlated": lambda: 0.2 * torch.randn(15, 30) + torch.randn(15, 1),
    "rank-deficient": lambda: torch.randn(15, 6) @ torch.randn(6, 30),
    "uneven columns": lambda: torch.randn(15, 30) * 10 ** (2 * torch.rand(30) - 1),
}


def noisy(A, batch=(2,)):
    m, n = A.shape[-2:]
    x = torch.randn(*batch, n) * (torch.arange(n) % 7 == 0)
    noise = 0.1 * torch.randn(*batch, m)
    levels = {
        "radius": 0.8 * x.abs().sum(-1),
        "penalty": torch.full(batch, 0.3),
        "noise": 1.1 * noise.norm(dim=-1),
    }
    return (A @ x.unsqueeze(-1)).squeeze(-1) + noise, levels


def oracle(A, y, form, level):
    x = cp.Variable(A.shape[1])
    misfit, size = A.numpy() @ x - y.numpy(), cp.norm1(x)
    objective, constraints = {
        "radius": (cp.sum_squares(misfit), [size <= float(level)]),
        "penalty": (cp.sum_squares(misfit) / 2 + float(level) * size, []),
        "noise": (size, [cp.norm2(misfit) <= float(level)]),
    }[form]
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    return torch.from_numpy(x.value)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_agrees_with_cvxpy_on_noisy_data(form, kind, dtype):
    A = MATRICES[kind]()
    y, levels = noisy(A)
    level = {form: levels[form].to(dtype)}
    solution = tv.lasso(A.to(dtype), y.to(dtype), **level, on_failure="ignore")
    # Rounding gives such an A full rank. With room to spare, x then hangs on that rounding.
    flat = (kind, form, dtype) == ("rank-deficient", "radius", torch.float32)
    assert (solution.converged | (flat & (solution.status == Status.INACCURATE))).all()
    x = solution.x.double()
    expected = torch.stack([oracle(A, y[i], form, levels[form][i]) for i in range(2)])
    # Ax and ‖x‖₁ are unique even where x is not, unless the radius is more than is needed.
    tolerance = 3e-3 if dtype == torch.float32 else 1e-4
    assert (((x - expected) @ A.T).norm(dim=-1) <= tolerance * y.norm(dim=-1)).all()
    assert (
        x.abs().sum(-1)
        <= (1 + tolerance) * (levels[form] if form == "radius" else expected.abs().sum(-1))
    ).all()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("a", "b"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6), (1e6, 1e6), (1e-6, 1e-6)]
)
def test_the_units_of_the_data_do_not_matter(form, a, b):
    A = MATRICES["wide"]()
    y, levels = noisy(A)
    expected = tv.lasso(A, y, **{form: levels[form]}).x
    level = levels[form] * {"radius": b / a, "penalty": a * b, "noise": b}[form]
    x = tv.lasso((a * A).float(), (b * y).float(), **{form: level.float()}).x
    torch.testing.assert_close(x.double() * a / b, expected, rtol=0, atol=2e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("lengths", [[1, 1, 1, 1, 1e8], [300, 20, 1, 0.1, 0.03]])
def test_features_need_not_be_standardised(form, dtype, lengths):
    A, lengths = torch.randn(100, 5), torch.tensor(lengths)
    y = A[:, :4].sum(-1) + 0.1 * torch.randn(100)
    z = cp.Variable(5)  # The oracle is given the features at one scale.
    cost = cp.sum_squares(A.numpy() @ z - y.numpy()) / 2 + 3 * cp.norm1(z / lengths.numpy())
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    A, expected = A * lengths, torch.from_numpy(z.value) / lengths
    level = {"penalty": 3, "radius": expected.abs().sum(), "noise": (A @ expected - y).norm()}[form]
    x = tv.lasso(A.to(dtype), y.to(dtype), **{form: float(level)}).x
    tolerance = 3e-3 if dtype == torch.float32 else 1e-4
    assert (A @ (x - expected)).norm() < tolerance * y.norm()
    assert (x - expected).norm() < tolerance * expected.norm()


def test_one_long_column_of_an_operator_excuses_no_other():
    def solve(length, **options):
        A = operators.MatrixFree(lambda x: x * torch.tensor([length, 1.0]).float(), (2, 2))
        return tv.lasso(A, torch.ones(2).float(), penalty=0.1, **options)

    torch.testing.assert_close(solve(30.0).x[1].item(), 0.9, rtol=1e-2, atol=0)
    # Steps of 10⁻¹⁴ leave x₁ at 0, which costs ½ · 0.9². The gap must show all of that.
    stalled = solve(1e7, max_steps=50, on_failure="ignore")
    assert stalled.status == Status.MAX_STEPS
    assert stalled.residual >= 0.4


@pytest.mark.parametrize("form", ["radius", "noise"])
def test_recovers_an_exactly_sparse_signal(form, device):
    A, x = torch.randn(40, 100).float(), (torch.randn(8, 100) * (torch.arange(100) < 5)).float()
    A, x = A.to(device), x.to(device)
    found = tv.lasso(A, x @ A.T, **{form: x.abs().sum(-1) if form == "radius" else 0}).x
    assert ((found - x).norm(dim=-1) < 2e-4 * x.norm(dim=-1)).all()


@pytest.mark.parametrize("level", [{"penalty": 0}, {"radius": 1e6}])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_without_sparsity_it_is_least_squares(level, dtype):
    A, y = torch.randn(30, 8, dtype=dtype), torch.randn(30, dtype=dtype)
    expected = torch.linalg.lstsq(A, y).solution
    torch.testing.assert_close(tv.lasso(A, y, **level).x, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["scipy", "matrix-free", "one each", "unrolled"])
def test_every_kind_of_matrix_gives_the_same(form, kind):
    A = MATRICES["wide"]()
    y, levels = noisy(A)
    given = {
        "scipy": scipy.sparse.csr_array(A.numpy()),
        "matrix-free": operators.MatrixFree(lambda x: x @ A.T, tuple(A.shape)),
        "one each": A.expand(2, -1, -1),
        "unrolled": A,
    }[kind]
    backward = "unrolled" if kind == "unrolled" else None
    x = tv.lasso(given, y, **{form: levels[form]}, backward=backward).x
    torch.testing.assert_close(x, tv.lasso(A, y, **{form: levels[form]}).x, rtol=0, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_gradients_reach_the_matrix_the_measurements_and_the_level(form):
    A = torch.randn(6, 9)
    y, levels = noisy(A)
    inputs = [t.requires_grad_() for t in (A, y, levels[form])]
    assert torch.autograd.gradcheck(
        lambda A, y, level: tv.lasso(A, y, **{form: level}, rtol=1e-13).x,
        inputs,
        eps=1e-5,
        atol=1e-5,
        rtol=1e-5,
        fast_mode=True,
        nondet_tol=1e-9,
    )


@pytest.mark.parametrize("form", FORMS)
def test_zero_measurements_give_zeros_at_once(form):
    A, y = torch.randn(6, 4, requires_grad=True), torch.zeros(2, 6, requires_grad=True)
    solution = tv.lasso(A, y, **{form: 0.5})
    assert not solution.x.any()
    assert not solution.steps.any()
    assert all(g.isfinite().all() for g in torch.autograd.grad(solution.x.sum(), (A, y)))


@pytest.mark.parametrize("form", FORMS)
def test_a_nan_spoils_one_sample_and_no_gradient(form):
    A = MATRICES["wide"]()
    y, _ = noisy(A, (3,))
    y[1, 0], level = torch.nan, {form: 0.5}
    mixed = tv.lasso(A.requires_grad_(), y, **level, on_failure="ignore")
    assert mixed.status.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.CONVERGED]
    alone = tv.lasso(A, y[::2], **level).x
    torch.testing.assert_close(mixed.x[::2], alone)
    found, expected = (torch.autograd.grad(x.sum(), A) for x in (mixed.x[::2], alone))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,)])
def test_a_batch_is_a_loop(form, batch):
    A = torch.randn(6, 9)
    y, levels = noisy(A, batch)
    x = tv.lasso(A, y, **{form: levels[form]}).x
    assert x.shape == (*batch, 9)
    for i in np.ndindex(batch):
        torch.testing.assert_close(x[i], tv.lasso(A, y[i], **{form: levels[form][i]}).x)


@pytest.mark.parametrize("form", FORMS)
def test_a_warm_start_saves_steps(form):
    A = MATRICES["wide"]()
    y, levels = noisy(A)
    rough = tv.lasso(A, y, **{form: levels[form]}, rtol=1e-6)
    warm, cold = (tv.lasso(A, y, **{form: levels[form]}, init=init) for init in (rough, None))
    assert warm.steps.sum() < cold.steps.sum()


def test_a_noise_level_that_cannot_be_met_is_infeasible():
    A, y = torch.randn(20, 5), torch.randn(20)
    least = (A @ torch.linalg.lstsq(A, y).solution - y).norm()
    solution = tv.lasso(A, y, noise=least * torch.tensor([0.0, 0.9, 1.05]), on_failure="ignore")
    assert solution.status.tolist() == [Status.INFEASIBLE, Status.INFEASIBLE, Status.CONVERGED]
    assert solution.steps.max() < 1000


def test_the_factors_are_reused_until_the_matrix_changes(monkeypatch):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda gram: calls.append(1) or eigh(gram))
    A, y = operators.Dense(torch.eye(3)), torch.tensor([3.0, 0.0, -2.0])
    for _ in range(2):
        torch.testing.assert_close(
            tv.lasso(A, y, penalty=1, groups=[1] * 3).x, torch.tensor([2.0, 0.0, -1.0])
        )
    assert len(calls) == 1
    A.matrix.data *= 2  # No version counter sees this.
    torch.testing.assert_close(
        tv.lasso(A, y, penalty=1, groups=[1] * 3).x, torch.tensor([1.25, 0.0, -0.75])
    )
