"""Devices other than the host: real ones if there are any, and what the CPU can emulate."""

import sys

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tests.test_reduced_precision as reduced
import torchvi as tv
from benchmarks import accelerator
from tests.emulated import no_float64, reset_matmul_precision
from torchvi import layers, penalties, problems, sets, solvers

LEVELS = [0.1, 0.2, 0.3]
# Each has a list with one number a sample.
PROBLEMS = {
    "radius": lambda A, y: problems.SplitFeasibility(A, sets.L1Ball(LEVELS), sets.Ball(1.0, y)),
    "weight": lambda A, y: problems.StructuredVI(
        [problems.Block(A, penalty=penalties.L1(LEVELS))], y
    ),
    "penalty": lambda A, y: problems.Lasso(A, y, penalty=LEVELS, weights=[1, 2] * 12),
    "price": lambda A, y: problems.QP(1.0, A[0], A, y, lb=[-1] * 24, soft=LEVELS),
}


class OneDevice(TorchDispatchMode):
    """Raises as CUDA does where devices mix, which meta tensors do not always. Counts transfers."""

    transfers = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = {t.device for t in tree_leaves((args, kwargs)) if torch.is_tensor(t) and t.ndim}
        assert len(given) <= 1, f"{func} mixes devices."
        self.transfers += torch.is_tensor(result) and bool(given - {result.device})
        return result


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_list_goes_to_the_device_once_and_gradients_pass(name):
    transfers = []
    for steps in (1, 3):
        A, y = (t.to("meta").requires_grad_() for t in reduced.data())
        with OneDevice() as seen:
            x = tv.Unrolled(solvers.ProjSM(), steps)(PROBLEMS[name](A, y)).x
            (gradient,) = torch.autograd.grad(x.sum(), y)
        assert (x.dtype, gradient.dtype, gradient.is_meta) == (torch.float32, torch.float32, True)
        transfers.append(seen.transfers)
    assert transfers[0] == transfers[1]


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_list_acts_as_a_tensor_of_the_datas_dtype_and_device(name, device, monkeypatch):
    inputs = [t.to(device) for t in reduced.data()]

    def solve(A, y):
        return tv.solve(PROBLEMS[name](A, y / 4), max_steps=60, on_failure="ignore").x

    found = reduced.with_gradients(solve, *inputs)
    monkeypatch.setattr(sys.modules[__name__], "LEVELS", torch.tensor(LEVELS, device=device))
    assert_close(found, reduced.with_gradients(solve, *inputs), rtol=1e-3, atol=1e-3)


def test_a_part_that_holds_a_list_moves_to_a_device_without_float64(monkeypatch):
    monkeypatch.setattr("torchvi._core.tensors._WITHOUT_FLOAT64", ("meta",))
    assert sets.Ball(LEVELS).to("meta").radius.dtype == torch.float32
    assert sets.Ball(torch.arange(3, device="meta")).radius.dtype == torch.float32
    assert sets.Ball(LEVELS).to("cpu").radius.tolist() == LEVELS


def test_the_emulated_device_refuses_float64():
    with no_float64():
        assert torch.ones(2).cpu().double().dtype == torch.float64
        with pytest.raises(TypeError, match="float64"):
            torch.ones(2).double()


def assert_near(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert (a.cpu() - b).norm() <= 1e-2 * b.norm()


@pytest.mark.parametrize("name", reduced.CALLS)
def test_answers_and_gradients_need_no_float64(name, monkeypatch):
    inputs = reduced.data()
    expected = reduced.with_gradients(reduced.CALLS[name], *inputs)
    monkeypatch.setattr(
        "torchvi._kernels.availability.has_numba", lambda: False
    )  # Its kernels run on the host only.
    with no_float64():
        found = reduced.with_gradients(reduced.CALLS[name], *inputs)
    assert_near(found, expected)


@pytest.mark.parametrize("device", [pytest.param("gpu", marks=pytest.mark.gpu)], indirect=True)
@pytest.mark.parametrize("name", reduced.CALLS)
def test_an_accelerator_that_may_round_its_products_agrees_with_the_cpu(name, device):
    inputs = reduced.data()
    expected = reduced.with_gradients(reduced.CALLS[name], *inputs)
    torch.set_float32_matmul_precision("medium")
    try:
        found = reduced.with_gradients(reduced.CALLS[name], *(t.to(device) for t in inputs))
    finally:
        reset_matmul_precision()
    assert_near(found, expected)


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("method", ["adaptive", "projsm", "cq"])
@torch.no_grad()
def test_a_cuda_graph_holds_a_warm_layer(method):
    A, y = (t.cuda() for t in reduced.data())
    layer, graph = layers.UnrolledLasso(A, 4, method), torch.cuda.CUDAGraph()
    expected = layer(y.flip(0))
    with torch.cuda.graph(graph):
        x = layer(y)
    y.copy_(y.flip(0))
    graph.replay()
    assert_close(x, expected)


def test_the_report_keeps_each_runs_output_and_outcome(tmp_path):
    commands, path = [["-c", "print(6 * 7)"], ["-c", "1 / 0"]], tmp_path / "new" / "gpu.md"
    assert not accelerator.write_report(torch.device("cpu"), commands, path)
    text = path.read_text()
    assert "passed\n\n```\n42" in text
    assert "failed" in text
    assert "ZeroDivisionError" in text


def test_with_no_accelerator_it_says_so(monkeypatch):
    monkeypatch.setattr(accelerator, "find_accelerator", lambda: None)
    monkeypatch.setattr(sys, "argv", ["accelerator"])
    with pytest.raises(SystemExit, match="finds no accelerator"):
        accelerator.main()
