"""The compiled active-set method for the LASSO, on real images and on awkward matrices."""

import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, Dataset

import torchvi as tv
from benchmarks import lasso_data
from torchvi import problems
from torchvi.auto import lasso as choice
from torchvi.engine.options import ResolvedOptions
from torchvi.problems.base import Iterate
from torchvi.solvers.lasso.active_set import ActiveSet
from torchvi.solvers.lasso.homotopy import Homotopy

each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
LEVELS = [{"penalty": 0.02}, {"radius": 0.5}, {"noise": 0.05}]
each_level = pytest.mark.parametrize("level", LEVELS, ids=lambda level: next(iter(level)))


@pytest.fixture
def alone(monkeypatch):
    """The kernel with no method after it, so that a sample which it leaves fails the test."""
    monkeypatch.setattr(choice, "lasso_methods", lambda *_: [choice.ActiveSet()])


def patches(count, dtype):
    arrays = lasso_data.cosines(), lasso_data.patches(count)
    return (torch.from_numpy(array).to(dtype) for array in arrays)


def assert_passes_the_problems_own_test(A, y, solution, **arguments):
    problem = problems.Lasso(A.double(), y.double(), **arguments)
    multiplier = None if solution.multiplier is None else solution.multiplier.double()
    point = problem.as_iterate(solution.x.double(), multiplier, "x")
    value, scale = problem.measure(point, torch.zeros_like(point.x))
    assert solution.converged.all()
    assert (value <= (1e-5 if A.dtype == torch.float32 else 1e-8) * scale).all()


@each_dtype
@each_level
@pytest.mark.parametrize("count", [1, 300])
def test_patches_in_a_coherent_dictionary(count, level, dtype, alone):
    A, y = patches(count, dtype)
    assert_passes_the_problems_own_test(A, y, tv.lasso(A, y, **level), **level)


@each_level
def test_the_tensor_path_finds_the_same_fit(level, monkeypatch):
    A, y = patches(6, torch.float64)
    compiled = tv.lasso(A, y, **level).x
    monkeypatch.setattr("torchvi._kernels.availability.has_numba", lambda: False)
    assert_close(tv.lasso(A, y, rtol=2e-5, **level).x @ A.T, compiled @ A.T, rtol=0, atol=2e-3)


@each_dtype
@each_level
def test_duplicate_zero_and_dependent_columns(level, dtype):
    A = torch.randn(12, 15, dtype=dtype)
    A = torch.cat([A, A[:, :4], -A[:, :2], 0 * A[:, :3], (A[:, :5] + A[:, 5:10]) / 2], -1)
    y = torch.randn(200, 12, dtype=dtype)
    assert_passes_the_problems_own_test(A, y, tv.lasso(A, y, **level), **level)


@each_level
def test_repeated_columns_stay_in_the_kernel(level, alone):
    A, y = torch.randn(12, 15).double(), torch.randn(50, 12).double()
    A = torch.cat([A, A[:, :4], -A[:, :2]], -1)
    assert_passes_the_problems_own_test(A, y, tv.lasso(A, y, **level), **level)


@each_dtype
@each_level
@pytest.mark.parametrize("method", [ActiveSet(), Homotopy()], ids=["kernel", "homotopy"])
def test_the_numbers_that_a_method_reports_hold_against_the_problems_own(method, level, dtype):
    A, y = patches(40, dtype)
    rows, options = 0.5 + 3 * torch.rand(64, dtype=dtype), ResolvedOptions.of({})
    found = method.solve(problems.Lasso(A, y, row_weights=rows, **level), None, y[0, :0], options)
    exact = problems.Lasso(A.double(), y.double(), row_weights=rows.double(), **level)
    point = Iterate(*(t.double() for t in found.point))
    value, scale = (t[:, :1] for t in exact.measure(point, 0 * point.x))
    finished, eps = found.residual.value.isfinite()[:, 0], torch.finfo(dtype).eps
    assert finished.double().mean() > 0.9
    assert_close(found.residual.scale[finished], scale[finished], rtol=0.05, atol=0)
    # Rounding x to its dtype is the only part of the residual and the error that may be left out.
    assert (value <= found.residual.value + 500 * eps * scale)[finished].all()
    x = tv.solve(exact, compiled=isinstance(method, Homotopy)).x
    assert ((point.x - x).norm(dim=-1) <= (found.error + 1e3 * eps + 1e-8) * x.norm(dim=-1))[
        finished
    ].all()


def test_a_warm_start_from_the_answer_takes_no_steps(alone):
    A, y = patches(50, torch.float64)
    cold = tv.lasso(A, y, penalty=0.05)
    warm = tv.lasso(A, y, penalty=0.05, init=cold)
    assert cold.steps.any()
    assert not warm.steps.any()
    assert_close(warm.x, cold.x)


def test_memory_does_not_grow_with_the_square_of_a_wide_matrix(alone):
    A, y = torch.randn(8, 30_000), torch.randn(600, 8)
    tv.lasso(A[:, :9], y[:1], penalty=3.0)
    tracemalloc.start()
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        solution = tv.lasso(A, y, penalty=3.0)
    by_numpy, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    by_torch = max(event.cpu_memory_usage for event in profile.function_events)
    assert solution.converged.all()
    assert max(by_numpy, by_torch) < 2 * solution.x.nbytes  # The Gram matrix would be 50 times x.


def test_what_the_kernel_cannot_finish_goes_on_to_the_tensor_path(monkeypatch):
    A, y = torch.randn(20, 30).double(), torch.randn(5, 20).double()
    y[0] = A[:, 0]
    expected = tv.lasso(A, y, penalty=0.5).x
    for limit in ("_SMALLEST_CAPACITY", "_LARGEST_CAPACITY"):
        monkeypatch.setattr(f"torchvi.solvers.lasso.active_set.{limit}", 3)
    assert (expected != 0).sum(-1).max() > 3
    assert_close(tv.lasso(A, y, penalty=0.5).x, expected, rtol=0, atol=1e-5)


class Codes(Dataset):
    def __init__(self):
        self.A, self.y = patches(400, torch.float32)

    def __len__(self):
        return 1

    def __getitem__(self, _):
        return tv.lasso(self.A, self.y, penalty=0.05).x


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_solve_in_a_forked_data_loader_worker():
    codes = Codes()
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        expected = tv.lasso(codes.A, codes.y, penalty=0.05).x  # It starts the pool's threads.
    finally:
        torch.set_num_threads(threads)
    loader = DataLoader(codes, None, num_workers=1, multiprocessing_context="fork", timeout=120)
    assert_close(next(iter(loader)), expected, rtol=0, atol=1e-4)


def run(code, **environment):
    root, command = Path(__file__).parents[2], [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=root, env=os.environ | environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
def test_without_numba_one_warning_says_so():
    run("""
import sys, warnings, torch, torchvi as tv
assert "numba" not in sys.modules
sys.modules["numba"] = None
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    x = tv.lasso(torch.eye(2), torch.tensor([3.0, 0.5]), penalty=1.0).x
    z = tv.qp(torch.eye(2), torch.tensor([-2.0, 1.0]), lb=0).x
assert ["Numba cannot be imported" in str(warning.message) for warning in caught] == [True]
assert all((t - torch.tensor([2.0, 0.0])).abs().max() < 1e-3 for t in (x, z))
""")


@pytest.mark.slow
def test_no_index_leaves_its_array(tmp_path):
    code = """
import torch, torchvi as tv
torch.manual_seed(0)
for m, n, batch in [(1, 1, ()), (8, 8, ()), (7, 30, ()), (17, 9, ()), (16, 40, (6,))]:
    A, y = torch.randn(*batch, m, n, requires_grad=True), torch.randn(6, m)
    for level in ({"radius": 1.0}, {"noise": 0.0}, {"radius": 50.0, "l2": 0.1}):
        first = tv.lasso(A, y, **level, on_failure="ignore")
        tv.lasso(A, 1.1 * y, **level, init=first, on_failure="ignore").x.sum().backward()
"""
    run(code, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))
