"""Each mistake gets a message that names the argument and the mend."""

import numpy as np
import pytest
import torch

import torchvi as tv
from torchvi import operators, penalties, sets, solvers
from torchvi.problems import VI, Block, SplitFeasibility, StructuredVI

A, Y, REALS = torch.eye(3, 4), torch.ones(2, 3), sets.Reals()
SPLIT = SplitFeasibility(A, REALS, sets.Point(Y))

MISTAKES = {
    r"y has shape \(3, 2\).*transposed": lambda: tv.lasso(A, Y.T, penalty=1),
    r"A is torch.float32, but y is torch.float64": lambda: tv.lasso(A, Y.double(), penalty=1),
    r"A is on cpu, but y is on meta": lambda: tv.lasso(A, Y.to("meta"), penalty=1),
    r"radius must be at least 0": lambda: tv.lasso(A, Y, radius=-1),
    r"exactly one of.*radius and penalty": lambda: tv.lasso(A, Y, radius=1, penalty=1),
    r"exactly one of.*none": lambda: tv.lasso(A, Y),
    r"^penalty .*\(3,\).*\(2,\) from y": lambda: tv.lasso(A, Y, penalty=torch.ones(3)),
    r"q is complex.*view_as_real": lambda: tv.qp(1.0, Y * 1j),
    r"A must be a matrix": lambda: tv.lasso(torch.ones(3), Y, penalty=1),
    r"'rtoll'.*Did you mean 'rtol'": lambda: solvers.CQ(rtoll=1e-3),
    r"rtol must be a number": lambda: solvers.CQ(rtol="1e-3"),
    r"max_steps must be an integer": lambda: solvers.CQ(max_steps=1e3),
    r"backward must be one of": lambda: solvers.CQ(backward="adjoint"),
    r"gamma must lie in.*\(0, 2\)": lambda: solvers.ProjSM(gamma=2),
    r"step must lie in": lambda: solvers.CQ(step=0),
    r"step is 3.*below 2": lambda: solvers.CQ(step=3)(SPLIT),
    r"r is 0.5.*above 1": lambda: solvers.ProjSM(beta=1, r=0.5)(SPLIT),
    r"r lists 3 values.*2 blocks": lambda: solvers.ProjSM(r=[9, 9, 9])(SPLIT),
    r"init has shape \(3,\).*4 unknowns": lambda: solvers.CQ()(SPLIT, torch.zeros(3)),
    r"init is torch.float64": lambda: solvers.CQ()(SPLIT, np.zeros(4)),
    r"init is needed": lambda: tv.solve(VI(lambda x: x, sets.NonNegative())),
    r"f returned shape \(\)": lambda: tv.solve(VI(lambda x: x.sum()), torch.ones(3)),
    r"f must return a tensor": lambda: tv.solve(VI(lambda x: x.numpy()), torch.ones(3)),
    r"f must be a function.*Affine": lambda: VI(torch.eye(3)),
    r"one number a sample": lambda: operators.Gradient(lambda x: x * x)(torch.ones(3)),
    r"CQ cannot take this VI.*solvers.ProjSM": lambda: solvers.CQ()(VI(lambda x: x), Y),
    r"problem must come from": lambda: tv.solve(lambda x: x),
    r"Q must be a set.*sets.Point": lambda: SplitFeasibility(A, REALS, Y),
    r"Q acts on vectors of size 4": lambda: SplitFeasibility(A, REALS, sets.Point(torch.ones(4))),
    r"blocks\[1\].A has 4 rows": lambda: StructuredVI([Block(A), Block(A.T)]),
    r"b has shape \(4,\)": lambda: StructuredVI([Block(A)], torch.ones(4)),
    r"no joint proximal map": lambda: Block(A, domain=sets.Ball(1), penalty=penalties.L1()),
    r"learn names 'beta'.*'step'": lambda: tv.Unrolled(solvers.CQ(), 3, learn=["beta"]),
    r"steps must be an integer": lambda: tv.Unrolled(solvers.CQ(), 0),
    r"solver must be an instance": lambda: tv.Unrolled(solvers.CQ, 3),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_integers_lists_and_numpy_adopt_the_dtype_of_the_rest():
    y = np.array([3.0, -2.0], dtype=">f8")
    x = tv.lasso(np.eye(2, dtype=int), y, penalty=1).x
    torch.testing.assert_close(x, torch.tensor([2.0, -1.0], dtype=torch.float64))
    assert tv.lasso([[1, 0], [0, 1]], [3, -2], penalty=1).x.dtype == torch.float32
    assert tv.solve(VI(operators.Affine([[1]], [-1])).double()).x.dtype == torch.float64


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_solved_in_float32_and_handed_back(dtype):
    x = tv.lasso(torch.eye(2, dtype=dtype), torch.tensor([3, -2], dtype=dtype), penalty=1).x
    torch.testing.assert_close(x, torch.tensor([2, -1], dtype=dtype))


def test_a_class_in_place_of_an_instance():
    with pytest.raises(TypeError, match=r"pass Simplex\(\.\.\.\)"):
        tv.problems.VI(lambda x: x, tv.sets.Simplex)
    with pytest.raises(TypeError, match=r"pass Entropy\(\.\.\.\)"):
        tv.problems.VI(lambda x: x, penalty=tv.penalties.Entropy)


def test_an_image_with_its_colours_last():
    with pytest.warns(UserWarning, match="movedim"):
        tv.total_variation(None, torch.rand(6, 6, 3), penalty=0.1, compiled=False)
