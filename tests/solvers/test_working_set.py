"""The working-set kernel, against CVXPY, finite differences and the problem's own residuals."""

import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

import torchvi as tv
from torchvi import operators, problems
from torchvi.auto.joint import solve_jointly
from torchvi.engine.driver import drive
from torchvi.engine.options import ResolvedOptions
from torchvi.solvers.lasso.working_set import linalg
from torchvi.solvers.lasso.working_set.method import WorkingSet

M, N = 30, 80
LEVELS = {"penalty": 0.6, "radius": 2.0, "noise": 1.5}
LOOSE = {"rtol": 1e-2}


def alone(A, y, joint=False, init=None, options=None, **arguments):
    """The kernel's own answer, with no method after it. It must report the problem's residual."""
    if joint:
        return solve_jointly(alone, A, y, init=init, options=options, **arguments)
    problem = problems.Lasso(A, y, **arguments)
    found = drive(WorkingSet(), problem, init, ResolvedOptions.of(options or {}))
    if options == LOOSE:
        own = problem.residual(found.x, found.multiplier)
        torch.testing.assert_close(found.residual, own, atol=1e-9, rtol=1e-3)
    return found


def instance(signals=(), seed=0):
    random = np.random.default_rng(seed)
    A = random.normal(size=(M, N)) * (random.random((M, N)) < 0.2) * random.uniform(0.3, 2, N)
    x = random.normal(size=(*signals, N)) * (np.arange(N) < 6)
    weights, rows = random.uniform(0.5, 2, N), random.uniform(0.5, 2, M)
    weights[[1, 2]], rows[0] = (0.0, np.inf), 0.0
    y = x @ A.T + 0.1 * random.normal(size=(*signals, M))
    return A, y, {"weights": weights, "row_weights": rows, "l2": 0.3}


def by_cvxpy(A, y, form, level, weights=1.0, row_weights=1.0, l2=0.0, positive=False):
    Y, weights = np.atleast_2d(y), np.broadcast_to(weights, A.shape[1])
    X = cp.Variable((len(Y), A.shape[1]), nonneg=positive)
    size = np.nan_to_num(weights, posinf=0) @ cp.norm(X, axis=0)
    r = cp.multiply(X @ A.T - Y, np.broadcast_to(np.sqrt(row_weights), Y.shape))
    held = [X[:, j] == 0 for j in np.flatnonzero(weights == np.inf)]
    objective, constraints = {
        "penalty": (cp.sum_squares(r) / 2 + level * size, []),
        "radius": (cp.sum_squares(r) / 2, [size <= level]),
        "noise": (size, [cp.norm(r, "fro") <= level]),
    }[form]
    model = cp.Problem(cp.Minimize(objective + l2 * cp.sum_squares(X) / 2), held + constraints)
    model.solve(cp.CLARABEL)
    return torch.tensor(X.value.reshape(*y.shape[:-1], -1))


def counts(m, n, nonzeros):
    """Counts of words with Zipf's frequencies. Many of the rare ones have equal columns."""
    random, frequencies = np.random.default_rng(0), 1 / (np.arange(n) + 3)
    words = random.choice(n, nonzeros, p=frequencies / frequencies.sum())
    A = scipy.sparse.csr_array(
        (np.ones(nonzeros), (random.integers(m, size=nonzeros), words)), (m, n)
    )
    return A, A @ (random.normal(size=n) * (np.arange(n) < 40)) + random.normal(size=m)


@pytest.mark.parametrize("form", LEVELS)
@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("variant", ["plain", "weighted", "positive"])
def test_answers_and_residuals(form, joint, variant):
    A, y, extras = instance((3,) * joint)
    extras = {"plain": {}, "weighted": extras, "positive": {"positive": True}}[variant]
    level = LEVELS[form] * (1 + joint)
    design = A if variant == "positive" else scipy.sparse.csc_array(A)
    solution = alone(design, y, joint, **{form: level}, **extras)
    assert solution.converged.all()
    torch.testing.assert_close(solution.x, by_cvxpy(A, y, form, level, **extras), atol=1e-3, rtol=0)
    assert alone(design, y, joint, None, LOOSE, **{form: level}, **extras).converged


@pytest.mark.parametrize("form", LEVELS)
@pytest.mark.parametrize(
    ("joint", "positive"),
    [(False, False), *(pytest.param(True, p, marks=pytest.mark.slow) for p in (False, True))],
)
def test_gradients_in_every_argument(form, joint, positive):
    A, y, extras = instance((1, 3) if joint else (1,))
    pattern, generator = (
        operators.Sparse(scipy.sparse.csr_array(A)),
        torch.Generator().manual_seed(0),
    )
    extras["weights"][1], extras["row_weights"][0] = 0.01, 0.01
    given = {
        "A": pattern.values,
        "y": y,
        form: LEVELS[form] * (1 + 4 * joint * positive + joint),
        **extras,
    }
    given = {k: torch.as_tensor(v, dtype=torch.float64).requires_grad_() for k, v in given.items()}

    def loss(A, y, **others):
        found = alone(
            pattern.with_values(A), y, joint, None, {"rtol": 1e-11}, positive=positive, **others
        )
        return found.x.sin().sum() + (found.multiplier.cos().sum() if form == "noise" else 0)

    grads = torch.autograd.grad(loss(**given), list(given.values()))
    for (name, value), grad in zip(given.items(), grads, strict=True):
        step = 1e-6 * torch.randn(value.shape, dtype=value.dtype, generator=generator)
        with torch.no_grad():
            change = loss(**{**given, name: value + step}) - loss(**{**given, name: value - step})
        assert (grad * step).sum().item() == pytest.approx(change.item() / 2, rel=2e-3), name


def test_a_design_too_large_to_write_out_has_a_gradient_in_its_values():
    """A is diagonal, so x = soft(a·y, penalty) / a²."""
    n = 100_000
    a, y = torch.linspace(1, 2, n).requires_grad_(), torch.linspace(-1, 1, n)
    A = torch.sparse_coo_tensor(torch.arange(n).expand(2, n), a, (n, n), check_invariants=True)
    x = tv.lasso(A, y, penalty=1.9, compiled=True).x
    expected = torch.nn.functional.softshrink(a * y, 1.9) / a**2
    torch.testing.assert_close(x, expected)
    torch.testing.assert_close(*(torch.autograd.grad(z.sum(), a)[0] for z in (x, expected)))


def test_penalties_that_share_y_are_a_path_in_any_order():
    A, y = counts(300, 3000, 6000)
    penalties = (
        np.abs(A.T @ y).max()
        * np.geomspace(1.1, 0.01, 12)[np.random.default_rng(0).permutation(12)]
    )
    path = alone(A, np.stack([y, -y])[:, None], penalty=penalties)
    apart = alone(A, np.tile(y, (12, 1)), penalty=penalties)
    assert path.converged.all()
    torch.testing.assert_close(path.x, torch.stack([apart.x, -apart.x]), atol=1e-5, rtol=0)
    assert path.steps[0].sum() < apart.steps.sum()
    assert alone(A, y, init=path.x[0], penalty=penalties).steps.max() == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equal_columns_leave_a_gradient_of_the_fit(dtype):
    """Ax is unique even if x is not. Its Jacobian in y projects onto the support's columns."""
    A, y = counts(40, 400, 300)
    A, y = torch.tensor(A.toarray(), dtype=dtype), torch.tensor(y, dtype=dtype).requires_grad_()
    x = alone(A.to_sparse(), y.expand(40, 40), penalty=0.3).x
    (rows,) = torch.autograd.grad((x @ A.T).diagonal().sum(), y)
    used = A[:, x[0] != 0].double()
    assert len(A.unique(dim=1).T) < 300
    torch.testing.assert_close(rows.double(), (used @ used.pinverse()).sum(0), atol=1e-4, rtol=0)


@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("factored", [True, False])
def test_nearly_equal_columns_are_told_apart_or_flagged(angle, factored, monkeypatch):
    monkeypatch.setattr(linalg, "_LARGEST_FACTORED", 4096 * factored)
    A = torch.tensor([[1, 1], [0, angle]], dtype=torch.float64)
    solution = alone(A, A.sum(1), options={"on_failure": "ignore"}, penalty=0.0)
    assert solution.converged or angle < 1e-6
    assert not solution.converged or (solution.x - 1).abs().max() < 0.01


def test_a_sample_that_is_not_finite_spoils_no_other():
    A, y, _ = instance((3,))
    A, y = torch.tensor(A, requires_grad=True), torch.tensor(y)
    y[1, 0] = torch.nan
    solution = alone(A, y, options={"on_failure": "ignore"}, penalty=0.6)
    assert solution.status.tolist() == [0, tv.Status.NOT_FINITE, 0]
    expected = alone(A, y[::2], penalty=0.6).x
    grads = (torch.autograd.grad(x.sum(), A)[0] for x in (solution.x[::2], expected))
    torch.testing.assert_close(*grads)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter(scale):
    A, y, _ = instance()
    lengths = np.geomspace(1e-3, 1e3, N)
    found = alone(A * lengths, y * scale, penalty=0.6 * scale, weights=lengths)
    assert found.converged
    torch.testing.assert_close(
        found.x.numpy() * lengths / scale, alone(A, y, penalty=0.6).x.numpy(), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize(
    "level", [{"radius": 0.0}, {"radius": 1e3}, {"noise": 0.0}, {"noise": 1e3}]
)
def test_a_level_that_does_not_bind_is_handed_on(level):
    A, y, _ = instance((2,))
    solution = tv.lasso(A[:, :10], y[:, :10] @ A[:, :10].T, joint=True, **level)
    empty = level in ({"radius": 0.0}, {"noise": 1e3})
    assert solution.converged
    torch.testing.assert_close(solution.x.numpy(), y[:, :10] * (not empty), atol=1e-5, rtol=0)


def test_dependent_columns_in_the_support_leave_a_gradient_of_the_fit():
    """The edges of a 4-cycle are dependent, and from this start x uses them all."""
    A = torch.eye(4) + torch.eye(4).roll(1, 0)
    y = torch.tensor([3.0, 3.5, 4.0, 3.2], requires_grad=True)
    x = alone(A, y, init=torch.ones(4), penalty=0.2).x
    assert (x > 0).all()
    weights = torch.tensor([0.3, -1.1, 0.7, 2.0])
    (grad,) = torch.autograd.grad(weights @ A @ x, y)
    torch.testing.assert_close(grad, A @ A.pinverse(1e-5) @ weights)


@pytest.mark.slow
def test_the_kernels_of_descent_and_of_splitting_stay_within_their_arrays(tmp_path):
    code = """
import torch, torchvi as tv
torch.manual_seed(0)
A = torch.randn(7, 30) * (torch.rand(7, 30) < torch.linspace(0, 1.2, 30))
for design in (A, A.to_sparse()):
    tv.lasso(design, torch.randn(17, 3, 7), penalty=2.0, joint=True, compiled=True)
f = tv.operators.Affine(A @ A.T, torch.randn(19, 7, requires_grad=True))
tv.solve(tv.problems.VI(f, tv.sets.NonNegative()), compiled=True).x.sum().backward()
"""
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | checked)
