"""Answers and gradients when torch may round the inputs of float32 products, as on a GPU."""

import threading

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.emulated import TF32, matmul_precision, reduced_precision_allowed, reset_matmul_precision
from tests.versions import one_graph
from torchvi import layers, operators, problems, sets, solvers
from torchvi._core.products import times
from torchvi._core.tensors import full_precision

CPU = torch.device("cpu")
by_backend = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch 2.9")


def monotone(A, y):
    square = A[:, :12]
    return problems.VI(operators.Affine(torch.eye(12).to(A) + square - square.T, y), sets.Ball(1.0))


CALLS = {
    "lasso": lambda A, y: tv.lasso(A, y, penalty=0.1).x,
    "qp": lambda A, y: tv.qp(torch.eye(24).to(A), A[0], A, y.abs() / 10).x,
    "solve": lambda A, y: tv.solve(monotone(A, y)).x,
    "checkpointed": lambda A, y: (
        tv.Unrolled(solvers.Extragradient(checkpoint=True), 8)(monotone(A, y)).x
    ),
    "a matrix a sample": lambda A, y: operators.Dense(A * y[:, :1, None]).adjoint(y),
    "UnrolledLasso": lambda A, y: layers.UnrolledLasso(A, 4)(y),
    "UnrolledLasso-projsm": lambda A, y: layers.UnrolledLasso(A, 4, "projsm")(y),
}


def data():
    A, x = torch.randn(12, 24) / 12**0.5, torch.randn(3, 24) * (torch.rand(3, 24) < 0.2)
    return A, x @ A.T + 0.01 * torch.randn(3, 12)


def with_gradients(call, *inputs):
    inputs = [t.clone().requires_grad_() for t in inputs]
    x = call(*inputs)
    return x, *torch.autograd.grad(x.sin().sum(), inputs)


def assert_as_accurate(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() <= 2e-5 * b.norm()


def test_the_emulation_rounds():
    A = torch.randn(8, 8)
    with matmul_precision():
        rounded = A @ A
    assert 1e-4 < (rounded - A @ A).norm() / rounded.norm() < 1e-3


@pytest.mark.parametrize("name", CALLS)
def test_answers_and_gradients_keep_their_accuracy(name):
    inputs = data()
    with TF32():  # With the default settings it only watches.
        expected = with_gradients(CALLS[name], *inputs)
    with matmul_precision():
        found = with_gradients(CALLS[name], *inputs)
        assert torch.get_float32_matmul_precision() == "medium"
    assert_as_accurate(found, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shapes", [((3, 4), (4,)), ((3, 4), (2, 5, 4)), ((2, 1, 3, 4), (5, 4))])
def test_the_exact_product_has_every_derivative_of_the_plain_one(shapes, dtype):
    inputs = tuple(torch.randn(shape, dtype=dtype) for shape in shapes)

    def derivatives():
        def loss(matrix, x):
            return times(matrix, x).abs().square().sum()

        gradient = torch.func.grad(loss, (0, 1))
        each = torch.func.vmap(gradient, (None, 0))(inputs[0], torch.stack([inputs[1]] * 2))
        return each, torch.func.jvp(gradient, inputs, inputs)

    expected = derivatives()
    with matmul_precision():
        assert_close(derivatives(), expected, rtol=1e-4, atol=1e-4)


@one_graph
@pytest.mark.slow
def test_a_compiled_layer_keeps_its_accuracy():
    def rounding(graph, _):
        def run(*inputs):
            with TF32():
                return graph(*inputs)

        return run

    (A, y), _ = data(), torch.compiler.reset()
    layer = layers.UnrolledLasso(A, 2, "cq")
    compiled, expected = torch.compile(layer, fullgraph=True, backend=rounding), layer(y)
    assert_as_accurate([compiled(y)], [expected])
    torch.set_float32_matmul_precision("high")
    try:
        assert_as_accurate([compiled(y)], [expected])
    finally:
        reset_matmul_precision()


def settings():
    backends = torch.backends
    try:
        shared = torch.get_float32_matmul_precision()
    except RuntimeError:
        shared = None
    owners = (backends, backends.cuda.matmul, backends.mkldnn.matmul)
    return shared, [owner.fp32_precision for owner in owners]


@by_backend
@pytest.mark.parametrize(
    "change",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_each_way_of_setting_it_is_suspended_and_then_restored_even_after_an_error(change):
    try:
        change()
        before, inside = settings(), []

        def f(x):
            inside.append((reduced_precision_allowed(), torch.backends.cuda.matmul.allow_tf32))
            raise KeyError

        with pytest.raises(KeyError):
            tv.solve(problems.VI(f), torch.zeros(2))
        assert inside == [(False, False)]
        assert settings() == before
    finally:
        reset_matmul_precision()


def test_a_thread_that_leaves_does_not_end_anothers_precision():
    entered, left, seen = threading.Event(), threading.Event(), []

    def other():
        with full_precision(CPU):
            entered.set()
            left.wait(10)
            seen.append(reduced_precision_allowed())

    with matmul_precision():
        with full_precision(CPU):
            thread = threading.Thread(target=other)
            thread.start()
            entered.wait(10)
        left.set()
        thread.join()
        assert (seen, reduced_precision_allowed()) == ([False], True)


@pytest.mark.parametrize("setting", ["high", pytest.param("highest", marks=by_backend)])
def test_a_setting_that_another_thread_makes_during_a_solve_is_kept(setting):
    with matmul_precision("medium"):
        with full_precision(CPU):
            thread = threading.Thread(target=torch.set_float32_matmul_precision, args=[setting])
            thread.start()
            thread.join()
        assert torch.get_float32_matmul_precision() == setting


def test_convolutions_are_exact_during_a_solve_and_may_round_again_after_it():
    seen = set()
    f = lambda x: seen.add(torch.backends.cudnn.allow_tf32) or x - 1  # noqa: E731
    tv.solve(problems.VI(f), torch.zeros(2))
    assert (seen, torch.backends.cudnn.allow_tf32) == ({False}, True)


@pytest.mark.parametrize("name", ["groups", "solve"])
def test_a_backward_pass_inside_autocast_is_as_outside_it(name):
    A, y = data()
    A.requires_grad_()
    if name == "groups":
        x = tv.lasso(A, y, penalty=0.1, groups=[3] * 8).x
    else:
        x = tv.solve(problems.VI(tv.operators.Affine(A[:, :12] / 4 + torch.eye(12), y))).x
    (expected,) = torch.autograd.grad(x.sin().sum(), A, retain_graph=True)
    with torch.autocast("cpu"):
        assert_as_accurate(torch.autograd.grad(x.sin().sum(), A), [expected])
