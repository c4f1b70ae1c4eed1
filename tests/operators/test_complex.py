"""Complex operators, against matrices that NumPy and SciPy build."""

import copy

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.operators.test_contract import PATTERN, B, Case, matrix_of
from torchvi import operators as ops
from torchvi._core.complex import to_pairs
from torchvi.operators.convert import real_form

pytestmark = pytest.mark.usefixtures("float64")


def centred_fft(x):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x, (-2, -1)), norm="ortho"), (-2, -1))


def sparse_matrix(values):
    matrix = np.zeros(PATTERN.shape, complex)
    matrix[PATTERN] = values
    return matrix


CASES = {
    "dense": Case(ops.Dense, lambda t: t, (3, 4)),
    "sparse": Case(
        ops.Sparse(scipy.sparse.csr_array(1j * PATTERN)).with_values, sparse_matrix, (5,)
    ),
    "diagonal": Case(ops.Diagonal, np.diag, (3,)),
    "convolution": Case(
        lambda t: ops.Convolution(t, (3, 4)),
        lambda t: matrix_of(lambda x: scipy.signal.convolve(x, t, "same"), 3, 4),
        (2, 3),
        2.0,
    ),
    "function": Case(
        lambda t: ops.MatrixFree(lambda x: (t * x).cumsum(-1), (3, 3), like=t),
        lambda t: np.tri(3) * t,
        (3,),
    ),
    "mri": Case(
        lambda t: ops.MRI(PATTERN, t),
        lambda t: matrix_of(lambda x: PATTERN * centred_fft(t * x), 3, 4),
        (2, 3, 4),
        2.0,
    ),
    "adjoint": Case(lambda t: ops.Dense(t).T, lambda t: t.conj().T, (2, 3)),
    "multiple": Case(lambda t: t * ops.Dense(B), lambda t: t * B, ()),
    "composition": Case(lambda t: ops.Dense(B) @ ops.Diagonal(t), lambda t: B * t, (3,)),
    "sum": Case(lambda t: ops.Dense(B) - ops.Dense(t), lambda t: B - t, (2, 3)),
    "hstack": Case(lambda t: ops.hstack([t, B]), lambda t: np.hstack([t, B]), (2, 2)),
}
every = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def draw(*shape):
    return torch.randn(shape, dtype=torch.cdouble)


@every
def test_products_matrix_and_norm(case):
    data = draw(*case.data)
    A, M = case.build(data), torch.tensor(case.matrix(data.numpy()))
    assert_close(A.to_dense(), M)
    for batch in [(), (2, 3), (0,)]:
        x, y = (draw(*batch, size) for size in M.shape[::-1])
        assert_close((A(x), A.adjoint(y), A(x.real)), (x @ M.T, y @ M.conj(), (x.real + 0j) @ M.T))
        assert_close(real_form(A)(to_pairs(x)), to_pairs(x @ M.T))
        assert_close(real_form(A).T(to_pairs(y)), to_pairs(y @ M.conj()))
    assert 1 - 1e-12 <= A.norm() / torch.linalg.matrix_norm(M, 2) <= case.slack + 1e-12


@every
def test_a_batch_of_operators_is_a_loop(case):
    data = draw(2, *case.data)
    A = case.build(data)
    x = draw(A.shape[1])
    alone = [(one.T(one(x)), one.norm()) for one in map(case.build, data)]
    assert_close(list(zip(A.T(A(x)), A.norm(), strict=True)), alone)


@every
def test_gradients_follow_torchs_convention(case):
    data = draw(*case.data).requires_grad_()
    x = draw(2, case.build(data).shape[1]).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda data, x: (A := case.build(data)).T(A(x)) / A.norm(), (data, x), fast_mode=True
    )


def test_a_cast_changes_the_precision_and_keeps_the_imaginary_part():
    M, x = draw(2, 3), draw(3).cfloat()
    A = ops.Dense(M)
    for cast in (copy.deepcopy(A).float(), copy.deepcopy(A).to(torch.float32)):
        assert_close(cast(x), M.cfloat() @ x)
        assert_close(cast.to(torch.float32)(x), M.cfloat() @ x)
    with pytest.raises(TypeError, match=r"complex128, but its input is torch.complex64.*cfloat"):
        A(x)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: tv.qp(torch.eye(2) + 0j, torch.ones(2)), "P is complex, but must be real"),
        (lambda: ops.Affine(ops.MRI(PATTERN)), "M is complex, but must be real"),
        (lambda: (ops.Fourier(PATTERN) @ ops.DCT((3, 4)))(draw(12)), "use operators.MRI"),
        (lambda: ops.MatrixFree(torch.fft.fft, (3, 3)), "pass a complex tensor as like="),
        (lambda: ops.MatrixFree(torch.conj, (3, 3), like=draw(1)), "must be linear"),
    ],
)
def test_complex_data_are_refused_where_they_mean_nothing(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()
