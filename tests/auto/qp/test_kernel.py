"""The active-set kernel at extreme scales, and the numbers that it reports."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.auto.qp.programs import program
from torchvi import qp
from torchvi._kernels.qp import batch
from torchvi.engine.options import ResolvedOptions
from torchvi.solvers.qp.active_set import DualActiveSet

pytestmark = pytest.mark.usefixtures("float64")
INF = torch.inf


def gradients(data, weights, **options):
    """x, and the gradient of ⟨weights, x⟩ in each tensor."""
    leaves = {name: t.clone().requires_grad_() for name, t in data.items()}
    x = qp(**leaves, **options).x
    found = torch.autograd.grad((weights * x).sum(), list(leaves.values()))
    return x.detach(), dict(zip(leaves, found, strict=True))


@pytest.mark.parametrize(("P", "cost"), [(None, 1e9), (None, 1e14), ([[1e-9, 0], [0, 0]], 1.0)])
def test_the_gradient_at_a_vertex_does_not_depend_on_the_costs_scale(P, cost):
    A = torch.tensor([[-1.0, 1.0]], requires_grad=True)
    qp(P, cost * torch.tensor([6.0, 3.0]), A=A, b=0.0, lb=[-INF, -2.0], ub=1.0).x[0].backward()
    assert_close(A.grad, torch.tensor([[-2.0, -2.0]]))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("kind", ["linear", "low rank"])
def test_scaling_the_objective_leaves_the_gradients_in_the_constraints(kind, scale):
    data, weights = program(100, kind), torch.randn(100, 8)
    x, expected = gradients(data, weights)
    scaled = data | {"P": scale * data["P"], "q": scale * data["q"]}
    found_x, found = gradients(scaled, weights)
    assert_close(found_x, x, rtol=0, atol=1e-6)
    for name in ("G", "h", "A", "b", "lb", "ub"):
        assert_close(found[name], expected[name], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("P", [None, 1e-3])
@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize("huge", [1e10, 1e16, 1e30])
def test_a_huge_cost_forbids_a_choice(huge, as_rows, P):
    eye, ones = torch.eye(4), torch.ones(1, 4)
    A = torch.cat([torch.kron(eye, ones), torch.kron(ones, eye)])
    costs = torch.rand(30, 4, 4).masked_fill((torch.rand(30, 4, 4) < 0.4) & (eye == 0), huge)
    costs[0] = torch.tensor(
        [[1, 3, huge, huge], [4, 2, huge, huge], [huge, huge, 5, huge], [huge] * 3 + [1]]
    )
    choices = eye[torch.tensor(list(itertools.permutations(range(4))))].flatten(1)
    values, best = (costs.flatten(1) @ choices.T).topk(2, largest=False)
    clear = values[:, 1] - values[:, 0] > 0.01
    positive = {"G": -torch.eye(16), "h": 0.0} if as_rows else {"lb": 0.0}
    x, found = gradients({"q": costs.flatten(1)}, torch.randn(16), P=P, A=A, b=1.0, **positive)
    assert not found["q"][clear].any()
    assert_close(x[clear], choices[best[clear, 0]], rtol=0, atol=1e-6)


def conditioned(samples, rows, columns, condition):
    U, V = (torch.linalg.qr(torch.randn(samples, size, rows))[0] for size in (rows, columns))
    return U * condition ** -torch.linspace(0, 1, rows) @ V.mT


def relative_errors(found, expected):
    return (found - expected).flatten(1).norm(dim=-1) / expected.flatten(1).norm(dim=-1)


@pytest.mark.parametrize("rows", [2, 4])
def test_float32_gradients_with_nearly_dependent_equalities(rows):
    A, weights = conditioned(200, rows, 8, 1e6).float(), torch.randn(200, 8)
    P = conditioned(200, 8, 8, 3)
    data = {
        "P": P @ P.mT,
        "q": torch.randn(200, 8),
        "A": A,
        "b": (A @ torch.randn(200, 8, 1).float())[..., 0],
    }
    data = {name: t.float() for name, t in data.items()}
    x, found = gradients(data, weights)
    P, q, A, b = leaves = [t.double().requires_grad_() for t in data.values()]
    Q, R = torch.linalg.qr(A.mT)
    K = torch.cat(
        [torch.cat([(P + P.mT) / 2, Q], -1), torch.nn.functional.pad(Q.mT, (0, rows))], -2
    )
    exact = torch.linalg.solve(K, torch.cat([-q, torch.linalg.solve(R.mT, b)], -1))[:, :8]
    expected = torch.autograd.grad((weights * exact).sum(), leaves)
    for pair in zip((x, *found.values()), (exact, *expected), strict=True):
        assert relative_errors(*pair).max() < 0.01


def by_kernel(P, q, **rest):
    given = {"A": None, "b": 0.0, "G": None, "h": 0.0} | rest
    options = {"dtype": q.dtype, "rtol": 1e-8, "max_steps": 1000, "keep": True}
    return batch.solve_batch(q.shape[:-1], q.shape[-1], P=P, q=q, **given, **options)


@pytest.mark.parametrize("condition", [1e2, 1e8, 1e10, 1e12, 1e13])
def test_the_error_estimate_covers_the_error(condition):
    root, x = conditioned(200, 6, 6, condition**0.5), torch.randn(200, 6)
    P = root @ root.mT
    found = by_kernel(P, -(P @ x.unsqueeze(-1)).squeeze(-1)).answers
    error = (torch.from_numpy(found.x) - x).abs().amax(-1) / x.abs().amax(-1)
    estimate = torch.from_numpy(found.error[:, 0])
    assert (error[estimate < 0.01] < 0.01).all()
    assert (error <= 10 * estimate).double().mean() > 0.9
    assert (estimate < 0.01).all() or condition > 1e10


def proposal(max_steps=1000, **data):
    problem, options = tv.problems.QP(**data), ResolvedOptions.of({"max_steps": max_steps})
    return problem, DualActiveSet().solve(problem, None, torch.empty(0), options)


@pytest.mark.parametrize("max_steps", [4, 1000])
@pytest.mark.parametrize("soft", [None, 0.5])
@pytest.mark.parametrize("kind", ["plain", "correlated", "low rank", "linear", "many rows"])
def test_the_kernels_residual_is_small_where_the_problems_own_is(kind, soft, max_steps):
    problem, found = proposal(max_steps, **program(50, kind), soft=soft)
    own = problem.sized(8).measure(found.point, torch.zeros(8))
    claimed, met = ((value <= 1e-9 * scale).all(-1) for value, scale in (found.residual, own))
    assert met[claimed].all()
    assert claimed.sum() >= 49 if max_steps > 4 else not met.all()


def test_the_kernel_offers_certificates():
    P, q = torch.tensor([[4.0, 2.0], [2.0, 1.0]]), torch.randn(20, 2)
    ray = proposal(P=P, q=q)[1].certificate.x
    assert_close(ray @ P, torch.zeros(20, 2))
    assert ((ray * q).sum(-1) < 0).all()
    assert (qp(P, q, on_failure="ignore").status == tv.Status.UNBOUNDED).all()
    G, h = torch.tensor([[1.0, 1.0], [0.0, 1.0], [-2.0, -2.0]]), torch.tensor([1.0, 9.0, -3.0])
    farkas = proposal(P=1.0, q=q, G=G, h=h)[1].certificate.multiplier
    assert_close(farkas, torch.tensor([-1.0, 0.0, -0.5]).expand(20, 3))


def test_a_row_that_holds_x_with_no_multiplier_stays_active():
    """Three rows meet at the origin. One multiplier is enough there, but x cannot move."""
    q = torch.tensor([-1.0, -1.0], requires_grad=True)
    qp(1.0, q, [[1, 1], [1, 0], [0, 1]], 0.0).x[0].backward()
    assert_close(q.grad, torch.zeros(2))


def test_a_solution_that_is_not_unique_raises_no_alarm():
    """Duals of linear classifiers on random labels, many of which have zero weights."""
    labels = torch.randn(300, 1, 40).sign()
    Z = torch.randn(300, 40, 5) * labels.mT
    found = by_kernel(Z @ Z.mT, -torch.ones(300, 40), A=labels, lb=0.0, ub=1.0).answers
    assert (found.size >= 0).mean() > 0.98
    assert found.error[found.size >= 0].max() < 1e-3


def test_a_cost_that_is_rounding_error_raises_no_alarm():
    costs = torch.tensor([1e-20, 1.0, 2.0])
    x = qp(None, costs, A=[[1, 1, 1], [1, -1, 0]], b=[1.0, 0.0], lb=0.0).x
    assert_close(x, torch.tensor([0.5, 0.5, 0.0]))


def test_factors_that_would_be_large_are_computed_again_in_backward(monkeypatch):
    data, weights = program(20, "many rows"), torch.randn(20, 8)
    own = data | {"G": data["G"].expand(20, -1, -1)}
    expected = [gradients(given, weights) for given in (data, own)]
    monkeypatch.setattr(batch, "_MOST_KEPT", 0)
    assert by_kernel(**data).answers.R.size == 0
    assert_close([gradients(given, weights) for given in (data, own)], expected)


@pytest.mark.parametrize("own", ["GA", "G", "A", "PGA", ""])
def test_an_empty_batch(own):
    data = {name: t.expand(0, *t.shape) if name in own else t for name, t in program(0).items()}
    x, found = gradients(data, torch.ones(8))
    assert x.shape == (0, 8)
    assert_close(found, {name: torch.zeros_like(t) for name, t in data.items()})


@pytest.mark.parametrize("stage", range(3), ids=["factor", "solve", "adjoint"])
def test_each_kernel_stops_once_the_flag_is_set(monkeypatch, stage):
    calls, run = itertools.count(), batch.run

    def interrupted(*arguments, flag):
        flag[0] = next(calls) == stage
        run(*arguments, flag=flag)

    monkeypatch.setattr(batch, "run", interrupted)
    data = {name: t for name, t in program(1).items() if name not in ("A", "b")}
    solved = by_kernel(**data)
    assert not solved.sensitivity(torch.Size([1]), torch.ones(8), torch.zeros(5)).v.any()
    assert solved.answers.x.any() == (stage == 2)
