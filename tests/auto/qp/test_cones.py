"""Programs with second-order cones."""

import itertools

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from tests.auto.qp.programs import program, sample
from torchvi import Status, operators, problems, qp

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.parametrize("path", ["sparse", "tensors"], indirect=True),
]
CONES = [3, 1, 4, 2]


def conic(samples, kind="plain"):
    """`program` with cones after its rows. Some hold at their boundary and some have room."""
    data = program(samples, kind)
    inside, G = qp(**data | {"P": 1.0, "q": 0.0}).x, torch.randn(sum(CONES), 8)
    tails = [0.3 * torch.randn(samples, size - 1) for size in CONES]
    slack = [torch.cat([t.norm(dim=-1, keepdim=True) + 0.3, t], -1) for t in tails]
    h = torch.cat([data["h"], inside @ G.T + torch.cat(slack, -1)], -1)
    return data | {"G": torch.cat([data["G"], G]), "h": h}


def oracle(P, q, G, h, A, b, lb, ub, soft=None):
    """CVXPY's x, and its multipliers of the rows of G as derivatives of the optimal value."""
    P, q, G, h, A, b, lb, ub = (t.numpy() for t in (P, q, G, h, A, b, lb, ub))
    x, starts = cp.Variable(len(q)), torch.tensor([5, *CONES]).cumsum(0).tolist()
    s, objective = cp.Variable(len(h)), cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x
    pairs = itertools.pairwise(starts)
    excess = [(cp.norm(s[i + 1 : j]) if j > i + 1 else 0) - s[i] for i, j in pairs]
    constraints = [G @ x + s == h, x >= lb, x <= ub]
    if soft is None:
        constraints += [A @ x == b, s[:5] >= 0, *(each <= 0 for each in excess)]
    else:
        objective += soft * (cp.norm1(A @ x - b) + cp.sum(cp.neg(s[:5])) + sum(map(cp.pos, excess)))
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **tight)
    return torch.tensor(x.value), -torch.tensor(constraints[0].dual_value)


@pytest.mark.parametrize("kind", ["plain", "low rank", "linear"])
def test_agrees_with_cvxpy(kind, path):
    data = conic(9, kind)
    solution = qp(**data, cones=CONES)
    for i in (0, 8):
        found = solution.x[i], solution.inequality[i]
        assert_close(found, oracle(**sample(data, i)), atol=1e-4, rtol=1e-4)
    single = qp(**{name: t.float() for name, t in data.items()}, cones=CONES)
    assert_close(single.x, solution.x.float(), atol=1e-4, rtol=0)


def test_a_projection_and_its_jacobian_inside_outside_and_at_the_apex(path):
    points = torch.tensor([[2.0, 1.0, 0.5], [0.5, 3.0, -4.0], [-3.0, 1.0, 1.0], [1.0, 0.0, 0.0]])
    weights = torch.randn(4, 3)

    def project(v):
        return qp(1.0, -v, -torch.eye(3), 0.0, cones=[3]).x

    found, expected = (
        torch.autograd.functional.vjp(f, points, weights)
        for f in (project, tv.sets.SecondOrderCone())
    )
    assert_close(found, expected, atol=1e-12, rtol=0)


@pytest.mark.parametrize("soft", [None, 0.3])
@pytest.mark.parametrize("kind", ["plain", "linear"])
def test_gradients_in_every_argument_match_finite_differences(kind, soft, path):
    data = conic(3, kind) | ({"soft": torch.full((3,), soft)} if soft else {})
    P = data.pop("P")
    root = torch.linalg.cholesky(P) if P.any() else torch.zeros(8, 1)

    def solve(root, *values):
        solution = qp(root @ root.T, **dict(zip(data, values, strict=True)), cones=CONES)
        return torch.cat([solution.x, solution.multiplier, solution.bound], -1)

    leaves = [t.requires_grad_() for t in (root, *data.values())]
    assert torch.autograd.gradcheck(solve, leaves, fast_mode=True)


def test_second_derivatives_see_the_curvature_of_a_ball(path):
    G, h = torch.cat([torch.zeros(1, 3), -torch.eye(3)]), torch.tensor([2.0, 0.0, 0.0, 0.0])
    q = torch.randn(3, 3)
    found, expected = (
        torch.autograd.functional.hessian(lambda q, f=f: f(q)[:, 0].sum(), q)
        for f in (
            lambda q: qp(None, q, G, h, cones=[4]).x,
            lambda q: -2 * q / q.norm(dim=-1, keepdim=True),
        )
    )
    assert_close(found, expected, atol=1e-6, rtol=1e-6)


def test_a_soft_cone_pays_for_the_excess_of_its_norm(path):
    data = conic(3)
    data["h"] = data["h"] - 1
    solution = qp(**data, cones=CONES, soft=0.4)
    assert_close(solution.x[0], oracle(**sample(data, 0), soft=0.4)[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_units_of_a_cone_a_column_and_the_objective_do_not_matter(unit, path):
    data, e, d = conic(4), torch.ones(15), torch.ones(8)
    e[5:8], d[2] = unit, 1 / unit
    scaled = data | {"G": e[:, None] * data["G"] * d, "h": e * data["h"], "A": data["A"] * d}
    scaled |= {"P": unit * d[:, None] * data["P"] * d, "q": unit * d * data["q"]}
    scaled |= {"lb": data["lb"] / d, "ub": data["ub"] / d}
    assert_close(qp(**scaled, cones=CONES).x * d, qp(**data, cones=CONES).x, atol=1e-9, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_line_that_misses_a_ball_is_infeasible(dtype, path):
    G, h = torch.cat([torch.zeros(1, 2), -torch.eye(2)]).to(dtype), [1.0, 0.0, 0.0]
    b = torch.tensor([[1.0], [4.9], [5.1], [100.0]], dtype=dtype)
    solution = qp(None, [1.0, 0.0], G, h, [[3.0, 4.0]], b, cones=[3], on_failure="ignore")
    assert solution.status.tolist() == [Status.CONVERGED] * 2 + [Status.INFEASIBLE] * 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_cost_outside_the_dual_cone_is_unbounded(dtype, path):
    q = torch.tensor([[5.1, 3, 4], [4.9, 3, 4], [-1, 0, 0], [0, 1, 0]], dtype=dtype)
    solution = qp(None, q, -torch.eye(3, dtype=dtype), [0.0, 1, 2], cones=[3], on_failure="ignore")
    assert solution.status.tolist() == [Status.CONVERGED] + [Status.UNBOUNDED] * 3
    assert_close(solution.x[0], q.new_tensor([0, -1, -2]))


@pytest.mark.parametrize("bound", [1e6, 1e15, torch.inf])
def test_a_loose_cone_changes_nothing(bound, path):
    data = program(3)
    G, h = torch.cat([data["G"], torch.zeros(1, 8), torch.eye(8)]), torch.zeros(3, 9)
    h[:, 0] = bound
    loose = qp(**data | {"G": G, "h": torch.cat([data["h"], h], -1)}, cones=[9])
    assert_close(loose.x, qp(**data).x)


def test_a_layer_a_warm_start_and_matrix_free_steps_agree(path):
    data = conic(3)
    cold, G = qp(**data, cones=CONES), data["G"]
    layer = tv.layers.QPLayer(**{k: t for k, t in data.items() if k != "q"}, cones=CONES)
    warm = layer.solve(data["q"], init=cold)
    assert_close(warm.x, cold.x)
    assert not warm.steps.any()
    assert problems.QP(**data, cones=CONES).residual(cold.x, cold.multiplier).max() < 1e-12
    if path == "tensors":
        free = operators.MatrixFree(lambda x: x @ G.T, G.shape)
        assert_close(qp(**data | {"G": free}, cones=CONES, rtol=1e-4).x, cold.x, atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("cones", "error", "message"),
    [
        (3, TypeError, r"cones must be a list of sizes, such as \[3\]"),
        ([2.0], TypeError, "cones must be a list of sizes"),
        ([3, 0], ValueError, "each must be at least 1"),
        ([3, 3], ValueError, "cones has 6 rows in all, but G has only 5"),
    ],
)
def test_bad_sizes_are_named(cones, error, message, path):
    with pytest.raises(error, match=message):
        qp(**program(2), cones=cones)
