"""`tv.lasso(..., joint=True)`. tests/solvers/test_working_set.py holds its kernel against CVXPY."""

import pytest
import torch

import torchvi as tv
from torchvi import operators


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def shrunk(Y, penalty):
    """The answer for A = I."""
    return Y * (1 - penalty / torch.linalg.vector_norm(Y, dim=-2, keepdim=True)).relu()


@pytest.mark.parametrize("compiled", [None, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_an_orthogonal_design_shrinks_whole_columns(compiled, dtype):
    Q, Y = torch.linalg.qr(torch.randn(6, 6, dtype=dtype))[0], torch.randn(2, 3, 6, dtype=dtype)
    penalty = torch.tensor([1.0, 1.7], dtype=Y.real.dtype, requires_grad=True)
    solution = tv.lasso(Q, Y @ Q.T, penalty=penalty, joint=True, compiled=compiled)
    expected = shrunk(Y, penalty[:, None, None])
    assert solution.status.tolist() == [0, 0]
    torch.testing.assert_close(solution.x, expected, atol=1e-4, rtol=0)
    grads = (torch.autograd.grad(x.real.sum(), penalty)[0] for x in (solution.x, expected))
    torch.testing.assert_close(*grads, atol=1e-3, rtol=0)


@pytest.mark.parametrize("level", [{"penalty": 3.0}, {"radius": 1.5}, {"noise": 3.0}])
def test_the_kernel_and_tensor_operations_agree(level):
    A, Y = (
        torch.randn(size, dtype=torch.float64, requires_grad=True) for size in ((8, 12), (3, 8))
    )
    found = []
    for compiled in (True, False):
        solution = tv.lasso(A, Y, joint=True, compiled=compiled, **level)
        found.append([solution.x, *torch.autograd.grad(solution.x.sin().sum(), (A, Y))])
        assert tv.lasso(A, Y, joint=True, init=solution, compiled=compiled, **level).converged
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)


def test_each_signal_may_have_its_own_matrix_and_row_weights():
    """It is a group LASSO on the block-diagonal matrix, with its columns reordered."""
    A, Y, rows = (
        torch.randn(3, 5, 4).double(),
        torch.randn(3, 5).double(),
        torch.rand(3, 5).double(),
    )
    whole = torch.block_diag(*A)[:, torch.arange(12).view(3, 4).T.flatten()]
    for design, matrix in (
        (A, whole),
        (A[0], torch.block_diag(*[A[0]] * 3)[:, torch.arange(12).view(3, 4).T.flatten()]),
    ):
        x = tv.lasso(design, Y, penalty=0.8, row_weights=rows, groups=[1, 3], joint=True).x
        flat = tv.lasso(
            matrix, Y.flatten(), penalty=0.8, row_weights=rows.flatten(), groups=[3, 9]
        ).x
        torch.testing.assert_close(x, flat.view(4, 3).T, atol=1e-5, rtol=0)


def test_operators_lists_and_transforms_of_torch_func():
    Y = torch.tensor([[3.0, 0.1], [4.0, 0.2]])
    torch.testing.assert_close(
        tv.lasso(torch.eye(2), Y.tolist(), penalty=1, joint=True).x, shrunk(Y, 1)
    )

    def layer(Y):
        return tv.lasso(operators.Identity(2), Y, penalty=1.0, joint=True).x

    torch.testing.assert_close(torch.func.jacrev(layer)(Y), torch.func.jacrev(shrunk)(Y, 1))
    torch.testing.assert_close(torch.vmap(layer)(torch.stack([Y, -Y]))[1], -shrunk(Y, 1))


@pytest.mark.parametrize(
    ("shape", "arguments", "message"),
    [
        ((4,), {}, r"Pass \(\*batch, signals, 4\)"),
        ((4, 3), {}, "It looks transposed"),
        ((3, 4), {"init": torch.zeros(4, 3)}, r"init has shape \(4, 3\), but with joint=True"),
        ((3, 4), {"groups": [2, 3]}, "groups adds up to 5, but the norm is on 4 entries"),
    ],
)
def test_bad_shapes_are_named(shape, arguments, message):
    with pytest.raises(ValueError, match=message):
        tv.lasso(torch.eye(4), torch.ones(shape), penalty=1.0, joint=True, **arguments)


def test_vmap_over_the_matrix_is_not_taken_for_the_signals():
    scales, Y = torch.tensor([1.0, 2.0]).view(2, 1, 1), torch.tensor([[3.0, 0.1], [4.0, 0.2]])
    x = torch.vmap(lambda A: tv.lasso(A, Y, penalty=1.0, joint=True).x)(scales * torch.eye(2))
    torch.testing.assert_close(x, shrunk(scales * Y, 1) / scales**2)


def test_with_a_transform_the_signals_share_their_jumps():
    """For two points, the mean stays and the difference is shrunk by twice the penalty."""
    Y = torch.tensor([[0.0, 3.0], [1.0, 5.0]])
    x = tv.lasso(torch.eye(2), Y, penalty=0.5, joint=True, transform=[[-1.0, 1.0]]).x
    torch.testing.assert_close(x.diff(), shrunk(Y.diff(), 1.0), atol=1e-2, rtol=0)
    torch.testing.assert_close(x.sum(-1), Y.sum(-1), atol=1e-2, rtol=0)
