"""Complex LASSOs, against CVXPY and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.problems.test_complex import draw, minimiser
from torchvi import operators as ops
from torchvi import problems, solvers

pytestmark = pytest.mark.usefixtures("float64")

WEIGHTS, ROWS = np.array([0, 1, 2, 1, 0.5, 1, 1, 3]), np.array([1, 2, 0, 1, 0.5])


def misfit(r):
    return cp.sum_squares(r) / 2


# Each is the arguments of `tv.lasso`, and the objective and constraints in z and r = Az − y.
CASES = {
    "penalty": ({"penalty": 0.5}, lambda z, r: misfit(r) + 0.5 * cp.norm1(z), lambda z, r: []),
    "radius": ({"radius": 1.0}, lambda z, r: misfit(r), lambda z, r: [cp.norm1(z) <= 1]),
    "noise": ({"noise": 0.5}, lambda z, r: cp.norm1(z), lambda z, r: [cp.norm(r) <= 0.5]),
    "weights": (
        {"penalty": 0.5, "weights": WEIGHTS, "row_weights": ROWS, "l2": 0.2},
        lambda z, r: misfit(cp.multiply(ROWS**0.5, r)) + WEIGHTS @ cp.abs(z) / 2 + misfit(z) / 5,
        lambda z, r: [],
    ),
    "groups": (
        {"penalty": 2.0, "groups": [3, 5]},
        lambda z, r: misfit(r) + 2 * (cp.norm(z[:3]) + cp.norm(z[3:])),
        lambda z, r: [],
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_each_form_agrees_with_cvxpy(case):
    (arguments, objective, constraints), A, y = case, draw(5, 8), draw(2, 5)

    def of(function):
        return lambda z: function(z, A.numpy() @ z - y[1].numpy())

    wanted = minimiser(of(objective), of(constraints), 8)
    assert_close(tv.lasso(A, y, **arguments).x[1], wanted, rtol=0, atol=1e-3)
    single = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
    found = tv.lasso(A.cfloat(), y.cfloat(), **single).x
    assert_close(found[1], wanted.cfloat(), rtol=0, atol=2e-2)


@pytest.mark.parametrize("lines", [True, False])
def test_mri_in_wavelets_agrees_with_cvxpy(lines):
    mask = torch.rand(1 if lines else 4, 6) < 0.6
    A = ops.MRI(mask, draw(2, 4, 6)) @ ops.Wavelet((4, 6), "haar").T
    M, y = A.to_dense().numpy(), draw(48)  # y is not zero where the mask is.
    wanted = minimiser(lambda z: misfit(M @ z - y.numpy()) + 0.5 * cp.norm1(z), lambda z: [], 24)
    for options in ({}, {"backward": "unrolled"}):  # The second only applies A.
        assert_close(tv.lasso(A, y, penalty=0.5, **options).x, wanted, rtol=0, atol=1e-3)


def test_a_real_matrix_a_warm_start_and_another_solver():
    A, y = torch.randn(5, 8), draw(5)
    solution = tv.lasso(A, y, penalty=0.5)
    assert_close(solution.x, tv.lasso(A + 0j, y, penalty=0.5).x, rtol=0, atol=1e-4)
    assert tv.lasso(A, y, penalty=0.5, init=solution).steps == 0
    other = solvers.ProjSM()(problems.Lasso(A, y, penalty=0.5))
    assert_close(other.x, solution.x, rtol=0, atol=1e-3)


@pytest.mark.parametrize("form", ["penalty", "radius"])
def test_gradients_follow_torchs_convention(form):
    inputs = [t.requires_grad_() for t in (draw(3, 4), draw(3), torch.tensor(0.5))]
    assert torch.autograd.gradcheck(
        lambda A, y, level: tv.lasso(A, y, **{form: level}, rtol=1e-13).x,
        inputs,
        eps=1e-4,
        atol=1e-4,
        fast_mode=True,
    )


def test_complex_unknowns_cannot_be_positive():
    with pytest.raises(TypeError, match=r"positive=True needs real unknowns.*stack the real"):
        tv.lasso(draw(2, 2), draw(2), penalty=1.0, positive=True)
