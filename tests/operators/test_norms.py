"""The estimate that serves where an operator is too large for its exact norm."""

import pytest
import torch
from torch.testing import assert_close

from torchvi import operators as ops


def hidden(entries):
    """A diagonal matrix, in a form that has no formula for its norm."""
    return ops.Identity(entries.shape[-1]) @ ops.Diagonal(entries)


def test_the_norm_is_not_its_square():
    A = torch.diag(torch.tensor([3.0, 1.0]))
    for operator in (ops.Dense(A), ops.Sparse(A.to_sparse()), ops.Diagonal(A.diag())):
        assert_close(operator.norm(), torch.tensor(3.0))
        assert_close(ops.Affine(operator.T @ operator).lipschitz(A), torch.tensor([9.0]))


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1, 1e6, 1e12])
def test_the_estimate_is_a_tight_upper_bound(scale):
    n = 5000
    lone = torch.eye(8, n)[:, torch.randperm(n)]
    spectra = torch.cat(
        [
            torch.stack([torch.ones(n), torch.linspace(0, 1, n), 0.5 ** torch.arange(n)]),
            lone,
            torch.maximum(lone, 0.97 * torch.rand(8, n)),  # One value just above a dense bulk.
        ]
    )
    ratio = hidden(scale * spectra).norm() / scale
    assert ((ratio >= 1) & (ratio <= 1.0201)).all()


def test_a_large_dense_matrix():
    u, v = torch.randn(1100), torch.randn(1030)
    assert 1 <= ops.Dense(u.outer(v)).norm() / (u.norm() * v.norm()) <= 1.0201


def test_a_million_unknowns():
    entries = 0.97 * torch.rand(10**6)
    entries[123_456] = 1
    assert 1 <= hidden(entries).norm() <= 1.0201


def test_zero_and_nan_samples():
    entries = torch.rand(3, 200)
    entries[0], entries[1, 5] = 0, torch.nan
    norms = hidden(entries.requires_grad_()).norm()
    assert norms[0] == 0
    assert norms[1].isnan()
    assert_close(norms[2], hidden(entries[2].detach()).norm())
    assert torch.autograd.grad(norms.sum(), entries)[0][[0, 2]].isfinite().all()


def test_operators_with_no_rows():
    for A in (ops.Mask([False] * 3), ops.Sparse(torch.zeros(0, 3).to_sparse())):
        assert A.norm() == 0
        assert A.adjoint(A(torch.ones(2, 3))).tolist() == [[0] * 3] * 2


def test_the_gradient_of_the_estimate(float64):
    entries = torch.rand(2, 100) + torch.eye(2, 100) * 2
    assert torch.autograd.gradcheck(
        lambda entries: hidden(entries).norm(), entries.requires_grad_(), fast_mode=True
    )


def test_the_estimate_reads_no_value():
    assert hidden(torch.empty(2, 100, device="meta")).norm().shape == (2,)
