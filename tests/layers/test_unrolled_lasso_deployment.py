"""UnrolledLasso under torch's compilers, transforms, devices and ways of saving."""

import copy
import io
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.fake_cuda import fake_cuda
from tests.versions import one_graph
from torchvi.layers import UnrolledLasso
from torchvi.layers.lasso.layer import METHODS

every_method = pytest.mark.parametrize("method", METHODS)


def small(method="adaptive", sparse=False, steps=2, **options):
    A = torch.randn(6, 10) * (torch.rand(6, 10) < 0.7)
    layer = UnrolledLasso(A.to_sparse_csr() if sparse else A, steps, method, **options)
    for offset in layer.offsets.values():
        torch.nn.init.normal_(offset, std=0.2)
    return layer


def assert_compiles(layer, backend):
    torch.compiler.reset()
    y = torch.randn(4, 6, requires_grad=True)
    wanted = [y, *layer.parameters()]
    found, expected = (
        (x := f(y), *torch.autograd.grad(x.sum(), wanted, materialize_grads=True))
        for f in (torch.compile(layer, fullgraph=True, backend=backend), layer)
    )
    assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("method", ["projsm", "cq", "fista", "lista", "alista"])
@one_graph
@pytest.mark.slow
def test_it_compiles_to_one_graph(method):
    assert_compiles(small(method, steps=2 if method == "projsm" else 1), "aot_eager")


@one_graph
@pytest.mark.slow
def test_it_compiles_with_a_learned_sparse_matrix():
    assert_compiles(small(sparse=True, learn_matrix=True), "aot_eager")


@one_graph
@pytest.mark.slow
@torch.no_grad()
def test_a_compiled_layer_takes_other_batches_and_complex_data():
    torch.compiler.reset()
    layer = small("cq")
    compiled = torch.compile(layer, fullgraph=True, backend="eager", dynamic=True)
    for y in (torch.randn(4, 6), torch.randn(7, 6), torch.randn(3, 6, dtype=torch.complex64)):
        assert_close(compiled(y), layer(y))


@one_graph
@pytest.mark.slow
def test_inductor_agrees():
    assert_compiles(small(steps=1), "inductor")
    with torch.no_grad():
        layer, y = small("cq"), torch.randn(4, 6)
        assert_close(torch.compile(layer, fullgraph=True)(y), layer(y), rtol=1e-3, atol=1e-3)


@every_method
@pytest.mark.slow
def test_it_exports_with_a_dynamic_batch(method):
    layer, y = small(method), torch.randn(7, 6)
    batch = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(
        layer, (y[:3].clone(),), dynamic_shapes=batch, strict=False
    ).module()
    assert_close(exported(y), layer(y), rtol=1e-3, atol=1e-4)
    assert_close(exported(y[:1]), layer(y[:1]), rtol=1e-3, atol=1e-4)


@every_method
@pytest.mark.parametrize("sparse", [False, True])
def test_vmap_of_grad_gives_each_samples_gradient(method, sparse, float64):
    layer, y = small(method, sparse, learn_matrix=True), torch.randn(3, 6)
    parameters = dict(layer.named_parameters())

    def loss(parameters, y):
        return torch.func.functional_call(layer, parameters, y).square().sum()

    found = torch.func.vmap(torch.func.grad(loss), (None, 0))(parameters, y)
    for k, row in enumerate(y):
        expected = torch.autograd.grad(layer(row).square().sum(), list(parameters.values()))
        assert_close(tuple(gradient[k] for gradient in found.values()), expected)


@every_method
def test_half_precision_is_close_to_float32(method, device):
    layer, y = small(method).to(device), torch.randn(4, 6, device=device).bfloat16()
    with torch.autocast(device.type, torch.bfloat16):
        wide, narrow = layer(y.float()), layer(y)
    assert_close(wide, layer(y.float()))
    assert_close(narrow, wide.bfloat16())
    assert_close(layer.half()(y.half()).float(), wide, rtol=0.02, atol=0.02)


@every_method
@pytest.mark.parametrize("sparse", [False, True])
def test_it_runs_on_meta_tensors(method, sparse):
    layer = small(method, sparse, learn_matrix=True).to("meta")
    layer(torch.empty(4, 6, device="meta")).sum().backward()
    assert all(parameter.grad.is_meta for parameter in layer.parameters())


@every_method
def test_it_runs_on_fake_cuda_tensors(method):
    layer, y = small(method), torch.randn(4, 6)
    with fake_cuda() as moved:
        x = moved(layer)(moved(y))
    assert (x.device.type, x.shape) == ("cuda", (4, 10))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("called", [False, True])
def test_copies_are_equal_and_independent(sparse, called):
    layer, y = small("lista", sparse, learn_matrix=True), torch.randn(4, 6)
    if called:
        layer(y)
    file, loaded = io.BytesIO(), copy.deepcopy(layer)
    torch.save(layer.state_dict(), file)
    for parameter in loaded.parameters():
        torch.nn.init.ones_(parameter)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), loaded):
        assert torch.equal(twin(y), layer(y))
        pairs = zip(twin.parameters(), layer.parameters(), strict=True)
        assert all(a.data_ptr() != b.data_ptr() for a, b in pairs)


@pytest.mark.parametrize(
    ("method", "offsets"),
    [
        ("adaptive", "ridge step variance odds onsager relaxation"),
        ("projsm", "beta gamma r penalty ridge"),
        ("cq", "step momentum margin ridge"),
        ("ista", "step penalty"),
        ("fista", "step penalty momentum"),
        ("lista", "step penalty"),
        ("alista", "step threshold"),
    ],
)
def test_the_state_dict_keeps_its_format(method, offsets):
    layer = small(method)
    layer(torch.randn(6))
    others = ["A.matrix", "solver.weight"] if method == "lista" else ["A.matrix"]
    assert set(layer.state_dict()) == {*others, *(f"offsets.{name}" for name in offsets.split())}


@pytest.mark.parametrize("method", ["adaptive", "fista"])
def test_derived_data_follows_the_matrix(method):
    A, y = torch.randn(6, 10), torch.randn(4, 6)
    layer, original = UnrolledLasso(A, 2, method, learn_matrix=True), A.clone()

    @torch.no_grad()
    def check(y):
        fresh = UnrolledLasso(layer.A.matrix.clone(), 2, method)
        assert_close(layer(y), fresh(y))

    check(y)
    layer(y).sum().backward()
    torch.optim.SGD([layer.A.matrix], 0.1).step()
    assert torch.equal(A, original)
    assert not torch.equal(layer.A.matrix, original)
    check(y)
    layer.load_state_dict(UnrolledLasso(torch.randn(6, 10), 2, method).state_dict())
    check(y)
    layer.double()
    check(y.double())


@every_method
@pytest.mark.parametrize("sparse", [False, True])
def test_training_follows_inference_mode(method, sparse):
    layer, y = small(method, sparse), torch.randn(4, 6)
    with torch.inference_mode():
        expected = layer(y)
    found = layer(y)
    found.sum().backward()
    assert_close(found, expected)
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())
