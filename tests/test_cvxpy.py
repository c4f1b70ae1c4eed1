"""The plug-in for cvxpylayers, against that library's own solver and finite differences."""

import importlib
import sys
from functools import partial

import cvxpy as cp
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from torch.testing import assert_close

import torchvi as tv
from benchmarks import cvxpy_models
from benchmarks.qp_programs import normal
from torchvi.cvxpy import Solver

pytestmark = pytest.mark.usefixtures("float64")


def robust_fit(draw, batch):
    """Two cones, one of them from the objective, and the dual variables of linear constraints."""
    x, A, y, radius = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(5), cp.Parameter()
    rules = [cp.sum(x) == 1, x[0] >= 0.45, cp.norm(x) <= radius]
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x - y)), rules)
    outputs = [x, *(rule.dual_variables[0] for rule in rules[:2])]
    return problem, [radius, A, y], outputs, [torch.tensor(0.7), draw(batch, 5, 3), draw(batch, 5)]


def linear_program(draw, batch):
    x, G, h = cp.Variable(3, bounds=[-2, 2]), cp.Parameter((4, 3)), cp.Parameter(4)
    rule = G @ x <= h
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [rule])
    return problem, [h, G], [x, *rule.dual_variables], [draw(4).abs(), draw(batch, 4, 3)]


def unconstrained(draw, batch):
    X, Y = cp.Variable((2, 3)), cp.Parameter((2, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X) + cp.sum(cp.multiply(X, Y))))
    return problem, [Y], [X], [draw(batch, 2, 3)]


MODELS = {
    "attention": partial(cvxpy_models.constrained_attention, n=6),
    "polytope": partial(cvxpy_models.learned_polytope, n=3, m=4),
    "elastic net": partial(cvxpy_models.elastic_net, m=12, n=4),
    "control": partial(cvxpy_models.control, states=2, inputs=1, steps=4),
    "portfolio": partial(cvxpy_models.portfolio, n=5),
    "robust fit": robust_fit,
    "linear": linear_program,
    "unconstrained": unconstrained,
}


def results(layer, values, **solver_args):
    """The outputs, and the gradients of a random sum of them."""
    leaves, draw = [t.clone().requires_grad_() for t in values], normal(1)
    outputs = layer(*leaves, solver_args=solver_args)
    return *outputs, *torch.autograd.grad(sum((t * draw(*t.shape)).sum() for t in outputs), leaves)


@pytest.mark.parametrize("name", MODELS)
def test_answers_and_gradients_are_those_of_the_default_solver(name):
    *model, values = MODELS[name](normal(0), 3)
    expected = results(CvxpyLayer(*model), values, eps=1e-11, mode="dense")
    assert_close(results(CvxpyLayer(*model, Solver()), values), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_gradients_are_finite_differences(name):
    *model, values = MODELS[name](normal(0), 2)
    leaves = [t.requires_grad_() for t in values]
    assert torch.autograd.gradcheck(CvxpyLayer(*model, Solver()), leaves, fast_mode=True, eps=1e-5)


def test_a_matrix_may_be_a_parameter_of_the_objective():
    x, P, q = cp.Variable(3), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 - q @ x)), [P, q], [x], Solver()
    )
    for batch in [(), (4,)]:
        root, side = torch.randn(*batch, 5, 3, requires_grad=True), torch.randn(4, 3)
        found, expected = (
            layer(root.mT @ root, side)[0],
            (side[:, None] @ (root.mT @ root).inverse())[:, 0],
        )
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(t.square().sum(), root) for t in (found, expected)))


def test_equal_samples_of_a_batched_parameter_each_get_their_gradient():
    *model, (root, q, G, h) = MODELS["polytope"](normal(0), 3)
    layer = CvxpyLayer(*model, Solver())
    shared, own = (results(layer, [root, q, M, h])[3] for M in (G, G.expand(3, -1, -1)))
    assert own.flatten(1).any(-1).sum() > 1
    assert_close(own.sum(0), shared)


def test_one_solver_serves_several_layers():
    solver, models = Solver(), [MODELS[name](normal(0), 2) for name in ("attention", "linear")]
    layers = [CvxpyLayer(*model[:3], solver) for model in models]
    for layer, (*model, values) in zip(layers, models, strict=True):
        assert_close(results(layer, values), results(CvxpyLayer(*model, Solver()), values))


def test_float32_parameters_with_no_batch_and_no_gradient():
    *model, (scores, caps) = MODELS["attention"](normal(0), 1)
    with torch.inference_mode():
        (x,) = CvxpyLayer(*model, Solver())(scores[0].float(), caps[0].float())
    expected = tv.qp(1.0, -scores[0], A=torch.ones(1, 6), b=1.0, lb=0.0, ub=caps[0]).x
    assert_close(x, expected, rtol=0, atol=1e-6)


def test_a_failed_sample_is_reported_and_leaves_the_others_alone():
    *model, (scores, caps) = MODELS["attention"](normal(0), 3)
    layer = CvxpyLayer(*model, Solver())
    expected = results(layer, [scores, caps])
    caps[1] = 0.01
    with pytest.warns(tv.ConvergenceWarning, match=r"1 of 3 samples \(1\) proved infeasible"):
        found = results(layer, [scores, caps])
    assert_close(*([t[::2] for t in each] for each in (found, expected)))
    assert not any(gradient[1].any() for gradient in found[1:])
    strict = CvxpyLayer(*model, Solver(on_failure="raise"))
    with pytest.raises(tv.ConvergenceError):
        strict(scores, caps)
    assert_close(results(strict, [scores, caps], on_failure="ignore"), found, equal_nan=True)


def test_another_cone_or_option_is_refused_by_name():
    X, Y = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 2))
    for rule, cone in [
        (cp.exp(X) <= 2, "exponential"),
        (X >> 0, "semidefinite"),
        (cp.PowCone3D(X[0, 0], X[1, 1], X[0, 1], 0.3), "power"),
    ]:
        problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Y)), [rule])
        with pytest.raises(ValueError, match=f"needs {cone} cones.*Leave out solver="):
            CvxpyLayer(problem, [Y], [X], Solver())
    with pytest.raises(TypeError, match="'eps' is not one of the options"):
        Solver(eps=1e-6)


def test_without_cvxpylayers_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpylayers.interfaces.base", None)
    monkeypatch.delitem(sys.modules, "torchvi.cvxpy")
    with pytest.raises(ModuleNotFoundError, match=r"pip install .*cvxpylayers"):
        importlib.import_module("torchvi.cvxpy")
