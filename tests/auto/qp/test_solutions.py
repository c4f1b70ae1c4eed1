import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch.testing import assert_close

from benchmarks.maros import load
from tests.auto.qp.programs import program, sample
from torchvi import ConvergenceError, ConvergenceWarning, Status, operators, problems, qp, solvers

pytestmark = pytest.mark.usefixtures("float64", "path")


def oracle(P, q, G, h, A, b, lb, ub):
    """CVXPY's x, and its multipliers as derivatives of the optimal value."""
    P, q, G, h, A, b, lb, ub = (t.double().numpy() for t in (P, q, G, h, A, b, lb, ub))
    x = cp.Variable(len(q))
    constraints = [A @ x == b, G @ x <= h, x >= lb, x <= ub]
    objective = cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **tight)
    equality, inequality, lower, upper = (c.dual_value for c in constraints)
    return [torch.tensor(t) for t in (x.value, -equality, -inequality, lower - upper)]


@pytest.mark.parametrize("samples", [2, 12])
@pytest.mark.parametrize("kind", ["plain", "correlated", "low rank", "linear", "many rows"])
def test_agrees_with_cvxpy(kind, samples, device):
    data = program(samples, kind)
    solution = qp(**{name: t.to(device) for name, t in data.items()})
    found = solution.x, solution.equality, solution.inequality, solution.bound
    for i in range(2):
        assert_close([t[i].cpu() for t in found], oracle(**sample(data, i)), atol=1e-5, rtol=1e-5)
    assert_close(solution.multiplier, torch.cat(found[1:3], -1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("samples", [2, 12])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("names", ["P q", "G h", "A b", "q h b lb ub"])
def test_units_do_not_matter(names, unit, samples, dtype):
    data = program(samples)
    scaled = {k: (t * unit if k in names.split() else t).to(dtype) for k, t in data.items()}
    x = qp(**scaled).x.double() / (unit if "lb" in names else 1)
    assert_close(x, qp(**data).x, atol=1e-6 if dtype == torch.float64 else 1e-3, rtol=0)


STORAGE = {
    "torch": lambda M: M.to_sparse_csr(),
    "scipy": lambda M: scipy.sparse.csc_matrix(M.numpy()),
    "numpy": lambda M: M.numpy(),
    "per sample": lambda M: M.expand(3, *M.shape),
    "composed": lambda M: 0.5 * operators.Dense(2 * M),
    "matrix-free": lambda M: operators.MatrixFree(lambda x: x @ M.T, M.shape),
}


@pytest.mark.parametrize("storage", STORAGE)
def test_every_kind_of_matrix_gives_one_answer(storage):
    data = program(3)
    stored = {k: STORAGE[storage](t) if k in "PGA" else t for k, t in data.items()}
    assert_close(qp(**stored).x, qp(**data).x, atol=1e-6, rtol=0)


def test_a_matrix_free_program_with_bounds_alone():
    q = torch.randn(2, 5)
    P = operators.MatrixFree(lambda x: 2 * x, (5, 5))
    assert_close(qp(P, q, lb=0.0).x, (-q / 2).relu(), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("path", "n"), [("tensors", 150), ("compiled", 4_000)], indirect=["path"])
def test_a_large_sparse_program_with_a_dense_row(path, n):
    """Isotonic regression with a fixed sum, for which SciPy has a method of its own."""
    pytest.importorskip("scipy", minversion="1.12")
    y = (torch.linspace(0, 20, n) + torch.randn(2, n)).requires_grad_()
    G = scipy.sparse.diags([1.0, -1.0], [0, 1], (n - 1, n))
    x = qp(scipy.sparse.eye(n), -y, G, 0.0, torch.ones(1, n), y.sum(-1, keepdim=True)).x
    expected = np.stack([scipy.optimize.isotonic_regression(row).x for row in y.detach().numpy()])
    assert_close(x, torch.tensor(expected), atol=1e-5, rtol=0)
    assert_close(torch.autograd.grad(x.sum(), y)[0], torch.ones_like(y))


@pytest.mark.parametrize("path", ["compiled"], indirect=True)
def test_projsm_takes_the_structured_form(path):
    data = program(2)
    solution = solvers.ProjSM(rtol=1e-4)(problems.QP(**data))
    expected = qp(**data)
    assert_close(solution.x, expected.x, atol=2e-3, rtol=0)
    assert_close(solution.multiplier, expected.multiplier, atol=1e-3, rtol=0)


EYE, NONE, INF = [[1, 0], [0, 1]], np.zeros((0, 2)), torch.inf
KNOWN = {
    "equality alone": ({"P": EYE, "q": [0, 0], "A": [[1, 1]], "b": [2]}, [1, 1]),
    "no constraints": ({"P": EYE, "q": [1, -2]}, [-1, 2]),
    "P is None": ({"P": None, "q": [1], "lb": 1, "ub": 2}, [1]),
    "P is 0": ({"P": 0, "q": [1], "lb": 1, "ub": 2}, [1]),
    "P is zeros": ({"P": [[0]], "q": [1], "lb": [1], "ub": [2]}, [1]),
    "no rows": ({"P": EYE, "q": [1, -2], "G": NONE, "h": [], "A": NONE, "b": []}, [-1, 2]),
    "zero row": ({"P": EYE, "q": [0, -2], "G": [[0, 0]], "h": 0, "A": [[1, 0]], "b": -1}, [-1, 2]),
    "repeated row": ({"P": EYE, "q": 0, "A": [[1, 1], [2, 2]], "b": [2, 4]}, [1, 1]),
    "infinite h": ({"P": EYE, "q": [-3, -3], "G": EYE, "h": [INF, 1]}, [3, 1]),
    "vast bounds": ({"P": None, "q": [1, 2], "A": [[1, 1]], "b": 1, "lb": 0, "ub": 1e20}, [1, 0]),
    "pinned": ({"P": EYE, "q": [1, 1], "lb": [2, -INF], "ub": [2, INF]}, [2, -1]),
    "touching": ({"P": None, "q": [0], "G": [[-1]], "h": -1, "lb": 0, "ub": 1}, [1]),
    "not symmetric": ({"P": [[1, 5], [-5, 1]], "q": [1, -2]}, [-1, 2]),
    "zero data": ({"P": EYE, "q": 0, "G": EYE, "h": 0}, [0, 0]),
    "zero answer": ({"P": EYE, "q": [1, 2], "G": [[-1, 0], [0, -1]], "h": 0}, [0, 0]),
    "zero answer in rows": ({"P": [[1]], "q": [1], "G": [[-1], [1]], "h": [0, 10]}, [0]),
    "zero answer on a line": (
        {"P": None, "q": [1, 1], "G": [[1, 1]], "h": 1, "A": [[1, -1]], "b": 0, "lb": [0, -INF]},
        [0, 0],
    ),
    "vast h": ({"P": EYE, "q": [1, -1], "G": EYE, "h": [1e30, -1], "lb": -1e20}, [-1, -1]),
    "loose h": ({"P": EYE, "q": [1, -1], "G": EYE, "h": [1e15, -1], "lb": -1e6}, [-1, -1]),
    "empty tensors": ({"P": EYE, "q": [1, -2], "G": [], "h": [], "A": [], "b": []}, [-1, 2]),
    "no freedom": ({"P": EYE, "q": [1, 2], "A": EYE, "b": [3, 4], "lb": 0}, [3, 4]),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (9,)])
@pytest.mark.parametrize("name", KNOWN)
def test_absent_and_degenerate_parts(name, batch, dtype):
    data, x = KNOWN[name]
    data = {k: torch.tensor(v, dtype=dtype) if np.ndim(v) else v for k, v in data.items()}
    x = torch.tensor(x, dtype=dtype).expand(*batch, -1)
    q = (data.pop("q") + torch.zeros_like(x)).requires_grad_()
    solution = qp(q=q, **data)
    assert_close(solution.x, x, atol=2e-4 if dtype == torch.float32 else 1e-6, rtol=0)
    assert torch.autograd.grad(solution.x.sum(), q)[0].isfinite().all()


@pytest.mark.parametrize("batch", [(), (1,), (2,), (8,), (2, 3), (3, 4), (0,)])
def test_a_batch_is_a_loop_over_its_samples(batch):
    data, q = sample(program(1), 0), torch.randn(*batch, 8, requires_grad=True)
    solution = qp(**data | {"q": q})
    assert solution.status.shape == solution.steps.shape == batch
    assert solution.bound.shape == solution.x.shape == q.shape
    for x, alone in zip(solution.x.reshape(-1, 8), q.reshape(-1, 8), strict=True):
        assert_close(x, qp(**data | {"q": alone}).x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("samples", [2, 12])
def test_an_earlier_solution_is_a_warm_start(samples):
    data = program(samples)
    cold = qp(**data)
    assert (qp(**data, init=cold).steps == 0).all()
    assert_close(qp(**data, init=100 * torch.randn(8)).x, cold.x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("path", ["compiled", "tensors"], indirect=True)
def test_the_step_limit_and_the_history(path):
    samples = 12
    data = program(samples, "linear")
    with pytest.warns(ConvergenceWarning, match="step limit") as caught:
        assert (qp(**data, max_steps=3).steps == 3).all()
    assert len(caught) == 1
    solution = qp(**data, history=True)
    assert solution.history.shape == (samples, solution.steps.max())
    last = solution.history.gather(-1, solution.steps[:, None] - 1).squeeze(-1)
    assert_close(last, solution.residual, atol=0, rtol=1e-12)


@pytest.mark.parametrize("value", [torch.nan, INF])
@pytest.mark.parametrize("name", ["P", "q", "G", "A", "b"])
def test_data_that_are_not_finite_never_converge(name, value):
    data = program(12)
    data[name][..., 0] = value
    with pytest.raises(ConvergenceError) as caught:
        qp(**data, on_failure="raise")
    assert (caught.value.solution.status == Status.NOT_FINITE).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_nearly_parallel_rows_and_faint_curvature_are_not_refuted(dtype):
    tiny = 2.0**-14 if dtype == torch.float32 else 2.0**-24
    M = torch.tensor([[1, 1], [1, 1 + tiny]], dtype=dtype)
    for solution in (
        qp(None, [0, 0], A=M, b=[1, 2], on_failure="ignore"),
        qp(M, [-1, -2], on_failure="ignore"),
    ):
        assert solution.status in (Status.CONVERGED, Status.MAX_STEPS, Status.INACCURATE)
        if solution.converged:
            assert_close(solution.x * tiny, M.new_tensor([tiny - 1, 1]), atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"P": torch.ones(8, 7)}, ValueError, "P must be square"),
        ({"P": -2.0}, ValueError, "P must be positive semidefinite"),
        ({"P": torch.ones(8)}, ValueError, "torch.diag_embed"),
        ({"P": torch.eye(8).expand(3, 8, 8)}, ValueError, "^P has batch shape"),
        ({"P": torch.eye(8) - 0.2}, ValueError, "P must be positive semidefinite"),
        ({"P": torch.stack([torch.eye(8), -torch.eye(8)])}, ValueError, r"1 of 2 samples \(1\)"),
        ({"G": torch.ones(8, 5)}, ValueError, r"G has shape \(8, 5\), but P has 8 columns"),
        ({"q": torch.ones(8, 1)}, ValueError, r"q has shape \(8, 1\), but there are 8 unknowns"),
        ({"b": torch.ones(5)}, ValueError, "b has shape .* 2 rows in A"),
        ({"h": None}, TypeError, "G was given without h"),
        ({"A": None}, TypeError, "b was given without A"),
        ({"q": torch.ones(3, 8)}, ValueError, "does not broadcast"),
        ({"lb": 3.0}, ValueError, "lb must be at most ub"),
        ({"rtoll": 1e-3}, TypeError, "Did you mean 'rtol'"),
    ],
)
def test_bad_input_is_named(change, error, message):
    change = {k: v.double() if isinstance(v, torch.Tensor) else v for k, v in change.items()}
    with pytest.raises(error, match=message):
        qp(**program(2) | change)


def test_a_badly_conditioned_p_is_not_called_unbounded():
    rotation = torch.linalg.qr(torch.randn(30, 30)).Q
    P = rotation * torch.logspace(-12, 0, 30) @ rotation.T
    status = qp(P, torch.randn(4, 30), on_failure="ignore", max_steps=30).status
    assert (status <= Status.MAX_STEPS).all()


@pytest.mark.slow
@pytest.mark.parametrize("path", ["tensors"], indirect=True)
def test_a_batch_of_large_factors_survives_set_num_threads(path):
    code = (
        "import torch, torchvi; torch.set_num_threads(2); M = torch.randn(2, 300, 300); "
        "assert torchvi.qp(M @ M.mT + 300 * torch.eye(300), M[:, 0], history=True).converged.all()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120, capture_output=True)


def test_mixed_dtypes_are_refused():
    with pytest.raises(TypeError, match=r"^P is torch.float64, but q is torch.float32"):
        qp(torch.eye(2), torch.ones(2).float())


def test_an_indefinite_sparse_or_matrix_free_p_is_refused():
    P = scipy.sparse.diags([-1.0, 1.9, -1.0], [-1, 0, 1], (400, 400))
    for matrix in (P, operators.MatrixFree(operators.Sparse(P).matvec, (400, 400))):
        with pytest.raises(ValueError, match="positive semidefinite"):
            qp(matrix, torch.ones(400))


@pytest.mark.parametrize("name", ["HS268", "DUALC1", "QPCBLEND", "QBORE3D", "QGROW7", "VALUES"])
def test_published_optima(name, data):
    instance = load(data / "maros", name)
    assert instance.error(qp(*instance.arguments()).x.numpy()) < 1e-6
