"""Kernels of any length, against SciPy."""

import numpy as np
import pytest
import scipy.signal
import torch
from torch.testing import assert_close

from torchvi.operators import Convolution


def test_a_kernel_longer_than_the_signal():
    assert_close(Convolution(torch.ones(5), 3)([1, 2, 3]), torch.full((3,), 6.0))


@pytest.mark.parametrize("boundary", ["zero", "periodic"])
@pytest.mark.parametrize(
    ("taps", "grid"),
    [((4,), (3,)), ((9,), (1,)), ((23,), (4,)), ((7, 2), (3, 5)), ((8, 9), (2, 4))],
)
def test_long_kernels_and_their_adjoints(taps, grid, boundary):
    random = np.random.default_rng(0)
    kernel, x = random.normal(size=taps), random.normal(size=grid)
    if boundary == "zero":
        wanted = scipy.signal.convolve(x, kernel, "same")
    else:  # The middle of a signal that repeats further than the kernel reaches.
        repeated = scipy.signal.convolve(np.tile(x, [21] * x.ndim), kernel, "same")
        wanted = repeated[tuple(slice(10 * n, 11 * n) for n in grid)]
    A = Convolution(kernel, grid, boundary)
    matrix, x = A.to_dense(), torch.tensor(x).flatten()
    assert_close(A(x), torch.tensor(wanted).flatten())
    assert_close(A.adjoint(x), matrix.T @ x)
    assert A.norm() >= torch.linalg.matrix_norm(matrix, 2) * (1 - 1e-12)
