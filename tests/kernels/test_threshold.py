"""The compiled projection onto the simplex and the ℓ1 ball."""

import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from torchvi import sets
from torchvi._kernels.threshold import project


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", [sets.Simplex, sets.L1Ball])
@pytest.mark.parametrize("n", [1, 3, 4, 37])
def test_agrees_with_the_tensor_path(n, kind, dtype):
    x = torch.randn(11, n, dtype=dtype)
    x[1], x[2], x[3] = x[1].round(), 0, x[3] + 1e6
    x[4:8, -1] = torch.tensor([-torch.inf, torch.inf, torch.nan, -1e30])
    totals = torch.tensor([1, 2, 1, 1, 1, 1, 1, 1, 0, 1e3, torch.nan], dtype=dtype)
    found = torch.empty_like(x)
    project(0, len(x), x.numpy(), totals.numpy(), kind is sets.L1Ball, found.numpy())
    assert_close(found, kind(totals)(x), equal_nan=True)


def test_writes_only_its_own_rows():
    x, found = torch.ones(3, 4), torch.zeros(3, 4)
    project(1, 2, x.numpy(), torch.ones(3).numpy(), False, found.numpy())
    assert found.sum(-1).tolist() == [0, 1, 0]


def test_takes_strided_points_and_a_wider_batch_of_radii():
    x, radii = torch.randn(1500, 2).mT, torch.tensor([[1.0], [50.0], [1e4]])
    found = sets.L1Ball(radii)(x)
    assert_close(found, torch.vmap(lambda radius: sets.L1Ball(radius)(x))(radii))
    assert_close(sets.L1Ball(radii).project(x), found)


@pytest.mark.slow
def test_a_small_input_does_not_wait_for_numba():
    code = (
        "import sys, torch, torchvi; torchvi.sets.L1Ball(1.0)(torch.ones(8, 50)); "
        "assert 'numba' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
