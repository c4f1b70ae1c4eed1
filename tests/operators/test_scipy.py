"""SciPy's `LinearOperator` wherever a matrix is taken."""

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch.testing import assert_close

import torchvi as tv
from torchvi import operators as ops
from torchvi import problems, sets
from torchvi.operators.convert import as_operator

pytestmark = pytest.mark.usefixtures("float64")

USES = {
    "lasso": lambda A, y: tv.lasso(A, y, penalty=0.1).x,
    "qp": lambda A, y: tv.qp(torch.eye(5), torch.ones(5), A, y).x,
    "feasibility": lambda A, y: tv.solve(problems.SplitFeasibility(A, None, sets.Point(y))).x,
    "set": lambda A, y: sets.Affine(A, y)(torch.ones(5)),
    "layer": lambda A, y: tv.layers.UnrolledLasso(A, 3, "fista")(y),
    "stack": lambda A, y: ops.vstack([A, A]).T(y.repeat(1, 2)),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_answers_and_gradients_are_those_of_the_matrix(use):
    M, y = torch.randn(3, 5), torch.randn(2, 3, requires_grad=True)
    found, wanted = use(aslinearoperator(M.numpy()), y), use(M, y)
    assert_close(found, wanted, rtol=1e-3, atol=1e-3)
    gradients = [torch.autograd.grad(x.sum(), y)[0] for x in (found, wanted)]
    assert_close(*gradients, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_functions_of_one_vector(dtype):
    d = np.array([1, 2j, 3]) if dtype.is_complex else np.array([1.0, 2, 3])
    A = as_operator(LinearOperator((3, 3), d.__mul__, d.conj().__mul__), allow_complex=True)
    x, d = torch.randn(2, 2, 3, dtype=dtype), torch.tensor(d).to(dtype)
    assert_close((A(x), A.T(x), torch.vmap(A)(x)), (d * x, d.conj() * x, d * x))
    assert_close(torch.func.jvp(A, (x,), (x,))[1], d * x)


def test_the_norm_follows_a_change_in_the_operator():
    M = np.diag([3.0, 1.0])
    A = as_operator(aslinearoperator(M))
    assert A.norm() == pytest.approx(3)
    M *= 2
    assert A.norm() == pytest.approx(6)


def test_one_without_an_adjoint_is_refused():
    with pytest.raises(TypeError, match=r"A is a SciPy LinearOperator without an adjoint.*rmatvec"):
        tv.lasso(LinearOperator((2, 2), np.cumsum), torch.ones(2), penalty=1)
