"""`checkpoint=True` with the parts that differentiate a user's function inside a step."""

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import operators as ops
from torchvi import problems, sets, solvers

pytestmark = pytest.mark.usefixtures("float64")


def gradient(w):
    return problems.VI(ops.Gradient(lambda x: (w * x**2 + (x - 1).cosh()).sum(-1)), sets.Box(0, 2))


def matrix_free(w):
    A = ops.MatrixFree(lambda x: (w * x).cumsum(-1)[..., 1:], (2, 3))
    return problems.SplitFeasibility(A, sets.NonNegative(), sets.Point([1.0, 2.0]))


def level_set(w):
    return problems.VI(lambda x: x - 2, sets.LevelSet(lambda x: (w * x**2).sum(-1) - 1))


CASES = {
    "Gradient": (gradient, solvers.Extragradient),
    "MatrixFree": (matrix_free, solvers.CQ),
    "LevelSet cut": (level_set, solvers.RelaxedProjection),
    "LevelSet projection": (level_set, solvers.ProjectedGradient),
}
every = pytest.mark.parametrize(("pose", "solver"), CASES.values(), ids=CASES)


@every
def test_it_gives_the_unrolled_gradient(pose, solver):
    def derivatives(checkpoint):
        w = torch.tensor([1.0, 2.0, 0.5], requires_grad=True)
        few = {"max_steps": 4, "on_failure": "ignore", "backward": "unrolled"}
        layer = tv.Unrolled(solver(checkpoint=checkpoint), 2)
        runs = (solver(checkpoint=checkpoint, **few), layer)
        return [torch.autograd.grad(run(pose(w), torch.zeros(3)).x.sum(), w)[0] for run in runs]

    assert_close(derivatives(True), derivatives(False))


@every
def test_with_nothing_to_differentiate(pose, solver):
    layer, problem = tv.Unrolled(solver(checkpoint=True), 3), pose(torch.tensor([1.0, 2.0, 0.5]))
    x = layer(problem, torch.zeros(3)).x
    assert not x.requires_grad
    with torch.inference_mode():
        assert_close(layer(problem, torch.zeros(3)).x, x)
