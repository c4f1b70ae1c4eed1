import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.auto.qp.programs import program
from torchvi import qp
from torchvi._kernels.conic import pattern
from torchvi.layers.qp import QPLayer

pytestmark = pytest.mark.usefixtures("path")


@pytest.fixture
def setting():
    """A float32 layer with a trained A and a sparse G, its input, and `qp` on its present data."""
    data = {name: t.float() for name, t in program(10).items()}
    q, b = data.pop("q"), data.pop("b")
    layer = QPLayer(
        data["P"].clone(), data["G"].to_sparse_csr(), [3] * 5, nn.Parameter(data["A"]), lb=-1, ub=1
    )

    def expected(layer):
        P, G, A = (
            M.to_dense().double() for M in (layer.matrices.P, layer.matrices.G, layer.matrices.A)
        )
        return qp(P, q.double(), G, 3, A, b.double(), -1, 1).x

    return layer, q, b, expected


def close(actual, expected, atol=2e-4):
    assert_close(actual, expected, atol=atol, rtol=0, check_dtype=False)


@pytest.mark.parametrize("path", ["sparse"], indirect=True)
def test_the_order_is_reused_until_the_pattern_changes(setting, monkeypatch, path):
    layer, q, b, expected = setting
    calls, analyse = [], pattern.analyse
    monkeypatch.setattr(pattern, "analyse", lambda given: calls.append(given) or analyse(given))
    layer(q, b=b).square().sum().backward()
    torch.optim.Adam(layer.parameters(), lr=0.05).step()
    x, A = layer(q, b=b), layer.matrices.A.matrix.detach().repeat(10, 1, 1)
    close(layer(q, b=2 * b, A=2 * A), x)
    assert len(calls) == 1
    A[..., 0] = 0
    changed = layer(q, b=b, A=A)
    assert len(calls) == 2
    close(x, expected(layer))
    layer.matrices.A.matrix.data[:, 0] = 0
    close(changed, expected(layer))


def test_it_follows_a_cast_and_a_loaded_state(setting):
    layer, q, b, expected = setting
    before = layer(q, b=b)
    state = copy.deepcopy(layer.state_dict())
    state["matrices.P.matrix"] *= 3
    layer.load_state_dict(state)
    assert (layer(q, b=b) - before).abs().max() > 0.05
    close(layer(q, b=b), expected(layer))
    close(layer.double()(q.double(), b=b.double()), expected(layer), atol=1e-7)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))])
def test_a_copy_is_equal_and_independent(clone, setting):
    layer, q, b, _ = setting
    early, x = clone(layer), layer(q, b=b)
    late = clone(layer)
    assert torch.equal(early(q, b=b), x)
    assert torch.equal(late(q, b=b), x)
    late.matrices.A.matrix.data *= 2
    assert torch.equal(layer(q, b=b), x)


def test_it_trains_after_a_call_in_inference_mode(setting):
    layer, q, b, expected = setting
    with torch.inference_mode():
        close(layer(q.clone(), b=b), expected(layer))
    layer(q, b=b).square().sum().backward()
    assert layer.matrices.A.matrix.grad.abs().sum() > 0


@pytest.mark.parametrize("store", [torch.clone, torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr])
@pytest.mark.parametrize("inside", [False, True])
def test_absent_matrices_in_inference_mode(inside, store):
    with torch.inference_mode(inside):
        layer = QPLayer(store(torch.eye(3)), torch.Tensor(), torch.Tensor(), lb=torch.zeros(3))
    q = torch.randn(2, 3, requires_grad=True)
    with torch.inference_mode():
        close(layer(q), (-q).relu())
        close(qp(store(torch.eye(3)), q, lb=0.0).x, (-q).relu())
    layer(q).sum().backward()
    close(q.grad, -1.0 * (q < 0))


def test_autocast_rounds_only_the_input(setting):
    layer, q, b, _ = setting
    q = q.bfloat16().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        x = layer(q, b=b)
    x.square().sum().backward()
    close(x, layer(q.float(), b=b))
    assert q.grad.isfinite().all()


def test_it_learns_a_hidden_constraint():
    q, hidden = torch.randn(32, 4), torch.tensor([[1.0, 2.0, -1.0, 0.5]])
    target = qp(torch.eye(4), q, A=hidden, b=1.0, lb=-1.0).x
    A = nn.Parameter(hidden + 0.3 * torch.randn(1, 4))
    layer, optimiser = QPLayer(torch.eye(4), A=A, b=1.0, lb=-1.0), torch.optim.SGD([A], lr=2.0)
    for _ in range(20):
        optimiser.zero_grad()
        (layer(q) - target).square().sum(-1).mean().backward()
        optimiser.step()
    close(A.detach(), hidden, atol=0.05)
