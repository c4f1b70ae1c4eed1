"""The simplex, the ℓ1 ball and their kin."""

import math

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from benchmarks.projections import ball_by_sorting, simplex_by_sorting
from tests.emulated import Operations
from torchvi import sets
from torchvi.sets.threshold import by_newton, by_sorting

pytestmark = pytest.mark.usefixtures("float64", "path")


@pytest.fixture(params=["kernel", "tensors"])
def path(request, monkeypatch):
    fewest = 0 if request.param == "kernel" else math.inf
    monkeypatch.setattr("torchvi.sets.simplex._FEWEST_FOR_KERNEL", fewest)


DRAWS = {
    "normal": torch.randn,
    "tied": lambda *shape: torch.randint(-3, 4, shape).double(),
    "heavy": lambda *shape: (5 * torch.randn(shape)).exp(),
    "geometric": lambda *shape: -(1.02 ** torch.arange(shape[-1])).expand(shape),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize("n", [1, 2, 50, 1031])
def test_agrees_with_sorting(draw, n):
    x, total = draw(2, 5, n), torch.logspace(-3, 3, 5)
    assert_close(sets.Simplex(total)(x), simplex_by_sorting(x, total[:, None]), rtol=0, atol=1e-5)
    outside = x.abs().sum(-1, keepdim=True) > total[:, None]
    wanted = torch.where(outside, ball_by_sorting(x, total[:, None]), x)
    assert_close(sets.L1Ball(total)(x), wanted, rtol=0, atol=1e-14 * x.abs().max() * n + 1e-14)
    assert_close(sets.Simplex(total)(x).sum(-1), total.expand(2, 5), rtol=1e-12, atol=0)


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_newton_and_sorting_find_the_same_threshold(draw):
    values, total = draw(4, 200), torch.tensor([[0.0], [0.1], [10.0], [1000.0]])
    found = by_newton(values, total)
    assert_close((values - found).relu().sum(-1, keepdim=True), total)
    assert_close(found, by_sorting(values, total))


def test_a_large_offset_costs_no_digits():
    x = (1e6 + torch.randint(0, 64, (8, 500)) / 16).float()
    for part in (sets.Simplex(1.0), sets.L1Ball(1.0), sets.Simplices([200, 300])):
        assert_close(part(x), part(x.double()).float(), rtol=0, atol=1e-7)


def test_half_precision_scores():
    x = torch.tensor([-2000, -2004], dtype=torch.half)
    assert_close(sets.Simplex()(x), torch.tensor([1, 0], dtype=torch.half))


@pytest.mark.parametrize("part", [sets.Simplex(), sets.Simplices([3]), sets.CappedSimplex(1)])
def test_masked_scores_get_nothing(part):
    x = torch.tensor([0.0, -torch.inf, 0.5])
    assert_close(part(x), torch.tensor([0.25, 0, 0.75]))
    assert_close(part(x[[0, 1, 1]]), torch.tensor([1.0, 0, 0]))
    wanted = torch.tensor([[0.5, 0, -0.5], [0, 0, 0], [-0.5, 0, 0.5]])
    assert_close(jacobian(part, x), wanted)
    assert_close(torch.func.jacfwd(part)(x), wanted)


@pytest.mark.parametrize(
    "make", [sets.L1Ball, sets.Ball, lambda radius: sets.GroupBall([1, 2], radius)]
)
def test_interior_points_and_extreme_radii(make):
    x = torch.tensor([0.2, -0.1, 0.0])
    for radius in (1.0, math.inf):
        assert torch.equal(make(radius)(x), x)
        assert_close(jacobian(make(radius), x), torch.eye(3))
        assert_close(jacobian(make(radius), 0 * x), torch.eye(3))
    assert torch.equal(make(0.0)(x), torch.zeros(3))


@pytest.mark.parametrize("make", [sets.L1Ball, sets.Simplex, lambda t: sets.Simplices([3], t)])
def test_a_set_of_size_zero_grows_toward_the_largest_entries(make):
    by_x, by_size = jacobian(
        lambda x, size: make(size)(x), (torch.tensor([2.0, 1.0, 2.0]), torch.tensor(0.0))
    )
    assert_close(by_x, torch.zeros(3, 3))
    assert_close(by_size, torch.tensor([0.5, 0, 0.5]))


@pytest.mark.parametrize("make", [sets.L1Ball, sets.Simplex])
def test_differentiates_twice_and_through_an_exported_program(make):
    x, size = torch.randn(3, 5, requires_grad=True), torch.tensor([0.5, 2, 20], requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda x, size: make(size)(x) ** 2, (x, size))
    part = make(size.detach())
    exported = torch.export.export(part, (x.detach(),), strict=False).module()
    assert_close(jacobian(exported, -x), jacobian(part, -x))


@pytest.mark.parametrize("n", [10, 5000])
def test_the_tensor_path_takes_few_operations_at_any_size(n):
    ball, x = sets.L1Ball(1.0), torch.empty(8, n, device="meta")
    with Operations() as operations:
        ball(x)
    assert 0 < operations.total <= 20


def test_vmap_over_the_radius_alone():
    x, radii = torch.randn(5), torch.tensor([0.5, 1.0, 20.0])
    assert_close(torch.vmap(lambda radius: sets.L1Ball(radius)(x))(radii), sets.L1Ball(radii)(x))


def test_simplices_equal_one_simplex_for_each_group():
    sizes = torch.randint(1, 11, (40,)).tolist()
    x, totals = torch.randn(3, sum(sizes)), torch.rand(3, 40).round(decimals=1)
    pieces = zip(x.split(sizes, -1), totals.unbind(-1), strict=True)
    wanted = torch.cat([sets.Simplex(total)(piece) for piece, total in pieces], -1)
    assert_close(sets.Simplices(sizes, totals)(x), wanted)


@pytest.mark.parametrize("total", [0, 1, 2.5, 5])
def test_capped_simplex_at_ties_and_extreme_totals(total):
    x = torch.randint(-2, 3, (50, 5)).double()
    wanted = sets.Intersection([sets.Box(0, 1), sets.Hyperplane(torch.ones(5), total)])(x)
    assert_close(sets.CappedSimplex(total)(x), wanted)


def test_box_hyperplane_with_open_sides_fixed_entries_and_zeros_in_the_normal():
    lower = torch.tensor([-torch.inf, 0, -1, 1, -torch.inf, -1])
    upper = torch.tensor([torch.inf, torch.inf, 1, 1, 0, 1])
    normal, x = torch.tensor([0, 1, 0, 2, -0.5, -3]), 3 * torch.randn(50, 6)
    rows = torch.cat([torch.eye(6), -torch.eye(6), normal[None], -normal[None]])
    for offset in (-1.0, 1.0, 40.0):
        same = sets.Polyhedron(rows, torch.cat([upper, -lower, torch.tensor([offset, -offset])]))
        assert_close(sets.BoxHyperplane(lower, upper, normal, offset)(x), same(x))
    assert_close(sets.BoxHyperplane(None, None, normal, 1)(x), sets.Hyperplane(normal, 1)(x))
