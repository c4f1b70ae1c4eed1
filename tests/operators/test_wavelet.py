"""The wavelet transform, against PyWavelets and the definition of an orthonormal matrix."""

import pytest
import pywt
import torch
from torch.testing import assert_close

from torchvi import operators as ops

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db3", "db4", "sym8", "coif2"])
@pytest.mark.parametrize(("grid", "levels"), [((64,), None), ((32, 96), None), ((8, 16), 3)])
def test_it_is_pywavelets_periodic_transform(name, grid, levels):
    W, x = ops.Wavelet(grid, name, levels), torch.randn(grid)
    bands = pywt.wavedecn(x.numpy(), name, "periodization", levels)
    assert_close(W(x.flatten()).view(grid), torch.tensor(pywt.coeffs_to_array(bands)[0]))


@pytest.mark.parametrize("grid", [(1,), (3,), (45,), (1, 9), (9, 1), (7, 10), (13, 15)])
def test_it_is_orthonormal_at_any_size(grid):
    W = ops.Wavelet(grid, "db2")
    M = W.to_dense()
    assert_close(M.T @ M, torch.eye(len(M)))
    assert_close(W.T.to_dense() @ M, torch.eye(len(M)))
    assert_close(W.T(torch.eye(len(M))), M)


def test_an_odd_size_keeps_a_smooth_image_sparse():
    coefficients = ops.Wavelet((115, 91))(torch.ones(115 * 91))
    assert (coefficients.abs() > 1e-9).double().mean() < 0.04


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((16, "bior2.2"), "orthogonal wavelet"),
        ((16, "morl"), "orthogonal wavelet"),
        ((16, "haar", 5), "halved only 4 times"),
        (((2, 2, 2),), "height, width"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ops.Wavelet(*arguments)
