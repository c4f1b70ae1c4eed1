"""What UnrolledLasso computes."""

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close

import torchvi as tv
from torchvi import operators, problems, sets, solvers
from torchvi.layers import UnrolledLasso
from torchvi.layers.lasso import factorisation
from torchvi.layers.lasso.adaptive import _posterior
from torchvi.layers.lasso.layer import METHODS
from torchvi.layers.lasso.splitting import _EstimatedBall

every_method = pytest.mark.parametrize("method", METHODS)


def draw(A, count, snr=torch.inf, density=0.1):
    x = torch.randn(count, A.shape[1]) * (torch.rand(count, A.shape[1]) < density)
    y = x @ A.T
    return x, y + y.std(-1, keepdim=True) * 10 ** (-snr / 20) * torch.randn_like(y)


def decibels(estimate, x):
    return 10 * ((estimate.detach() - x).square().sum() / x.square().sum()).log10()


def shaken(layer, size=0.3):
    with torch.no_grad():
        for parameter in [*layer.offsets.values(), *layer.solver.parameters()]:
            parameter.add_(size * torch.randn_like(parameter))
    return layer


def soft(x, threshold):
    return x.sign() * (x.abs() - threshold).clamp(min=0)


@pytest.mark.parametrize("method", ["ista", "fista", "lista"])
def test_untrained_baselines_are_the_textbook_iterations(method, float64):
    A, y = 3 * torch.randn(12, 20), torch.randn(4, 12)
    step = 1 / torch.linalg.matrix_norm(A, 2) ** 2
    penalty = 0.05 * (y @ A).abs().amax(-1, keepdim=True)
    x, z, t = torch.zeros(4, 20), torch.zeros(4, 20), 1.0
    for found in UnrolledLasso(A, 8, method).iterates(y):
        x, previous = soft(z + step * (y - z @ A.T) @ A, step * penalty), x
        t, before = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        z = x + (before - 1) / t * (x - previous) if method == "fista" else x
        # A learnable momentum starts at 0.001, where the textbook has 0.
        assert_close(found, x, rtol=0, atol=1e-4 if method == "fista" else 1e-12)


def test_alista_is_the_published_iteration(float64):
    A = nn.functional.normalize(torch.randn(50, 100), dim=0)
    y, x = draw(A, 3)[1], torch.zeros(3, 100)
    W = torch.linalg.solve(A @ A.T, A)
    W = W / (W * A).sum(0)
    layer = shaken(UnrolledLasso(A, 12, "alista"))
    plan = layer.schedule()
    for k, found in enumerate(layer.iterates(y)):
        trial = x + plan["step"][k] * (y - x @ A.T) @ W
        threshold = plan["threshold"][k] * y.norm(dim=-1, keepdim=True) / 10
        rank = trial.abs().argsort(descending=True).argsort()
        trusted = (rank < int(min(1.2 * (k + 1), 13))) & (trial.abs() > threshold)
        x = torch.where(trusted, trial, soft(trial, threshold))
        assert_close(found, x, rtol=0, atol=1e-4)


def test_projsm_is_the_solver_on_whitened_rows(float64):
    A = nn.functional.normalize(torch.randn(8, 16), dim=0)
    y = 4 * nn.functional.normalize(torch.randn(3, 8), dim=-1)
    layer = UnrolledLasso(A, 5, "projsm")
    with torch.no_grad():  # Undo the fall of the penalty, through the bound on offsets.
        layer.offsets["penalty"].copy_(10 * (-layer.schedule()["penalty"].log() / 10).atanh())
    W = torch.linalg.inv(torch.linalg.cholesky(A @ A.T + 0.1 * torch.eye(8)))
    problem = problems.StructuredVI([problems.Block(W @ A, penalty=tv.penalties.L1())], y @ W.T)
    solver = solvers.ProjSM(beta=1.0, r=0.75 / 0.95)
    assert_close(layer(y), tv.Unrolled(solver, 5)(problem).x, rtol=0, atol=1e-4)


def test_cq_projects_onto_the_ball_whose_radius_it_estimates(float64):
    trial = torch.randn(5, 30)
    point = _EstimatedBall(torch.zeros(30), torch.tensor([0.15])).project(trial)
    radius = point.abs().sum(-1)
    assert ((radius > 0) & (radius < trial.abs().sum(-1))).all()
    assert_close(point, sets.L1Ball(radius)(trial))


def test_the_shrinkage_is_the_posterior_mean(float64):
    trial, grid = torch.linspace(-3, 3, 13, requires_grad=True), torch.linspace(-30, 30, 6001)
    x, slope, _ = _posterior(trial, *torch.tensor([[0.3], [0.2], [0.0]]))
    prior = 0.2 * torch.softmax(-(grid**2) * 0.2 / 2, 0) + 0.8 * (grid.abs() < 1e-6)
    weights = prior * torch.exp(-((trial[:, None] - grid) ** 2) / 0.6)
    assert_close(x, weights @ grid / weights.sum(-1))
    assert_close(slope[0], torch.autograd.grad(x.sum(), trial)[0].mean())


def test_the_default_is_near_the_oracle_untrained():
    A = torch.randn(250, 500)
    layer, (x, y) = UnrolledLasso(A), draw(A, 32, snr=40)
    oracle = torch.zeros_like(x)
    for row, support, measured in zip(oracle, x != 0, y, strict=True):
        row[support] = torch.linalg.lstsq(A[:, support], measured[:, None]).solution[:, 0]
    assert decibels(layer(y), x) < decibels(oracle, x) + 1.5
    assert decibels(layer(x @ A.T), x) < -90


@every_method
def test_plain_adam_improves_every_method(method):
    A = torch.randn(60, 120)
    layer, (x, y) = UnrolledLasso(A, 4, method), draw(A, 256, snr=40)
    before, optimiser = decibels(layer(y), x), torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(30):
        signals, measured = draw(A, 32, snr=40)
        optimiser.zero_grad()
        (layer(measured) - signals).square().sum().log().backward()
        nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimiser.step()
    assert decibels(layer(y), x) < before - 0.5


AWKWARD = {
    "tall": lambda G: G.T,
    "repeated rows": lambda G: torch.cat([G, G[:30]]),
    "zero rows": lambda G: torch.cat([G, torch.zeros(5, 200)]),
    "ill-conditioned": lambda G: torch.logspace(0, -3, 100)[:, None] * G,
    "orthonormal rows": lambda G: torch.linalg.qr(G.T).Q.T,
    "zeros and ones": lambda G: (G > 0).float(),
    "uneven columns": lambda G: G * torch.logspace(0, -1, 200),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_whitening_survives(kind):
    A = AWKWARD[kind](torch.randn(100, 200)).requires_grad_()
    x, y = draw(A.detach(), 16, density=0.05)
    for method, goal in (("adaptive", -40), ("projsm", -6), ("cq", -6), ("alista", -20)):
        found = UnrolledLasso(A, method=method)(y)
        assert decibels(found, x) < goal, method
        assert torch.autograd.grad(found.sum(), A)[0].isfinite().all(), method


@every_method
@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_units_do_not_matter(method, size):
    A, y = torch.randn(10, 20), torch.randn(3, 10)
    layer = shaken(UnrolledLasso(A, 3, method))
    scaled = UnrolledLasso(size * A, 3, method)
    scaled.offsets, scaled.solver = layer.offsets, layer.solver
    assert_close(layer(size * y) / size, layer(y), rtol=1e-3, atol=1e-4)
    assert_close(scaled(y) * size, layer(y), rtol=1e-3, atol=1e-4)


@every_method
def test_every_kind_of_matrix_gives_the_same_answer(method, float64):
    A, y = torch.randn(10, 20) * (torch.rand(10, 20) < 0.5), torch.randn(3, 10)
    free = operators.MatrixFree(lambda x: x @ A.T, (10, 20))
    for other in (A.numpy(), A.to_sparse_csr(), scipy.sparse.csr_array(A.numpy()), free):
        # The norm of any but a dense matrix may be an estimate, 5% too large.
        slack = 1e-9 if METHODS[method].whitens or isinstance(other, np.ndarray) else 0.03
        found = UnrolledLasso(other, 4, method)(y.numpy())
        assert_close(found, UnrolledLasso(A, 4, method)(y), rtol=0, atol=slack)


@pytest.mark.parametrize("method", ["adaptive", "projsm", "cq", "fista", "alista"])
def test_a_huge_sparse_matrix_stays_sparse(method):
    n = 100_000
    x = torch.randn(n) * (torch.rand(n) < 0.05)
    layer = UnrolledLasso(2 * scipy.sparse.eye(n, dtype=np.float32), 10, method, learn_matrix=True)
    found = layer(2 * x)
    found.sum().backward()
    assert decibels(found, x) < -12
    assert layer.A.values.grad.isfinite().all()


def test_the_default_recovers_without_a_factorisation(monkeypatch):
    monkeypatch.setattr(factorisation, "_MOST_ROWS", 0)
    A = torch.randn(200, 400)
    x, y = draw(A, 8, density=0.07)
    for matrix in (A, operators.MatrixFree(lambda x: x @ A.T, (200, 400))):
        assert decibels(UnrolledLasso(matrix)(y), x) < -60


@every_method
@pytest.mark.parametrize("kind", ["wide", "tall", "tied"])
def test_gradients_match_finite_differences(method, kind, float64):
    A = torch.randn(7, 4) if kind == "tall" else torch.randn(4, 7)
    if kind == "tied" and METHODS[method].whitens:  # AAᵀ then has two double eigenvalues.
        A = torch.block_diag(A[:2, :4], A[:2, :4])
    layer = shaken(UnrolledLasso(A, 3, method))
    names = ["A.matrix", *(name for name, _ in layer.named_parameters())]
    inputs = [t.detach().clone().requires_grad_() for t in (A, *layer.parameters())]

    def output(y, *tensors):
        return torch.func.functional_call(layer, dict(zip(names, tensors, strict=True)), y)

    y = torch.randn(2, len(A), requires_grad=True)
    assert torch.autograd.gradcheck(output, (y, *inputs), fast_mode=True)


@every_method
def test_zero_and_bad_samples_spoil_nothing(method):
    layer = shaken(UnrolledLasso(torch.randn(10, 20), 4, method, learn_matrix=True))
    y = torch.randn(5, 10)
    y[2], y[3, 1], y[4, 0] = 0.0, torch.nan, torch.inf
    found, alone = layer(y.requires_grad_()), layer(y[:2])
    assert (found[2] == 0).all()
    assert found[3:].isnan().all()
    assert_close(found[:2], alone, rtol=1e-4, atol=1e-5)
    gradients = (torch.autograd.grad(x.sum(), [y, *layer.parameters()]) for x in (found, alone))
    assert_close(*gradients, rtol=1e-2, atol=1e-3)


@every_method
def test_a_zero_matrix_gives_zeros(method):
    assert (UnrolledLasso(torch.zeros(3, 5), 3, method)(torch.randn(2, 3)) == 0).all()


@every_method
@pytest.mark.parametrize("batch", [(), (1,), (6,), (2, 3), (0,)])
def test_batches_act_as_a_loop_does(method, batch, float64):
    layer, y = shaken(UnrolledLasso(torch.randn(6, 9), 3, method)), torch.randn(*batch, 6)
    found, steps = layer(y), list(layer.iterates(y))
    assert found.shape == (*batch, 9)
    assert len(steps) == 3
    assert torch.equal(steps[-1], found)
    for row, one in zip(found.reshape(-1, 9), y.reshape(-1, 6), strict=True):
        assert_close(row, layer(one))


@every_method
def test_parameters_stay_in_their_ranges(method):
    layer = shaken(UnrolledLasso(torch.randn(6, 9).double(), 5, method), size=100)
    plan = layer.schedule()
    assert plan.keys() == set(layer.offsets)
    for name, values in plan.items():
        low, high = layer.solver.ranges[name]
        assert values.shape == (5,)
        assert ((values > low) & (values < high)).all()


@pytest.mark.parametrize("form", [{}, {"penalty": 0.5}, {"radius": 3.0}, {"noise": 0.5}])
def test_solve_reaches_the_convex_answer_from_a_bad_layer(form, float64):
    cp = pytest.importorskip("cvxpy")
    A, y, x = torch.randn(10, 20), 3 * torch.randn(10), cp.Variable(20)
    misfit, size = A.numpy() @ x - y.numpy(), cp.norm1(x)
    if "penalty" in form:
        cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + 0.5 * size)).solve("CLARABEL")
    elif "radius" in form:
        cp.Problem(cp.Minimize(cp.norm2(misfit)), [size <= 3]).solve("CLARABEL")
    else:
        cp.Problem(cp.Minimize(size), [cp.norm2(misfit) <= form.get("noise", 0)]).solve("CLARABEL")
    solution = shaken(UnrolledLasso(A, 4), size=2).solve(y, **form)
    assert solution.converged
    assert_close(solution.x, torch.from_numpy(x.value), rtol=0, atol=1e-3)


def test_solve_gives_a_bad_sample_its_own_status():
    y = torch.randn(2, 10)
    y[1, 0] = torch.nan
    solution = UnrolledLasso(torch.randn(10, 20)).solve(y, penalty=0.5, on_failure="ignore")
    assert solution.status.tolist() == [tv.Status.CONVERGED, tv.Status.NOT_FINITE]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: UnrolledLasso(A, 0), ValueError, "steps must be"),
        (lambda A: UnrolledLasso(A, method="amp"), ValueError, "method must be one of"),
        (lambda A: UnrolledLasso(A.expand(2, 3, 5)), ValueError, "one matrix"),
        (lambda A: UnrolledLasso(A[:0]), ValueError, "at least one row"),
        (lambda A: UnrolledLasso(A)(torch.ones(3, 2)), ValueError, r"\(\*batch, 3\)"),
        (lambda A: UnrolledLasso(A)(torch.ones(3).double()), TypeError, "y is torch.float64"),
        (lambda A: UnrolledLasso(operators.Identity(3), learn_matrix=True), TypeError, "Identity"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.ones(3, 5))
