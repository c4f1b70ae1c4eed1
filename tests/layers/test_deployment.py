"""An unrolled solver inside a model that is compiled, exported, mapped or autocast."""

import pytest
import torch
from torch import nn

import torchvi as tv
from tests.fake_cuda import fake_cuda
from tests.versions import one_graph
from torchvi import operators, penalties, problems, sets, solvers

POSES = {
    "cq": (
        solvers.CQ,
        ("step",),
        lambda A, y: problems.SplitFeasibility(A, sets.L1Ball(1.0), sets.Point(y)),
    ),
    "projsm": (
        solvers.ProjSM,
        ("beta", "gamma"),
        lambda A, y: problems.StructuredVI([problems.Block(A, penalty=penalties.L1(0.1))], y),
    ),
    "line search": (
        solvers.ProjSM,
        ("beta",),
        lambda A, y: problems.StructuredVI([problems.Block(A, torch.tanh, sets.Ball(2.0))], y),
    ),
    "extragradient": (
        solvers.Extragradient,
        ("step",),
        lambda A, y: problems.VI(operators.Affine(A.mT @ A, y @ A), sets.Simplex()),
    ),
}


class Model(nn.Module):
    """Builds its problem from its input, inside `forward`."""

    def __init__(self, name):
        super().__init__()
        solver, learn, self.pose = POSES[name]
        self.A = nn.Parameter(torch.randn(3, 5))
        self.layer = tv.Unrolled(solver(), steps=2, learn=learn)

    def forward(self, y):
        return self.layer(self.pose(self.A, y)).x


@pytest.fixture(params=POSES)
def model(request):
    return Model(request.param)


def gradients(output, model):
    return torch.autograd.grad(output.square().sum(), list(model.parameters()))


@one_graph
@pytest.mark.slow
def test_compiles_as_one_graph_forward_and_backward(model):
    torch.compiler.reset()
    y = torch.randn(4, 3)
    eager, compiled = model(y), torch.compile(model, fullgraph=True, backend="eager")(y)
    torch.testing.assert_close(compiled, eager)
    torch.testing.assert_close(gradients(compiled, model), gradients(eager, model))


@pytest.mark.slow
def test_exports_with_a_dynamic_batch(model):
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(model, (torch.randn(4, 3),), dynamic_shapes=shapes, strict=False)
    y = torch.randn(7, 3)
    torch.testing.assert_close(program.module()(y), model(y))


def test_vmap_and_grad_agree_with_autograd(model):
    y = torch.randn(4, 3, requires_grad=True)
    (expected,) = torch.autograd.grad(model(y).square().sum(), y)
    mapped = torch.func.vmap(torch.func.grad(lambda row: model(row).square().sum()))(y.detach())
    torch.testing.assert_close(mapped, expected)


def test_autocast_leaves_the_steps_in_float32(model):
    y = torch.randn(4, 3)
    with torch.autocast("cpu", torch.bfloat16):
        x = model(y)
    torch.testing.assert_close(x.float(), model(y), atol=3e-2, rtol=3e-2)


def test_runs_without_values(model):
    with fake_cuda() as moved:
        assert moved(model)(moved(torch.empty(4, 3))).is_cuda
    x = model.to("meta")(torch.empty(4, 3, device="meta"))
    assert all(gradient.is_meta for gradient in gradients(x, model))


def test_a_solve_to_tolerance_works_inside_a_compiled_function():
    torch.compiler.reset()
    A, y = torch.randn(6, 4), torch.randn(3, 6, requires_grad=True)

    def loss(y):
        game = problems.VI(operators.Affine(A.T @ A, y @ A), sets.Box(-0.3, 0.3))
        return tv.lasso(A, 2 * y, penalty=0.1).x.sum() + tv.solve(game).x.square().sum()

    eager, compiled = loss(y), torch.compile(loss, backend="aot_eager")(y)
    torch.testing.assert_close(compiled, eager)
    torch.testing.assert_close(torch.autograd.grad(compiled, y), torch.autograd.grad(eager, y))
