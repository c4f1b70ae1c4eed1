"""The methods for a plain VI, against their published iterations and a known market."""

import numpy as np
import pytest
import torch
from numpy.linalg import norm

import torchvi as tv
from tests.solvers.catalogue import SOLVERS
from tests.solvers.paper import assert_same_path, monotone_matrix, states
from torchvi import operators, problems, sets, solvers

rng = np.random.default_rng(0)
M, START, BEST = monotone_matrix(rng, 4), rng.normal(size=4), np.array([1.0, 0.0, 2.0, 0.0])
q = np.array([0.0, 0.5, 0.0, 1.0]) - M @ BEST
PROBLEM, STEP = problems.VI(operators.Affine(M, q), sets.NonNegative()), 0.3 / norm(M, 2)
MONOTONE = ["Extragradient", "ForwardBackwardForward", "Popov", "ForwardReflectedBackward"]


def f(x):
    return M @ x + q


def move(x, direction, step=STEP):
    return np.maximum(x - step * direction, 0)


def projected_gradient(x):
    while True:
        yield (x := move(x, f(x)))


def fista(x):
    y, t = x, 1
    while True:
        x, old = move(y, f(y)), x
        t = 1 if (y - x) @ (x - old) > 0 else t
        y, t = x + (t - 1) / (new := (1 + (1 + 4 * t * t) ** 0.5) / 2) * (x - old), new
        yield x


def extragradient(x):
    while True:
        yield (x := move(x, f(move(x, f(x)))))


def tseng(x):
    while True:
        yield (y := move(x, f(x)))
        x = y - STEP * (f(y) - f(x))


def popov(x):
    y = x
    while True:
        y = move(x, f(y))
        yield (x := move(x, f(y)))


def reflected(x):
    old = x
    while True:
        x, old = move(x, 2 * f(x) - f(old)), x
        yield x


def golden_ratio(x, phi=1.5):
    old, step, theta = x, STEP, phi
    average = x
    yield (x := move(x, f(x)))
    while True:
        local = phi * theta / (4 * step) * (norm(x - old) / norm(f(x) - f(old))) ** 2
        new = min((1 / phi + 1 / phi**2) * step, local)
        average = ((phi - 1) * x + average) / phi
        x, old, step, theta = move(average, f(x), new), x, new, phi * new / step
        yield x


@pytest.mark.parametrize(
    ("solver", "published"),
    list(
        zip(
            ["ProjectedGradient", "FISTA", *MONOTONE, "GoldenRatio"],
            [projected_gradient, fista, extragradient, tseng, popov, reflected, golden_ratio],
            strict=True,
        )
    ),
)
def test_a_given_step_runs_the_published_iteration(solver, published):
    found = states(SOLVERS[solver](STEP), PROBLEM, START, 30)[1:]
    assert_same_path(
        [s.x for s in found], [x for _, x in zip(found, published(START), strict=False)]
    )


@pytest.mark.parametrize("given", [PROBLEM.f, lambda x: PROBLEM.f(x)], ids=["L", "search"])
def test_extragradient_is_fejer_monotone(given):
    found = states(solvers.Extragradient(), problems.VI(given, PROBLEM.domain), START, 40)
    assert (np.diff([norm(s.x.numpy() - BEST) for s in found]) < 0).all()


def test_the_gradient_method_keeps_its_rate_and_momentum_beats_it():
    slopes, start = np.logspace(-3, 0, 8), np.ones(8)
    problem = problems.VI(operators.Affine(np.diag(slopes)))
    plain, fast = (
        [slopes @ s.x.numpy() ** 2 / 2 for s in states(SOLVERS[name](), problem, start, 300)]
        for name in ("ProjectedGradient", "FISTA")
    )
    assert all(value <= start @ start / (2 * k) for k, value in enumerate(plain[1:], 1))
    assert fast[-1] < 1e-3 * plain[-1]


@pytest.mark.parametrize("solver", [*MONOTONE, "GoldenRatio", "SubgradientExtragradient"])
def test_a_line_search_solves_rock_paper_scissors_at_each_samples_own_scale(solver):
    gains, payoff = (
        torch.tensor([[1e-4], [1e4]]),
        torch.tensor([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]]),
    )
    problem = problems.VI(lambda x: gains * (x @ payoff), sets.Simplex())
    solution = SOLVERS[solver]()(problem, torch.tensor([0.7, 0.2, 0.1]))
    assert_same_path(solution.x, np.full((2, 3), 1 / 3), 1e-4)


@pytest.mark.parametrize(
    "solver",
    ["ProjectedGradient", *MONOTONE, "GoldenRatio", "ProjSM", "InexactPSALM", "DescentADM"],
)
def test_the_five_firm_cournot_market(solver, float64):
    c, beta = torch.tensor([10.0, 8, 6, 4, 2]), torch.tensor([1.2, 1.1, 1, 0.9, 0.8])

    def marginal_loss(q):
        total = q.sum(-1, keepdim=True)
        return c + (q / 5) ** (1 / beta) - (5000 / total) ** (1 / 1.1) * (1 - q / (1.1 * total))

    solution = SOLVERS[solver]()(problems.VI(marginal_loss, sets.NonNegative()), torch.ones(5))
    assert_same_path(solution.x, [36.93251, 41.81814, 43.70658, 42.65924, 39.17895], 1e-5)


@pytest.mark.parametrize("solver", ["ProjectedGradient", *MONOTONE, "GoldenRatio"])
@pytest.mark.parametrize("known", [True, False])
def test_a_constant_map_finds_a_vertex_with_finite_gradients(solver, known):
    cost = torch.tensor([2.0, 1.0, 3.0], requires_grad=True)
    constant = operators.Affine(torch.zeros(3, 3), cost) if known else lambda x: 0 * x + cost
    problem, start = problems.VI(constant, sets.Simplex()), torch.ones(3) / 3
    x = tv.Unrolled(SOLVERS[solver](), steps=30, learn="step")(problem, start).x
    assert_same_path(x.detach(), [0, 1, 0], 1e-4)
    assert torch.autograd.grad(x[1], cost)[0].isfinite().all()


@pytest.mark.parametrize("solver", ["ProjectedGradient", *MONOTONE])
def test_a_step_beyond_the_proof_is_refused(solver):
    with pytest.raises(ValueError, match="proved to converge only below"):
        SOLVERS[solver](10 * STEP)(PROBLEM)
