"""Which method runs, what it costs, and the QP as a problem for any solver."""

import contextlib
import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from benchmarks import qp_programs
from tests.auto.qp.programs import program
from tests.emulated import Operations, no_float64
from torchvi import Status, operators, problems, qp, solvers
from torchvi.engine.driver import drive
from torchvi.engine.options import ResolvedOptions
from torchvi.solvers.qp.active_set import DualActiveSet


@pytest.fixture
def kernel_alone(monkeypatch):
    monkeypatch.setattr(sys.modules["torchvi.auto.qp"], "qp_methods", lambda *_: [DualActiveSet()])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["plain", "correlated", "low rank", "linear", "many rows"])
def test_the_kernel_finishes_every_kind_of_program(kind, dtype):
    data = program(200, kind)
    data |= {"A": data["A"].repeat(2, 1), "b": data["b"].repeat(1, 2)}
    data["b"][0] = 100
    problem = problems.QP(**{name: t.to(dtype) for name, t in data.items()})
    status = tv.solve(problem, on_failure="ignore").status
    assert status.tolist() == [Status.INFEASIBLE] + [Status.CONVERGED] * 199
    alone = drive(DualActiveSet(), problem, None, ResolvedOptions(on_failure="ignore")).status
    assert (alone != status).sum() <= 2


@pytest.mark.parametrize("soft", [None, 0.5])
@pytest.mark.parametrize("kind", ["plain", "low rank", "many rows"])
def test_shared_matrices_give_the_answers_of_copies(kind, soft):
    data = program(16, kind, n=50, p=10) | {"soft": soft, "on_failure": "ignore"}
    data["b"][0] = 100
    shared, own = qp(**data), qp(**data | {"G": data["G"].expand(16, -1, -1)})
    assert shared.status.tolist() == [0 if soft else Status.INFEASIBLE] + [0] * 15
    assert_close((shared.x[1:], shared.multiplier), (own.x[1:], own.multiplier))


def test_a_nearby_solution_saves_steps(kernel_alone):
    data = program(50, n=30)
    moved = data | {"q": data["q"] + 0.01 * torch.randn(50, 30)}
    cold, warm = qp(**moved), qp(**moved, init=qp(**data))
    assert_close(warm.x, cold.x)
    assert warm.steps.sum() < cold.steps.sum() / 10


def test_what_the_kernel_leaves_is_finished_and_has_its_gradient():
    q = torch.tensor([[1.0, -1.0], [-1.0, -1.0]], requires_grad=True)
    solution = qp(operators.Diagonal([0.0, 1.0]), q, lb=0.0, on_failure="ignore")
    assert solution.status.tolist() == [Status.CONVERGED, Status.UNBOUNDED]
    solution.x[0].sum().backward()
    assert_close(q.grad, torch.tensor([[0.0, -1.0], [0.0, 0.0]]))


@pytest.mark.slow
def test_the_kernel_stays_within_its_arrays(tmp_path):
    code = """
import torch, torchvi as tv
from tests.auto.qp.programs import program
from tests.auto.qp.test_property import draw
for kind in ("solvable", "both"):
    for shared in (False, True):
        for soft in (None, 1.0):
            data = [t.requires_grad_() for t in draw(kind, 20, shared)[0]]
            options = {"soft": soft, "on_failure": "ignore", "max_steps": 30}
            tv.qp(*data, **options, init=tv.qp(*data, **options)).x.sum().backward()
tv.qp(**program(16, n=50, p=10))
"""
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | checked)


@pytest.mark.parametrize("shape", [(), (8,), (3, 8)], ids=["number", "shared", "own"])
def test_a_number_or_a_diagonal_as_p(shape, path, float64):
    data, entries = program(3), (0.5 + torch.rand(shape)).requires_grad_()
    short = operators.Diagonal(entries) if shape else entries
    found, expected = (
        qp(**data | {"P": P}).x for P in (short, (entries * torch.ones(8)).diag_embed())
    )
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.square().sum(), entries) for x in (found, expected)))
    if not shape:
        assert_close(qp(**data | {"P": entries.item()}).x, expected)


def test_a_long_diagonal_is_never_written_out():
    q = torch.randn(2, 10_000, dtype=torch.float64)
    x = qp(2.0, q, A=torch.ones_like(q[:1]), b=100.0, lb=0.0).x
    assert_close(x, tv.sets.Simplex(100.0)(-q / 2))


def test_unrolled_steps_take_a_qp_and_learn():
    data = {name: t.float() for name, t in program(4).items()}
    problem, expected = problems.QP(**data), qp(**data).x
    layers = [tv.Unrolled(solvers.ProjSM(), steps, learn=["beta"]) for steps in (5, 100)]
    far, near = ((layer(problem).x - expected).norm() for layer in layers)
    assert near < far / 2
    far.backward()
    assert all(p.grad.abs().sum() > 0 for p in layers[0].parameters())


@pytest.mark.parametrize(
    "batch", [qp_programs.own(64, 6, 20), qp_programs.shared(64, 50)], ids=["own", "shared"]
)
def test_the_tensor_path_dispatches_few_operations(batch, tensors):
    data = batch.to(torch.float32).data
    data["q"].requires_grad_()
    with Operations() as operations:
        qp(**data).x.sum().backward()
    assert operations.total <= 4_300


@pytest.mark.parametrize("soft", [None, 2.0])
def test_a_device_without_float64(soft, path, monkeypatch):
    """The tensor methods move to the host, which the emulated device cannot tell from itself."""
    data = {name: t.float().requires_grad_() for name, t in program(10).items()}

    def results():
        x = qp(**data, soft=soft).x
        return x, torch.autograd.grad(x.square().sum(), list(data.values()))

    expected = results()
    monkeypatch.setattr("torchvi.engine.placement.has_float64", lambda _: False)
    with no_float64() if path == "compiled" else contextlib.nullcontext():
        found = results()
    assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_unrolled_steps_need_no_float64():
    data = {name: t.float() for name, t in program(2).items()}
    layer = tv.Unrolled(solvers.ProjSM(), 5)
    with no_float64():
        found = layer(problems.QP(**data)).x
    assert_close(found, layer(problems.QP(**data)).x, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_control_problems_whose_states_grow_a_thousandfold():
    """The interior-point method stalls on some, which the active-set method then finishes."""
    data = qp_programs.control(1, 8, 3, 60).data
    A = operators.Sparse(data["A"][0].to_sparse())
    draw = qp_programs.normal(2)
    A = A.with_values(A.values * (1 + 0.03 * draw(64, len(A.values)) * (A.values != -1)))
    b = torch.nn.functional.pad(draw(64, 8), (0, 59 * 8))
    x = qp(**data | {"A": A, "b": b}).x
    assert x.abs().max() > 1000
    assert (A(x) - b).abs().max() < 1e-6
