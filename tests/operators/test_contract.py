"""What every linear operator must do, checked against matrices that NumPy and SciPy build."""

import contextlib
import copy
import pickle
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from tests.versions import OLD_TORCH
from torchvi import operators as ops
from torchvi._core.batching import batch_shape, can_select, mask_samples, select

pytestmark = pytest.mark.usefixtures("float64")


class Case(NamedTuple):
    """An operator and its matrix, as functions of a tensor whose samples have the shape `data`."""

    build: Callable
    matrix: Callable
    data: tuple[int, ...] | None = None
    slack: float = 1.0


def matrix_of(function, *grid):
    units = np.eye(np.prod(grid)).reshape(-1, *grid)
    return np.stack([function(unit).ravel() for unit in units], 1)


def differences(image):
    slopes = [np.diff(image, axis=k, append=image.take([-1], k)) for k in range(image.ndim)]
    return np.stack(slopes, -1)


def wavelets(x):
    return pywt.coeffs_to_array(pywt.wavedecn(x, "db2", "periodization"))[0]


def fourier(mask):
    return matrix_of(lambda x: np.fft.fftn(x, norm="ortho")[mask].view(float), *mask.shape)


def convolved(kernel, *grid):
    return matrix_of(lambda x: scipy.signal.convolve(x, kernel, "same"), *grid)


def line_integrals(angles):
    """Joseph's method on a 3 × 4 image: sample each row or column that a ray meets."""
    x, y = np.arange(-1, 5) - 1.5, np.arange(-1, 4) - 1.0

    def ray(image, cos, sin, s):
        if abs(cos) >= abs(sin):
            return sum(map(np.interp, (s + y * sin) / cos, [x] * 5, image)) / abs(cos)
        return sum(map(np.interp, (x * cos - s) / sin, [y] * 6, image.T)) / abs(sin)

    rays = [(np.cos(angle), np.sin(angle), s) for angle in angles for s in np.arange(5) - 2]
    return matrix_of(lambda image: np.array([ray(np.pad(image, 1), *r) for r in rays]), 3, 4)


def weighted_sums(weights, x):
    return (weights * x).cumsum(-1).narrow(-1, 1, 3)


def weighted_sums_adjoint(weights, y):
    return weights * nn.functional.pad(y, (1, 0)).flip(-1).cumsum(-1).flip(-1)


def matrix_free(weights, given=False):
    adjoint = partial(weighted_sums_adjoint, weights) if given else None
    return ops.MatrixFree(partial(weighted_sums, weights), (3, 4), adjoint, like=weights)


def sparse_matrix(values):
    matrix = np.zeros(PATTERN.shape)
    matrix[PATTERN] = values
    return matrix


PATTERN = np.array([[1, 0, 0, 1], [0, 0, 0, 0], [1, 1, 0, 1]], bool)
KEEP = np.array([True, False, True, True, False])
B = np.array([[1, -2, 0], [3, 1, 1]])
DCT = partial(scipy.fft.dctn, norm="ortho")

CASES = {
    "identity": Case(lambda _: ops.Identity(3, -2), lambda _: -2 * np.eye(3)),
    "dense": Case(ops.Dense, lambda t: t, (3, 4)),
    "sparse": Case(
        lambda t: ops.Sparse(scipy.sparse.csr_array(PATTERN)).with_values(t), sparse_matrix, (5,)
    ),
    "diagonal": Case(ops.Diagonal, np.diag, (3,)),
    "mask": Case(lambda _: ops.Mask(KEEP), lambda _: np.eye(5)[KEEP]),
    "convolution": Case(lambda t: ops.Convolution(t, 6), lambda t: convolved(t, 6), (4,), 1.5),
    "blur": Case(lambda t: ops.Convolution(t, (3, 5)), lambda t: convolved(t, 3, 5), (2, 3), 1.5),
    "periodic": Case(
        lambda t: ops.Convolution(t, 5, "periodic"),
        lambda t: scipy.linalg.circulant([t[1], t[2], 0, 0, t[0]]),
        (3,),
    ),
    "slope": Case(lambda _: ops.FiniteDifference(4), lambda _: matrix_of(differences, 4)),
    "slopes": Case(lambda _: ops.FiniteDifference((2, 3)), lambda _: matrix_of(differences, 2, 3)),
    "dct": Case(lambda _: ops.DCT(5), lambda _: matrix_of(DCT, 5)),
    "dct2": Case(lambda _: ops.DCT((2, 3)), lambda _: matrix_of(DCT, 2, 3)),
    "wavelet": Case(lambda _: ops.Wavelet(12, "db2"), lambda _: matrix_of(wavelets, 12)),
    "wavelet2": Case(lambda _: ops.Wavelet((6, 8), "db2"), lambda _: matrix_of(wavelets, 6, 8)),
    "fourier": Case(lambda _: ops.Fourier(KEEP), lambda _: fourier(KEEP)),
    "fourier2": Case(lambda _: ops.Fourier(PATTERN), lambda _: fourier(PATTERN)),
    "radon": Case(lambda t: ops.Radon((3, 4), t), line_integrals, (2,)),
    "function": Case(matrix_free, lambda t: np.tri(4)[1:] * t, (4,)),
    "function pair": Case(partial(matrix_free, given=True), lambda t: np.tri(4)[1:] * t, (4,)),
    "transpose": Case(lambda t: ops.Dense(t).T, lambda t: t.T, (2, 3)),
    "multiple": Case(lambda t: t * ops.Dense(B), lambda t: t * B, ()),
    "composition": Case(lambda t: ops.Dense(B) @ ops.Diagonal(t), lambda t: B * t, (3,)),
    "sum": Case(lambda t: ops.Dense(B) - ops.Dense(t), lambda t: B - t, (2, 3)),
    "vstack": Case(lambda t: ops.vstack([B, t]), lambda t: np.vstack([B, t]), (1, 3)),
    "hstack": Case(lambda t: ops.hstack([t, B]), lambda t: np.hstack([t, B]), (2, 2)),
}

every = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
WITH_DATA = {name: case for name, case in CASES.items() if case.data is not None}
with_data = pytest.mark.parametrize("case", WITH_DATA.values(), ids=WITH_DATA)


def draw(case, *batch):
    return torch.randn((*batch, *(case.data or ())))


def reference(case, data):
    return torch.tensor(case.matrix(data.detach().numpy()))


def everything(A, x):
    """One result that depends on both products and on the norm."""
    return A.adjoint(A(x)) / A.norm(x).unsqueeze(-1) ** 2


@every
def test_products_matrix_and_norm(case, device):
    data = draw(case)
    A, M = case.build(data.to(device)).to(device), reference(case, data).to(device)
    assert A.shape == M.shape
    assert_close(A.to_dense(M), M)
    for batch in [(), (1,), (2,), (M.shape[1],), (2, 3), (0,), (2, 0)]:
        x, y = (torch.randn(*batch, size, device=device) for size in M.shape[::-1])
        assert_close(A(x), x @ M.T)
        assert_close(A.adjoint(y), y @ M)
        assert_close((A(x) * y).sum(-1), (x * A.T(y)).sum(-1))
    assert 1 - 1e-12 <= A.norm(M) / torch.linalg.matrix_norm(M, 2) <= case.slack + 1e-12


@with_data
@pytest.mark.parametrize("batch", [(1,), (3,), (2, 3), (0,)])
def test_a_batch_of_operators_is_a_loop(case, batch):
    data = draw(case, *batch)
    A = case.build(data)
    x = torch.randn(A.shape[1])
    result, adjoint, dense = everything(A, x), A.adjoint(torch.ones(A.shape[0])), A.to_dense()
    assert batch_shape(A) == result.shape[:-1] == dense.shape[:-2] == A.norm().shape == batch
    for index in np.ndindex(batch):
        assert_close(result[index], everything(case.build(data[index]), x))
        assert_close(dense[index], reference(case, data[index]))
        assert_close(adjoint[index], dense[index].sum(0))


@every
def test_a_real_operator_takes_complex_vectors(case):
    for batch in [(), (2,)]:
        A = case.build(draw(case, *batch))
        if isinstance(A, ops.Fourier):
            return
        M = A.to_dense().cdouble()
        x, y = (torch.randn(size, dtype=torch.cdouble) for size in A.shape[::-1])
        assert_close((A(x), A.adjoint(y)), (M @ x, y @ M))


@every
def test_gradients_through_a_default_step(case):
    data = draw(case).requires_grad_()
    x = torch.randn(2, case.build(data).shape[1], requires_grad=True)

    def twice(data, x):
        return (A := case.build(data)).adjoint(A(x))

    assert torch.autograd.gradcheck(
        lambda data, x: everything(case.build(data), x), (data, x), fast_mode=True
    )
    assert torch.autograd.gradgradcheck(twice, (data, x), fast_mode=True)


@with_data
def test_zero_and_badly_scaled_data(case):
    zeros = torch.zeros(case.data, requires_grad=True)
    assert torch.autograd.grad(case.build(zeros).norm(), zeros)[0].isfinite().all()
    for scale in (1e-6, 1e6) if case is not CASES["radon"] else ():  # Angles have no scale.
        data = scale * draw(case)
        wanted = case.build(data).norm().float()
        assert_close(case.build(data.float()).norm(wanted), wanted, rtol=1e-5, atol=0)


@with_data
def test_a_bad_sample_stays_alone_and_can_be_set_aside(case):
    data = draw(case, 3)
    data[1] = torch.nan
    A, good, bad = case.build(data), torch.tensor([2, 0]), torch.tensor([False, True, False])
    x = torch.randn(A.shape[1], requires_grad=True)
    alone = everything(case.build(data[good]), x)
    assert_close(everything(A, x)[good], alone)
    assert A.norm()[1].isnan()
    blanked = mask_samples(A, bad)
    assert blanked.norm().isfinite().all()
    assert_close(blanked.norm()[good], A.norm()[good])
    assert torch.autograd.grad(blanked.adjoint(blanked(x)).sum(), x)[0].isfinite().all()
    assert can_select(A) != isinstance(A, ops.MatrixFree)
    if can_select(A):
        assert_close(everything(select(A, torch.Size([3]), good), x), alone)


@every
def test_copies_before_and_after_a_call(case):
    data = nn.Parameter(draw(case))
    A = case.build(data)
    x = torch.randn(A.shape[1])
    for _ in range(2):
        twins = [copy.deepcopy(A), pickle.loads(pickle.dumps(A))]
        if not isinstance(A, ops.MatrixFree):  # What a function closes over is not its state.
            twins.append(case.build(draw(case)))
            twins[-1].load_state_dict(A.state_dict())
        with torch.no_grad():
            wanted = everything(A, x)
            data += 1
        for twin in twins:
            assert_close(everything(twin, x), wanted)


@with_data
def test_the_norm_is_reused_until_the_data_changes(case):
    data = draw(case)
    A = case.build(data)
    assert A.norm() is A.norm()
    data.data *= 3
    assert_close(A.norm(), case.build(data).norm())
    if not isinstance(A, ops.MatrixFree):
        assert A.float().norm().dtype == torch.float32


@every
def test_inference_mode_then_training(case):
    data = draw(case).requires_grad_()
    A = case.build(data)
    x = torch.randn(2, A.shape[1], requires_grad=True)
    with torch.inference_mode():
        results = [everything(A, x.clone()), everything(case.build(data.clone()), x.clone())]
    (trained := everything(A, x)).sum().backward()
    assert_close(results, [trained, trained])
    assert (data.grad is None) == (case.data is None)


@every
def test_half_precision(case):
    torch.set_default_dtype(torch.float32)
    A = case.build(draw(case))
    x = torch.randn(A.shape[1]).half()
    wanted = everything(A, x.float())
    assert_close(A(x), A(x.float()).half())
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(everything(A, x.float()), wanted)


@every
def test_function_transforms(case):
    A = case.build(draw(case))
    x, M = torch.randn(2, A.shape[1]), A.to_dense()
    assert_close(torch.func.vmap(partial(everything, A))(x), everything(A, x))
    assert_close(torch.func.grad(lambda x: A.adjoint(A(x)).sum())(x[0]), (M.T @ M).sum(0))


@every
@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_no_value_is_read_on_the_host(case, device):
    A = case.build(draw(case))
    if OLD_TORCH and device == "cuda" and isinstance(A, ops.Convolution | ops.DCT):
        pytest.skip("older torch cannot fake these FFTs")
    with FakeTensorMode() if device == "cuda" else contextlib.nullcontext():
        if isinstance(A, ops.MatrixFree):  # Autograd would ask for a real CUDA stream.
            A = matrix_free(torch.empty(case.data, device=device), given=device == "cuda")
        A._apply(lambda tensor: torch.empty(tensor.shape, dtype=tensor.dtype, device=device))
        x = torch.empty(2, A.shape[1], device=device)
        result = everything(A, x)
    assert (result.shape, result.device) == (x.shape, x.device)


@every
def test_bad_points_are_refused(case):
    A = case.build(draw(case))
    m, n = A.shape
    assert A([1] * n).dtype == torch.float64
    with pytest.raises(ValueError, match=f"needs its last dimension to be {m}"):
        A.adjoint(torch.ones(m + 1))
    if isinstance(A, ops.Fourier):
        with pytest.raises(TypeError, match="complex"):
            A(torch.ones(n) * 1j)
    if case.data is not None:
        A = case.build(draw(case, 2))
        with pytest.raises(ValueError, match="does not broadcast"):
            A(torch.ones(3, n))
        if not isinstance(A, ops.Radon):  # Its angles suit any precision.
            with pytest.raises(TypeError, match="float32"):
                A(torch.ones(n).float())
