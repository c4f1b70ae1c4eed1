import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

from torchvi import operators as ops
from torchvi.operators import _csr
from torchvi.operators.convert import as_operator

M = torch.tensor([[0.0, 2, 0, -1], [0, 0, 0, 0], [3, 0, 0, 4]])

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* beta state")


def coo(indices, values, shape):
    return torch.sparse_coo_tensor(indices, values, shape, check_invariants=False)


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.to_sparse,
        torch.Tensor.to_sparse_csr,
        torch.Tensor.to_sparse_csc,
        lambda M: M.to_sparse_bsr((1, 2)),
        lambda M: M.int().to_sparse(),
        lambda M: coo([[2, 0, 2, 0, 2], [3, 3, 0, 1, 3]], [1.0, -1, 3, 2, 3], M.shape),
        lambda M: scipy.sparse.csc_matrix(M.numpy()),
        lambda M: scipy.sparse.lil_array(M.numpy().astype(np.int8)),
    ],
)
def test_every_layout(convert):
    A, x = ops.Sparse(convert(M)), torch.randn(2, 4)
    assert_close(A.adjoint(A(x)), x @ M.T @ M)
    assert_close(M[A.rows, A.columns], A.values.float())


def test_a_batch_with_different_patterns():
    batch = torch.stack([M, M.flip(0, 1)])
    assert_close(ops.Sparse(batch.to_sparse()).to_dense(), batch)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_parameter_is_trained_copied_and_cast(layout):
    parameter = nn.Parameter(M.to_sparse(layout=layout))
    A, x = ops.Sparse(parameter), torch.ones(4)
    A(x).sum().backward()
    A.zero_grad()
    twins = [copy.deepcopy(A), pickle.loads(pickle.dumps(A))]
    with torch.no_grad():
        A.norm()
    A(x).sum().backward()
    torch.optim.SGD([parameter], lr=0.5).step()
    trained = M - 0.5 * (M != 0)
    with torch.no_grad():
        assert_close(A.norm(), torch.linalg.matrix_norm(trained, 2))
    for twin in twins:
        assert_close(twin.to_dense(), M)
        twin.load_state_dict(A.state_dict())
        assert_close(twin.double()(x.double()), trained.double().sum(-1))


@pytest.mark.parametrize("form", ["values", "coo parameter", "csr parameter"])
def test_gradients_take_memory_only_for_the_nonzeros(form):
    n = 10**5  # A dense gradient would take 40 GB.
    leaf = torch.ones(n, requires_grad=form == "values")
    matrix = coo(torch.arange(n).expand(2, n), leaf, (n, n)).coalesce()
    if form != "values":
        leaf = matrix = nn.Parameter(matrix if form == "coo parameter" else matrix.to_sparse_csr())
    A, x = ops.Sparse(matrix), torch.randn(2, n)
    (A.adjoint(A(x)) * x).sum().backward()
    gradient = leaf.grad if form == "values" else leaf.grad.to_sparse_coo().coalesce().values()
    assert_close(gradient, 2 * x.square().sum(0))


def test_torch_gives_no_warning():
    # The warning comes once a process, so only a new process can show it.
    code = "import scipy.sparse as s, torchvi; torchvi.operators.Sparse(s.eye(2))([1, 2])"
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], check=True)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ops.Sparse(M), "got a dense Tensor"),
        (lambda: ops.Sparse(M[0].to_sparse(), name="G"), "G must be a matrix"),
        (lambda: ops.Sparse(M.to_sparse(1)), "1 dense dimension"),
        (lambda: as_operator((M * 1j).to_sparse()), "complex"),
        (lambda: ops.Sparse(coo([[3], [0]], [1.0], M.shape)), "index outside its shape"),
        (lambda: ops.Sparse(M.to_sparse_csc().requires_grad_()), "sparse_coo_tensor"),
        (lambda: ops.Sparse(M.to_sparse()).with_values([1, 2]), "has 4 entries"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        build()


def test_a_matrix_made_in_inference_mode_serves_outside_it():
    with torch.inference_mode():
        matrix = M.to_sparse_csr()
    assert_close(ops.Sparse(matrix).to_dense(), M)


@pytest.mark.parametrize("threads", [1, 2])
def test_products_and_derivatives_by_scipy_and_by_torch(threads, monkeypatch):
    monkeypatch.setattr(_csr, "_LARGE", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    A = ops.Sparse(M.double().to_sparse())
    values, x = (torch.randn(4, dtype=torch.cdouble, requires_grad=True) for _ in range(2))

    def twice(values, x):
        return (B := A.with_values(values)).adjoint(B(x))

    dense = A.with_values(values).to_dense()
    assert_close(twice(values, x), dense.mH @ dense @ x)
    assert torch.autograd.gradcheck(twice, (values, x), check_forward_ad=True)
    jacobian = torch.autograd.functional.jacobian(A, x.real, vectorize=True)
    assert_close(jacobian, M.double())
