"""Combining operators, wrapping functions, and what their constructors refuse."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.versions import one_graph
from torchvi import operators as ops

EYE = ops.Identity(3)
DOUBLE = torch.eye(3, dtype=torch.float64)


def test_the_adjoint_of_a_stack_adds_up():
    u, v = torch.randn(2, 3)
    assert_close(ops.vstack([EYE, 2 * EYE]).adjoint(torch.cat([u, v])), u + 2 * v)


def test_factors_of_every_kind():
    for factor in (2, np.float32(2), np.array([2]), torch.tensor(2.0)):
        assert (factor * EYE)([1, 2, 3]).flatten().tolist() == [2, 4, 6]


def test_a_module_is_trained_and_cast_with_its_operator():
    layer = nn.Linear(4, 3, bias=False).double()
    A = ops.MatrixFree(layer, (3, 4))
    assert list(A.parameters()) == [layer.weight]
    assert_close(A.norm(), torch.linalg.matrix_norm(layer.weight, 2))
    with torch.no_grad():
        assert_close(A.float().norm(), torch.linalg.matrix_norm(layer.weight, 2))


def test_a_function_with_no_tensors_takes_any_dtype():
    A = ops.MatrixFree(lambda x: x.flip(-1), (3, 3)) @ ops.Dense(DOUBLE)
    assert_close(A.T.to_dense(), DOUBLE.flip(0))


@one_graph
def test_one_graph_holds_every_operator():
    mask, scale = torch.tensor([True, False, True, True]), torch.rand(4)
    blocks = [
        ops.Sparse(torch.eye(4).to_sparse()) - 2 * ops.Diagonal(scale),
        ops.Fourier(mask) @ ops.DCT(4).T,
        ops.FiniteDifference((2, 2)) @ ops.Convolution([1, 2], 4),
        ops.MatrixFree(lambda x: scale * x, (4, 4)),
    ]
    A, x = ops.vstack(blocks), torch.randn(2, 4)

    def step(x):
        return A.adjoint(A(x)) / blocks[0].norm(x) ** 2

    assert_close(torch.compile(step, fullgraph=True, backend="eager")(x), step(x))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: EYE @ ops.Identity(2), "as many columns as B has rows"),
        (lambda: EYE + ops.Identity(2), "shapes must be equal"),
        (lambda: EYE @ torch.ones(3), r"as A\(x\)"),
        (lambda: EYE * EYE, "A @ B"),
        (lambda: ops.Dense(DOUBLE) + ops.Dense(DOUBLE.float()), "float32, but .* is torch.float64"),
        (lambda: torch.ones(2) * ops.Diagonal(torch.ones(4, 3)), "does not broadcast"),
        (lambda: ops.vstack([]), "at least one"),
        (lambda: ops.vstack([EYE, torch.ones(3, 2)]), "equally many columns"),
        (lambda: ops.hstack([EYE, torch.ones(2, 3)]), "equally many rows"),
        (lambda: ops.Identity(3, torch.tensor(2.0)), r"scale \* Identity"),
        (lambda: ops.Diagonal(2.0), "at least 1 dimension"),
        (lambda: ops.Mask([0, 2, 5]), "From indices"),
        (lambda: ops.Fourier(torch.ones(2, 2, 2)), "mask's shape must be"),
        (lambda: ops.DCT((4, 0)), "Each size in grid"),
        (lambda: ops.Convolution(torch.ones(3), (4, 4)), "kernel must have at least 2"),
        (lambda: ops.Convolution(torch.ones(0), 4), "at least one entry"),
        (lambda: ops.Convolution(torch.ones(3), 4, "reflect"), "boundary must be one of"),
        (lambda: ops.MatrixFree(DOUBLE, (3, 3)), "must be callable"),
        (lambda: ops.MatrixFree(torch.neg, 3), r"shape must be \(outputs, inputs\)"),
        (lambda: ops.MatrixFree(torch.neg, (2, 3)), "returned shape"),
        (lambda: ops.MatrixFree(lambda x: x @ DOUBLE, (3, 3)), "as like="),
        (lambda: ops.MatrixFree(torch.relu, (3, 3)), "must be linear"),
        (lambda: ops.MatrixFree(torch.tanh, (9999, 9999)), "must be linear"),
        (lambda: ops.MatrixFree(lambda x: x + 1, (3, 3)), "must be linear"),
        (lambda: ops.MatrixFree(lambda x: x.cumsum(0), (3, 3)), "each row of a batch alone"),
        (lambda: ops.MatrixFree(torch.neg, (3, 3), torch.clone), "Correct adjoint"),
        (lambda: ops.MatrixFree(torch.detach, (3, 3)), "pass adjoint"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        build()


@pytest.mark.parametrize("matrix", [torch.eye(2), torch.eye(2).numpy()], ids=["torch", "NumPy"])
def test_a_bare_matrix_on_the_left_is_told_to_be_wrapped(matrix):
    with pytest.raises(TypeError, match=r"operators\.Dense"):
        matrix @ ops.Identity(2)
