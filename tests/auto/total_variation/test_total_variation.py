import os
import subprocess
import sys

import numpy as np
import pytest
import skimage.data
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.auto.total_variation.reference import Instance, distance, gradient
from torchvi import operators, penalties, problems
from torchvi.engine.options import ResolvedOptions
from torchvi.operators.filters import PlanarDifference
from torchvi.penalties._dual import Planes
from torchvi.problems.generalised_lasso.problem import Denoising
from torchvi.problems.lasso.misfit import Misfit
from torchvi.solvers.generalised_lasso.dual_gradient import CompiledDualGradient

# history=True passes over the kernel and the interior-point method, which have no steps to record.
PATHS = {"default": {}, "tensors": {"compiled": False}, "first order": {"history": True}}
every_path = pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)


def photograph(side, noise=0.1, dtype=torch.float32):
    clean = torch.from_numpy(skimage.data.camera()[100 : 100 + side, 200 : 200 + side] / 255)
    return clean.to(dtype), (clean + noise * torch.randn_like(clean)).to(dtype)


@pytest.mark.parametrize("measured", [False, True], ids=["denoising", "with A"])
@pytest.mark.parametrize(
    ("grid", "isotropic", "kind"),
    [
        ((17,), True, "bounded"),
        ((4, 5), False, "bounded"),
        ((4, 1, 3), True, "complex"),
        ((3, 4), False, "complex"),
        ((2, 3, 4), True, "bounded"),
    ],
    ids=str,
)
def test_every_path_agrees_with_cvxpy(grid, isotropic, kind, measured):
    random, n = np.random.default_rng(0), np.prod(grid)

    def draw(*shape):
        return random.normal(size=shape) + (
            1j * random.normal(size=shape) if kind == "complex" else 0
        )

    A = draw(n - 2, n) / n**0.5 if measured else np.eye(n)
    y, weights = draw(len(A)), random.choice([0.0, 0.5, 2.0], grid, p=[0.1, 0.5, 0.4])
    lb, ub = (random.uniform(-1, 0, grid), 0.4) if kind == "bounded" else (None, None)
    radii, size = (weights, len(grid)) if isotropic else (weights.repeat(len(grid)), 1)
    flat = None if lb is None else lb.ravel()
    wanted = Instance(A, y, gradient(grid), 0.2 * radii.ravel(), size, flat, ub).solve()
    data = (A, y) if measured else (None, y.reshape(grid))
    given = {"weights": weights, "grid": grid, "isotropic": isotropic, "lb": lb, "ub": ub}
    for options in ({}, {"rtol": 1e-10}, {"compiled": False, "history": measured}):
        x = tv.total_variation(*data, penalty=0.2, **given, **options).x
        assert x.shape == grid
        assert distance(x, wanted) < (1e-4 if "rtol" in options else 1e-2)


@pytest.mark.parametrize("rtol", [1e-1, 1e-4])
def test_the_kernel_reports_the_numbers_of_the_problem(rtol):
    y, weights = photograph(40, dtype=torch.float64)[1].flatten(), torch.rand(2, 1600).double()
    weights[0, :3], D = torch.inf, PlanarDifference((40, 40))
    data, box = Misfit(operators.Identity(1600), y, None, None), tv.sets.Box(0.1, None)
    problem = Denoising(data, D, Planes(D, True), 0.1, weights, box, denoises=True, owner="")
    found = CompiledDualGradient().solve(problem, None, y[:0], ResolvedOptions(rtol=rtol))
    assert_close(found.residual, problem.measure(found.point, None), rtol=1e-6, atol=0)
    if rtol < 1e-3:
        wanted = torch.ones(2, 1, dtype=torch.bool)
        assert_close(found.error, problem.error(found.point, None, wanted, None).squeeze(-1))


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("unit", "offset"), [(1e8, 0), (1e-22, 0), (1, 1000)])
def test_a_float32_photograph_is_denoised_alike_in_any_units(unit, offset, compiled):
    y = photograph(16)[1]
    wanted = tv.total_variation(None, y.double(), penalty=0.1, rtol=1e-7, compiled=True).x
    x = tv.total_variation(None, unit * y + offset, penalty=0.1 * unit, compiled=compiled).x
    assert x.dtype == torch.float32
    assert distance((x.double() - offset) / unit, wanted.flatten().numpy()) < 1e-2


@pytest.mark.parametrize("penalty", [1e3, torch.inf])
def test_a_huge_penalty_gives_the_mean_and_none_gives_the_image(penalty):
    y = photograph(16)[1]
    x = tv.total_variation(None, y, penalty=torch.tensor([penalty, 0.0])).x
    assert_close(x, torch.stack([y.mean().expand_as(y), y]), rtol=1e-3, atol=0)


@pytest.mark.parametrize(("a", "b"), [(1e-6, 1e4), (1e6, 1e-4)])
@pytest.mark.slow
def test_tomography_in_float32_reaches_the_minimiser_in_any_units(a, b):
    R = operators.Radon((16, 16), torch.arange(6) * torch.pi / 6)
    y = R(photograph(16, 0.02)[1].flatten())
    dense = R.to_dense(y.double()).numpy()
    wanted = Instance(
        dense, y.double().numpy(), gradient((16, 16)), np.full(256, 0.1), 2, 0.0
    ).solve()
    x = tv.total_variation(a * R, b * y, penalty=0.1 * a * b, grid=(16, 16), lb=0.0, history=True).x
    assert distance(x * a / b, wanted) < 1e-2


def directional(function, given, step=1e-5):
    """The derivative along a random direction in each argument: by autograd, and by differences."""
    grads = torch.autograd.grad(function(*(t.requires_grad_() for t in given)), given)
    for k, grad in enumerate(grads):
        move = torch.randn_like(grad)
        with torch.no_grad():
            ends = [
                function(*given[:k], given[k] + h * move, *given[k + 1 :]) for h in (step, -step)
            ]
        yield (grad.conj() * move).real.sum(), (ends[0] - ends[1]) / (2 * step)


@pytest.mark.parametrize("measured", [False, True], ids=["denoising", "with A"])
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.slow
def test_gradients_match_finite_differences_on_every_path(measured, isotropic, float64):
    grid, target = (4, 5), torch.randn(2, 4, 5)
    given = [torch.randn(2, 20), torch.tensor([0.1, 0.3]), 0.5 + torch.rand(grid)]
    given += [-0.3 - torch.rand(grid), torch.tensor(0.6)]
    given += [torch.eye(20) + 0.1 * torch.randn(20, 20)] * measured

    def loss(y, penalty, weights, lb, ub, A=None, **options):
        y, bounds = y if measured else y.view(2, *grid), {"lb": lb, "ub": ub}
        x = tv.total_variation(
            A,
            y,
            penalty=penalty,
            weights=weights,
            grid=grid,
            isotropic=isotropic,
            **bounds,
            **options,
        ).x
        return (x - target).square().sum()

    for found, wanted in directional(lambda *given: loss(*given, rtol=1e-12), given):
        assert_close(found, wanted, rtol=1e-3, atol=1e-4)
    exact = torch.autograd.grad(loss(*given, rtol=1e-12), given)
    for options in PATHS.values():
        for found, wanted in zip(
            torch.autograd.grad(loss(*given, **options), given), exact, strict=True
        ):
            assert (found - wanted).norm() < 2e-2 * wanted.norm()


def test_complex_gradients_match_finite_differences(float64):
    def loss(y, penalty):
        return (tv.total_variation(None, y, penalty=penalty, rtol=1e-12).x - 1j).abs().sum()

    for found, wanted in directional(
        loss, [torch.randn(3, 4, dtype=torch.cdouble), torch.tensor(0.3)]
    ):
        assert_close(found, wanted, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_the_slope_in_the_penalty_is_usable_after_a_loose_solve():
    clean, y = photograph(32)
    penalty = torch.tensor([0.04, 0.08, 0.2], requires_grad=True)
    steps = penalty.detach().double() + torch.tensor([[1e-5], [-1e-5]])
    exact = tv.total_variation(None, y.double(), penalty=steps, rtol=1e-9).x
    ahead, behind = (exact - clean).square().sum((-2, -1))
    for rtol in (None, 1e-3, 1e-1):
        x = tv.total_variation(None, y, penalty=penalty, rtol=rtol).x
        (slope,) = torch.autograd.grad(x, penalty, 2 * (exact[0] - clean).float())
        assert_close(slope.double(), (ahead - behind) / 2e-5, rtol=0.02, atol=0.1)


def test_a_smooth_loss_gives_each_jump_of_a_signal_its_gradient():
    """Two flat halves move toward each other by their weight over their length."""
    y, weights = (torch.arange(200) >= 100).float(), torch.ones(200, requires_grad=True)
    pull = 100 + torch.linspace(0, 1, 200)
    tv.total_variation(None, y, penalty=5.0, weights=weights).x.backward(pull)
    wanted = (torch.arange(200) == 99) * 5.0 * (pull[:100].mean() - pull[100:].mean())
    assert_close(weights.grad, wanted, rtol=0.02, atol=0)


def test_a_gradient_that_cannot_be_finished_warns():
    y = photograph(32)[1].requires_grad_()
    x = tv.total_variation(None, y, penalty=0.3, rtol=0.5, max_steps=20).x
    with pytest.warns(tv.ConvergenceWarning, match="gradient is inexact"):
        x.square().sum().backward()


@pytest.mark.slow
def test_other_derivatives_agree_with_the_first(float64):
    y, penalty = torch.randn(3, 3), torch.tensor(0.2, requires_grad=True)

    def loss(penalty, **options):
        return tv.total_variation(None, y, penalty=penalty, rtol=1e-11, **options).x.pow(3).sum()

    slope, ahead = (torch.autograd.grad(loss(penalty + h), penalty)[0] for h in (0, 1e-5))
    assert_close(torch.func.grad(loss)(penalty), slope)
    unrolled = torch.autograd.grad(loss(penalty, backward="unrolled"), penalty)[0]
    assert_close(unrolled, slope, rtol=1e-3, atol=0)
    curvature = torch.autograd.functional.hessian(loss, penalty)
    assert_close(curvature, (ahead - slope) / 1e-5, rtol=1e-2, atol=0)


@every_path
@pytest.mark.parametrize("measured", [False, True], ids=["denoising", "with A"])
def test_a_bad_sample_spoils_neither_the_others_nor_a_shared_gradient(path, measured):
    y, weights = torch.randn(3, 4, 4), torch.rand(4, 4, requires_grad=True)
    A, penalty = 2 * torch.eye(16) if measured else None, torch.tensor([0.2, torch.nan, 0.2])
    y[0, 1, 1] = torch.inf

    def solve(y, penalty):
        y, given = y.flatten(-2) if measured else y, {"grid": (4, 4), "on_failure": "ignore"}
        solution = tv.total_variation(A, y, penalty=penalty, weights=weights, **given, **path)
        return solution, *torch.autograd.grad(solution.x[-1].square().sum(), weights)

    (solution, grad), (alone, wanted) = solve(y, penalty), solve(y[2:], penalty[2:])
    assert solution.status.tolist() == [tv.Status.NOT_FINITE] * 2 + [tv.Status.CONVERGED]
    assert_close([solution.x[2:], grad], [alone.x, wanted], rtol=1e-3, atol=1e-4)


@every_path
def test_empty_constant_and_single_pixel_images(path):
    for y in (torch.zeros(0, 3, 3), torch.zeros(2, 3), torch.ones(2, 3), torch.tensor([[2.0]])):
        x = tv.total_variation(None, y.requires_grad_(), penalty=1.0, **path).x
        assert_close([x, *torch.autograd.grad(x.sum(), y)], [y, torch.ones_like(y)])


def test_a_solution_is_a_warm_start():
    y = torch.complex(*photograph(32))
    first = tv.total_variation(None, y, penalty=0.2)
    assert tv.total_variation(None, y, penalty=0.2, init=first).steps == 0
    assert tv.total_variation(None, y, penalty=0.201, init=first).steps < first.steps
    assert_close(tv.total_variation(None, y, penalty=0.2, init=y).x, first.x)


@pytest.mark.parametrize(
    ("A", "arguments", "message"),
    [
        (torch.eye(4), {}, "grid is needed"),
        (torch.eye(4), {"grid": (2, 3)}, "A has 4 columns"),
        (torch.eye(4), {"grid": 4, "compiled": True}, "only total variation without an A"),
        (1j * torch.eye(4), {"grid": 4, "lb": 0.0}, "lb and ub need a real x"),
        (None, {"grid": (4, 3)}, r"y has shape \(3, 4\), but the grid is \(4, 3\)"),
        (None, {"grid": (1, 1, 3, 4)}, "depth, height, width"),
        (None, {"weights": torch.ones(12)}, r"weights has shape \(12,\)"),
        (None, {"weights": -torch.ones(3, 4)}, "weights must be at least 0"),
        (None, {"weights": torch.ones(3, 4).double()}, "float64"),
        (None, {"lb": 1.0, "ub": 0.0}, "lb and ub"),
        (None, {"init": torch.ones(12)}, "init has shape"),
    ],
)
def test_bad_arguments_are_named(A, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tv.total_variation(A, torch.ones(3, 4), penalty=1.0, **arguments)


@pytest.mark.parametrize("numba", [True, False])
@pytest.mark.parametrize(("isotropic", "dtype"), [(True, torch.double), (False, torch.cdouble)])
@pytest.mark.slow
def test_the_penalty_has_the_same_minimiser_and_gradient(isotropic, dtype, numba, monkeypatch):
    y, weight = torch.randn(2, 3, 4, dtype=dtype), torch.tensor(0.3).double().requires_grad_()
    wanted = tv.total_variation(
        None, y, penalty=weight, grid=y.shape, isotropic=isotropic, rtol=1e-12
    ).x
    monkeypatch.setattr("torchvi._kernels.serves", lambda *_: numba)
    found = penalties.TotalVariation(y.shape, weight, isotropic).prox(y.flatten()).view(y.shape)
    slopes = [torch.autograd.grad(x.abs().sum(), weight) for x in (found, wanted)]
    assert_close([found, slopes[0]], [wanted, slopes[1]], rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_the_penalty_serves_a_solver_and_an_unrolled_one(float64):
    A, y = torch.eye(12) + 0.1 * torch.randn(12, 12), torch.randn(12)
    weight = torch.tensor(0.2, requires_grad=True)
    f, term = operators.Affine(A.T @ A, -A.T @ y), penalties.TotalVariation((3, 4), weight)
    wanted = tv.total_variation(A, y, penalty=weight, grid=(3, 4)).x.flatten()
    slope = torch.autograd.grad(wanted.square().sum(), weight)
    for solve in (tv.solve, tv.Unrolled(tv.solvers.ProjectedGradient(), steps=40)):
        x = solve(problems.VI(f, penalty=term)).x
        assert_close(
            [x, torch.autograd.grad(x.square().sum(), weight)],
            [wanted, slope],
            rtol=1e-3,
            atol=1e-4,
        )


@pytest.mark.slow
def test_the_kernel_stays_within_its_arrays(tmp_path):
    code = """
import torch, torchvi as tv
for grid in [(1,), (1030,), (3, 1), (2, 1100), (5, 7, 33)]:
    for bounds, dtype in [({"lb": 0.0}, torch.float32), ({"isotropic": False}, torch.complex64)]:
        y = torch.randn(2, *grid, dtype=dtype, requires_grad=True)
        x = tv.total_variation(None, y, penalty=0.05, grid=grid, compiled=True, **bounds).x
        x.abs().sum().backward()
"""
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=os.environ | checked, check=True)
