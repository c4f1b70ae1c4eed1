"""Answers that vanish, and bounds that are far away."""

import pytest
import torch
from torch.testing import assert_close

from torchvi import Status, operators, qp

pytestmark = pytest.mark.usefixtures("path")
DTYPES = [torch.float32, torch.float64]
METHODS = [
    *((path, stored) for path in ("compiled", "tensors") for stored in ("own", "shared")),
    ("tensors", "matrix-free"),
]


def stored(G, method):
    if method == "matrix-free":
        return operators.MatrixFree(lambda x: x @ G.T, G.shape, like=G)
    return G.expand(16, *G.shape) if method == "own" else G


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("top", [1.0, 1e6, 1e15, 1e30])
@pytest.mark.parametrize(("path", "method"), METHODS, indirect=["path"])
def test_a_box_written_as_rows_is_a_clamp(path, method, top, dtype):
    eye, q = torch.eye(2, dtype=dtype), torch.randn(16, 2, dtype=dtype)
    q[0], h = 1.0, torch.tensor([0, 0, top, top], dtype=dtype)
    leaves = q.requires_grad_(), h.requires_grad_()
    solution = qp(eye, q, stored(torch.cat([-eye, eye]), method), h)
    x = (-q).clamp(-h[:2], h[2:])
    multiplier = -torch.cat([q - h[:2], -q - h[2:]], -1).relu()
    found, expected = (
        [x, y, *torch.autograd.grad(x.sum() + y.sum(), leaves)]
        for x, y in [(solution.x, solution.inequality), (x, multiplier)]
    )
    assert_close(found, expected, atol=1e-3 if dtype == torch.float32 else 1e-6, rtol=0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("samples", [1, 8])
@pytest.mark.parametrize("tiny", [1e-4, 1e-12])
def test_a_tiny_answer_is_not_taken_for_zero(tiny, samples, dtype):
    one = torch.ones(samples, 1, dtype=dtype)
    for q, h in [(1.0, [tiny, 1e6]), (tiny, [1e6, 0.0])]:
        assert_close(qp([[1]], q * one, [[-1], [1]], h).x, -tiny * one, atol=0, rtol=1e-4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_large_multipliers_that_cancel_do_not_excuse_zero(dtype):
    q = -torch.ones(2, dtype=dtype)
    data = [[1, 0], [0, 1]], q, [[1, -1], [-1, 1]], 0.0
    start = qp(*data)
    start.x.zero_()
    start.multiplier.fill_(-1e12)
    assert_close(qp(*data, init=start).x, -q, atol=1e-4, rtol=0)


def test_a_point_far_along_a_flat_ray_is_held_to_the_data():
    """Its error of 1,000 is small beside its entries, but nothing asks for entries so large."""
    q = torch.tensor([1.0, -1.0], dtype=torch.float64)
    data = {"P": None, "q": q, "A": [[1, -1]], "b": 1.0, "lb": 0.0}
    start = qp(**data)
    start.x.add_(1e12 + 500 * q)
    x = qp(**data, init=start).x
    assert_close(x[0] - x[1], x.new_tensor(1.0))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_far_bound_holds_unless_it_stands_for_infinity(dtype):
    q = -torch.ones(2, dtype=dtype)
    for top in (1e6, 1e15):
        assert_close(qp(None, q, [[1, -1]], 1.0, ub=top).x, -top * q)
    assert qp(None, q, [[1, -1]], 1.0, ub=1e20, on_failure="ignore").status == Status.UNBOUNDED
