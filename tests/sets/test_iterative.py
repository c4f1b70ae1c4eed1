"""Projections that search: their hard cases, and how they fail."""

import pytest
import scipy.optimize
import torch
from torch import nn
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torchvi import ConvergenceWarning, operators, problems, sets, solve
from torchvi.sets.level import outer_approximation

pytestmark = pytest.mark.usefixtures("float64")


def disc(x):
    return (x * x).sum(-1) - 1


@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.to_sparse])
def test_zero_and_absent_rows(convert):
    x, A = torch.tensor([0.0, 2.0]), torch.tensor([[0.0, 0], [1, 0], [-1, 0]])
    for kind in (sets.Affine, sets.Polyhedron):
        assert_close(kind(convert(A), [0, -1, 1])(x), torch.tensor([-1.0, 2.0]))
        assert_close(kind(convert(A[:0]), torch.zeros(0))(x), x)
    both = sets.Intersection([sets.HalfSpace([0, 0], 0), sets.Hyperplane([1, 0], -1)])
    assert_close(both(x), torch.tensor([-1.0, 2.0]))


@pytest.mark.parametrize("kind", [sets.Affine, sets.Polyhedron])
def test_the_scale_of_a_row_does_not_matter(kind):
    A, b, x, scale = torch.randn(4, 7), torch.randn(4), torch.randn(5, 7), torch.logspace(-9, 9, 4)
    found = kind((scale[:, None] * A).float(), (scale * b).float())(x.float())
    assert_close(found, kind(A, b)(x).float())


@pytest.mark.parametrize("kind", [sets.Affine, sets.Polyhedron])
def test_an_optimiser_step_is_followed(kind):
    part, x = kind(nn.Parameter(torch.randn(3, 5)), -torch.ones(3)), torch.randn(4, 5)
    with torch.no_grad():
        before = part(x)
    part(x).square().sum().backward()
    torch.optim.SGD(part.parameters(), lr=0.1).step()
    with torch.no_grad():
        assert_close(part(x), kind(part.A.matrix.clone(), part.b)(x))
        assert not torch.allclose(part(x), before)


def test_a_large_matrix_free_affine_set():
    flat = sets.Affine(operators.Mask(torch.arange(20_000) % 2 == 0), 0.0)
    x = torch.randn(20_000, requires_grad=True)
    odd = torch.arange(20_000) % 2.0
    assert_close(flat(x), x * odd)
    assert_close(torch.autograd.grad(flat(x).sum(), x)[0], odd)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degenerate_polyhedra_satisfy_the_optimality_conditions(dtype):
    for _ in range(10):  # Small integers make many rows repeat, and meet at one vertex.
        A = torch.randint(-1, 2, (30, 4)).double()
        b, x = A @ torch.randn(4) + (torch.rand(30) < 0.3), 5 * torch.randn(4, 4)
        slack = 200 * torch.finfo(dtype).eps
        found = sets.Polyhedron(A.to(dtype), b.to(dtype))(x.to(dtype)).double()
        for start, point in zip(x, found, strict=True):
            assert (A @ point - b).max() < slack
            assert scipy.optimize.nnls((A.T * (A @ point - b > -slack)), start - point)[1] < slack


@pytest.mark.parametrize(
    "make",
    [
        lambda gap: sets.Polyhedron([[1, 0], [-1, 0]], torch.stack([0 * gap, -gap], -1)),
        lambda gap: sets.Intersection([sets.HalfSpace([1, 0], -gap), sets.NonNegative()]),
        lambda gap: sets.LevelSet(lambda x: (x * x).sum(-1) + gap),
        lambda gap: sets.LevelSet(lambda x: x.abs().sum(-1) + gap),
        lambda gap: sets.Affine(
            torch.tensor([[1.0, 0], [1, 0]]).to_sparse(), torch.stack([-gap, gap.abs()], -1)
        ),
    ],
)
def test_an_empty_set_warns_and_spoils_only_its_sample(make, monkeypatch):
    monkeypatch.setattr("torchvi.sets.dykstra._PATIENCE", 50)
    monkeypatch.setattr("torchvi.sets.level_search._PATIENCE", 50)
    x = torch.tensor([2.0, 1.5])
    with pytest.warns(ConvergenceWarning, match=r"unfinished for 1 of 2 samples \(1\)"):
        found = make(torch.tensor([-1.0, 1.0]))(x)
    assert_close(found[0], make(torch.tensor(-1.0))(x))
    assert found[1].isnan().all()


def test_an_intersection_gives_the_nearest_point_and_not_just_any():
    wedge = sets.Intersection([sets.HalfSpace([0, 1], 0), sets.HalfSpace([1, 1], 0)])
    assert_close(wedge([2.0, 1.0]), torch.tensor([0.5, -0.5]))  # In turn they give (1, −1).


@pytest.mark.parametrize("scale", [1e-3, 1e3, 1e6])
def test_transport_far_from_and_near_to_the_set(scale):
    x, ones = scale * torch.randn(12, 12), torch.ones(12)
    found = sets.TransportPolytope(ones, ones)(x)
    if scale < 1:  # No entry is cut off.
        wanted = x - x.mean(0) - x.mean(1, keepdim=True) + x.mean() + 1 / 12
    else:  # The best assignment.
        wanted = torch.eye(12)[scipy.optimize.linear_sum_assignment(-x)[1]]
    assert_close(found, wanted)


def test_transport_with_masked_scores_and_an_empty_row():
    part = sets.TransportPolytope([1, 1, 0], [1, 1])
    x = torch.tensor([[0, -torch.inf], [5, 0], [1, 2]])
    assert_close(part(x), torch.eye(3, 2))
    assert_close(jacobian(part, x), torch.zeros(3, 2, 3, 2))


def test_a_cut_is_the_projection_onto_the_linearised_set():
    at, x = torch.randn(2, 8, 3)
    plane = sets.HalfSpace(2 * at, 2 * (at * at).sum(-1) - disc(at))
    assert_close(sets.LevelSet(disc).cut(at, x), plane(x))


def test_a_cut_at_a_zero_subgradient_moves_nothing():
    at, x = torch.zeros(2), torch.tensor([3.0, 4.0])
    by_at, by_x = jacobian(sets.LevelSet(disc).cut, (at, x))
    assert_close((by_at, by_x), (torch.zeros(2, 2), torch.eye(2)))


def test_the_inner_loop_counts_its_steps_and_nears_the_projection():
    axes = torch.tensor([1.0, 4.0])
    ellipse, x = sets.LevelSet(lambda x: disc(axes * x)), torch.tensor([[0.1, 0.1], [2.0, 1.0]])
    (_, few), (point, many) = (outer_approximation(ellipse, x, e, 5000) for e in (1e-1, 1e-4))
    assert few[0] == many[0] == 0
    assert 0 < few[1] < many[1] < 5000
    assert torch.equal(point[0], x[0])
    assert 0 < disc(axes * point[1]) <= 1e-4
    assert_close(point, ellipse(x), rtol=0, atol=1e-2)
    assert_close(outer_approximation(ellipse, x, 0.0, 1)[0], ellipse.cut(x, x))  # (3.12)


@pytest.mark.parametrize(("n", "error"), [(60, 1e-12), (300, 1e-5)])
def test_a_level_set_of_the_l1_norm_is_the_l1_ball(n, error):
    x = torch.randn(2, n)
    found = sets.LevelSet(lambda x: x.abs().sum(-1) - n / 8)(x)
    assert_close(found, sets.L1Ball(n / 8)(x), rtol=0, atol=error)


def l1_level_set(radius):
    return sets.LevelSet(lambda x: x.abs().sum(-1) - radius)


def gradients(make, x):
    """Those of a fixed sum of the projection's entries, by x and by each sample's radius."""
    x, radius = x.clone().requires_grad_(), x.new_ones(x.shape[:-1]).requires_grad_()
    return torch.autograd.grad(make(radius)(x), (x, radius), x.detach().flip(-1).cos())


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
@pytest.mark.parametrize(("n", "scale"), [(20, 0.1), (20, 2), (20, 100), (50, 2)])
def test_the_gradient_where_many_kinks_meet(n, scale, dtype, error):
    x = scale * torch.randn(6, n, dtype=dtype)
    assert_close(gradients(l1_level_set, x), gradients(sets.L1Ball, x), rtol=0, atol=error)


def test_the_gradient_at_kinks_that_the_search_need_not_meet():
    x = torch.tensor([[3, 2.5, 0], [3, 0.1, 0.1], [3, 0, 0], [0.1, 0, 0.2]])
    assert_close(gradients(l1_level_set, x), gradients(sets.L1Ball, x))


@pytest.mark.filterwarnings("ignore:The implicit gradient is inexact")
def test_the_gradient_takes_its_curvature_from_the_result():
    def level(radius):
        return sets.LevelSet(lambda x: x.unflatten(-1, (3, 2)).norm(dim=-1).sum(-1) - radius)

    x = 2 * torch.randn(6, 6)
    assert_close(gradients(level, x), gradients(lambda r: sets.GroupBall([2, 2, 2], r), x))


def test_backward_warns_of_kinks_in_too_many_dimensions():
    x = (torch.tensor([[1e-3], [1.0]]) * torch.randn(130)).requires_grad_()
    found = l1_level_set(60)(x)
    with pytest.warns(ConvergenceWarning, match=r"may be wrong for 1 of 2 samples \(1\)"):
        found.sum().backward()


def test_backward_warns_of_a_kink_that_only_the_search_met(monkeypatch):
    monkeypatch.setattr("torchvi.sets.level_gradient._MISSES", 0)
    found = l1_level_set(1)(torch.tensor([3, 2.5, 0.1], requires_grad=True))
    with pytest.warns(ConvergenceWarning, match="may be wrong for the sample"):
        found.sum().backward()


@pytest.mark.parametrize("c", [disc, lambda x: x.abs().sum(-1) - 1])
def test_a_distant_point_lands_in_a_level_set(c):
    x = torch.logspace(0.5, 12, 24).unsqueeze(-1) * nn.functional.normalize(torch.randn(24, 3))
    assert c(sets.LevelSet(c)(x.float())).max() < 2e-5


def test_a_solve_that_pulls_hard_on_a_level_set():
    target = torch.tensor([3000, 4000, 0]).float()
    solution = solve(problems.VI(lambda x: x - target, sets.LevelSet(disc)), 0 * target)
    assert solution.converged
    assert_close(solution.x, target / 5000)


def test_a_level_set_of_a_long_ellipsoid():
    d, x = torch.logspace(0, 3, 20), torch.randn(20)
    root = scipy.optimize.brentq(
        lambda t: disc(d.sqrt() * x / (1 + t * d)).item(), 0, 1e3, xtol=1e-15
    )
    found = sets.LevelSet(lambda x: disc(d.sqrt() * x))(x)
    assert_close(found, x / (1 + root * d), rtol=0, atol=1e-11)


def test_a_level_set_with_both_curvature_and_kinks():
    level = sets.LevelSet(lambda x: disc(x).maximum(x.amax(-1) - 0.3))
    same, x = sets.Intersection([sets.Ball(1), sets.Box(None, 0.3)]), torch.randn(4, 6)
    assert_close(level(x), same(x), rtol=0, atol=1e-7)
    assert_close(jacobian(level, x[0]), jacobian(same, x[0]), rtol=0, atol=1e-5)


def test_points_in_or_near_a_level_set_are_cheap():
    calls = []
    level = sets.LevelSet(lambda x: calls.append(1) or disc(x), lambda x: 2 * x)
    x = nn.functional.normalize(torch.randn(9, 50))
    assert torch.equal(level(0.9 * x), 0.9 * x)
    assert len(calls) == 1
    assert_close(level(1.00001 * x), x)
    assert len(calls) < 8


def test_too_few_cuts_warn(monkeypatch):
    monkeypatch.setattr("torchvi.sets.level_search._CUTTING_STEPS", 3)
    x = torch.randn(30)
    with pytest.warns(ConvergenceWarning, match="L1Ball"):
        found = sets.LevelSet(lambda x: x.abs().sum(-1) - 1)(x)
    assert (found - x).norm() < sets.L1Ball(1).distance(x)


def test_a_loop_that_cannot_warn_gives_nan_and_not_a_wrong_point():
    found = torch.vmap(sets.LevelSet(lambda x: x.abs().sum(-1) - 1, torch.sign))(torch.randn(1, 30))
    assert found.isnan().all()


def test_a_level_set_whose_boundary_passes_through_the_origin():
    center, x = torch.randn(50, 5).float(), 1e-4 * torch.randn(50, 5).float()
    level = sets.LevelSet(lambda x: ((x - center) ** 2).sum(-1) - (center**2).sum(-1))
    assert_close(level(x), sets.Ball(center.norm(dim=-1), center)(x), rtol=0, atol=2e-6)


def test_forward_mode_needs_no_grad_mode_and_a_kink_under_torch_func_gives_nan():
    x, v = torch.tensor([[3.0, 4.0], [1.0, 0.0]], dtype=torch.float64)
    wanted = torch.func.jvp(sets.Ball(1.0), (x,), (v,))
    disc = sets.LevelSet(lambda x: (x * x).sum(-1) - 1)
    for part in (disc, sets.Intersection([sets.Ball(1.0), sets.NonNegative()])):
        with torch.no_grad():
            assert_close(torch.func.jvp(part, (x,), (v,)), wanted)
    diamond = sets.LevelSet(lambda x: x.abs().sum(-1) - 0.5)
    assert torch.func.jvp(diamond, (x,), (v,))[0].isnan().all()
