"""The compiled wavelet transform against the tensor path."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

from torchvi import _kernels
from torchvi import operators as ops


@pytest.mark.parametrize("name", ["haar", "db4", "coif3"])
@pytest.mark.parametrize(
    ("grid", "levels"), [((2,), 1), ((37,), 5), ((1, 6), 2), ((9, 14), 3), ((16, 3), 1)]
)
def test_the_kernel_is_the_tensor_path(name, grid, levels, monkeypatch):
    W = ops.Wavelet(grid, name, levels)
    x = torch.randn(3, W.shape[1], dtype=torch.float64)
    compiled = W(x), W.T(x)
    monkeypatch.setattr(_kernels, "serves", lambda *_: False)
    assert_close(compiled, (W(x), W.T(x)))


def test_forward_mode():
    W, (x, tangent) = ops.Wavelet((8, 8)), torch.randn(2, 64, dtype=torch.float64)
    with forward_ad.dual_level():
        assert_close(
            forward_ad.unpack_dual(W(forward_ad.make_dual(x, tangent))).tangent, W(tangent)
        )
