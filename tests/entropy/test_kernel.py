"""The compiled quantal response against the tensor path."""

import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import operators, penalties, problems, sets

pytestmark = pytest.mark.slow  # They compile.


def solve(M, q, totals, weight, **options):
    domain = sets.Simplices([2, 3], totals)
    problem = problems.VI(operators.Affine(M, q), domain, penalties.Entropy(weight))
    return tv.solve(problem, rtol=1e-11, **options)


def results(given, **options):
    given = [t.clone().requires_grad_() for t in given]
    x = solve(*given, **options).x
    finite = x.where(~x.isnan(), 1.0)
    loss = (finite[..., 1:] + finite[..., :1].log()).square().sum()
    return x, *torch.autograd.grad(loss, given)


@pytest.mark.parametrize("batch", [(), (0,), (35,), (2, 3)], ids=str)
@pytest.mark.parametrize("shared", [True, False])
def test_answers_and_gradients_agree(batch, shared, float64):
    own = () if shared else batch
    S = torch.randn(*own, 5, 5)
    M, weight = S - S.mT + 0.1 * S @ S.mT, 0.05 + torch.rand(own)
    given = M, 3 * torch.randn(*batch, 5), 0.5 + torch.rand(*own, 2), weight
    assert_close(results(given, compiled=True), results(given, compiled=False))


def test_samples_that_the_kernel_cannot_take_go_on_to_the_tensor_path(float64):
    S, q = torch.randn(5, 5), torch.randn(4, 5)
    q[1, 3], q[2, 0] = torch.inf, torch.nan
    totals = torch.tensor([[1.0, 1], [1, 1], [1, 1], [1, 0]])
    given = S - S.T, q, totals, torch.tensor(0.3)
    status = solve(*given, on_failure="ignore").status
    assert status.tolist() == [0, 0, tv.Status.NOT_FINITE, 0]
    found, wanted = (results(given, compiled=it, on_failure="ignore") for it in (True, False))
    assert_close(found, wanted, equal_nan=True)
    assert found[1].isfinite().all()


def test_the_kernel_stays_within_its_arrays(tmp_path):
    code = (
        "import torch; from tests.entropy.test_kernel import results;"
        "torch.set_default_dtype(torch.float64);"
        "given = torch.eye(5), torch.randn(35, 5), torch.ones(2), torch.tensor(0.1);"
        "results(given, compiled=True)"
    )
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env={**os.environ, **checked}, check=True)
