"""What UnrolledLasso asks of an accelerator, as far as the CPU can show it."""

import pytest
import torch
from torch.testing import assert_close

from tests.emulated import Operations, no_float64
from tests.versions import one_graph
from torchvi import operators, solvers
from torchvi.layers import UnrolledLasso
from torchvi.layers.lasso import factorisation
from torchvi.layers.lasso.layer import METHODS

MATRICES = {
    "dense": lambda A: A,
    "tall": lambda A: A.T,
    "sparse": lambda A: A.to_sparse_csr(),
    "operator": lambda A: operators.Dense(A) @ operators.DCT(A.shape[1]).T,
}


def operations(layer, y):
    """Those of a call to a layer that has been called before."""
    layer(y)
    with Operations() as seen:
        layer(y)
    return seen


@pytest.mark.parametrize(("method", "most"), [("cq", 25), ("projsm", 45), ("adaptive", 100)])
def test_a_step_dispatches_few_operations_with_its_share_of_the_set_up(method, most):
    layer = UnrolledLasso(torch.randn(10, 20), 16, method)
    assert operations(layer, torch.randn(4, 10)).total <= 16 * most


@pytest.mark.parametrize("solver", [solvers.CQ, solvers.ProjSM])
def test_the_steps_are_the_solvers_own(solver, monkeypatch):
    step, indices = solver.step, []

    def counted(self, problem, state, p):
        indices.append(p.index)
        return step(self, problem, state, p)

    monkeypatch.setattr(solver, "step", counted)
    UnrolledLasso(torch.randn(10, 20), 3, solver.__name__.lower())(torch.randn(10))
    assert indices == [0, 1, 2]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["dense", "operator"])
def test_a_warm_layer_does_nothing_that_a_cuda_graph_cannot_hold(method, kind):
    layer = UnrolledLasso(MATRICES[kind](torch.randn(10, 20)), 5, method)
    seen = operations(layer, torch.randn(4, 10))
    assert torch.float64 not in seen.dtypes
    assert not {name for name in seen.counts if "linalg" in name} - {"linalg_vector_norm"}
    assert not seen.counts.keys() & {"_local_scalar_dense", "nonzero", "lift_fresh_copy"}


@one_graph
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "sparse", "operator"])
def test_a_compiled_layer_factors_once_for_each_matrix(kind, monkeypatch):
    factor, graphs, factored = factorisation.principal_axes, [], []

    def counted(matrix):
        factored.append(type(matrix) is torch.Tensor)  # Tracing passes fake ones.
        return factor(matrix)

    def backend(graph, _):
        graphs.append(graph.print_readable(print_output=False))
        return graph

    monkeypatch.setattr(factorisation, "principal_axes", counted)
    torch.compiler.reset()
    layer, other = (UnrolledLasso(MATRICES[kind](A), 1, "cq") for A in torch.randn(2, 6, 10))
    compiled, y = torch.compile(layer, fullgraph=True, backend=backend), torch.randn(4, 6)
    assert torch.equal(compiled(y), compiled(y))
    assert sum(factored) == 1
    assert "linalg_eigh" not in graphs[0]
    assert "f64" not in graphs[0]
    assert_close(torch.compile(other, fullgraph=True, backend=backend)(y), other(y))
    layer.load_state_dict(other.state_dict())
    assert_close(compiled(y), other(y))
    for entries in layer.A.buffers():
        if entries.is_floating_point():
            entries.mul_(2)
    assert_close(compiled(y), other(y) / 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", MATRICES)
def test_a_device_without_float64_gives_the_same_answer_and_gradient(method, kind):
    A = torch.logspace(0, -1, 12)[:, None] * torch.randn(12, 20)
    x = torch.randn(3, 20) * (torch.rand(3, 20) < 0.15)

    def run():
        layer = UnrolledLasso(MATRICES[kind](A), 3, method)
        y = layer.A(x[:, : layer.A.shape[1]]).requires_grad_()
        found = layer(y)
        return found, *torch.autograd.grad(found.square().sum(), y)

    with no_float64():
        found = run()
    assert_close(found, run(), rtol=2e-3, atol=2e-3)


@one_graph
@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "projsm", "cq", "alista"])
@torch.no_grad()
def test_a_layer_compiled_for_inference_holds_its_step_once(method):
    def backend(graph, _):
        regions.extend(n.args[1] for n in graph.graph.nodes if "invoke_subgraph" in str(n.target))
        return graph

    torch.compiler.reset()
    layer, y, regions = UnrolledLasso(torch.randn(6, 10), 2, method), torch.randn(4, 6), []
    assert_close(torch.compile(layer, fullgraph=True, backend=backend)(y), layer(y))
    assert (len(regions), len(set(regions))) == (2, 1)
