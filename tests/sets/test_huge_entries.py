"""Known answers for entries that differ by many orders of magnitude, as masked scores do."""

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torchvi import ConvergenceWarning, sets

LOWEST = torch.finfo(torch.float32).min
masks = pytest.mark.parametrize("mask", [-1e9, -1e30, LOWEST, -torch.inf])


@masks
def test_masked_scores_share_what_the_others_cannot_take(mask):
    x, part = torch.tensor([0.9, mask, mask, mask]), sets.CappedSimplex(2)
    assert_close(part(x), torch.tensor([3.0, 1, 1, 1]) / 3)
    assert_close(jacobian(lambda t: sets.CappedSimplex(t)(x), torch.tensor(2.0)), (x < 0) / 3)


def test_huge_scores_are_ranked():
    assert sets.CappedSimplex(1.5)(torch.tensor([3e7, 1e8, 2e8])).tolist() == [0, 0.5, 1]


@masks
@pytest.mark.parametrize(
    "part",
    [
        sets.NonNegative(),
        sets.Box(0.0, [1, 1, 0.6, 1]),
        sets.Simplex(),
        sets.Simplices([2, 2]),
        sets.CappedSimplex(1.25),
        sets.BoxHyperplane(0, None, [0.5, 0.1, 2, 3], 1),
        sets.BoxHyperplane(0, 1, [0.5, 0, -2, -0.1], -1),
        sets.Product([sets.Simplex(), sets.Simplex(2)], [2, 2]),
        sets.Flattened(sets.TransportPolytope([1, 1], [1.5, 0.5]), (2, 2)),
        sets.Intersection([sets.Ball(1.0), sets.NonNegative()]),
        sets.Intersection([sets.NonNegative(), sets.Ball(1.0)]),
    ],
    ids=lambda part: type(part).__name__,
)
def test_any_mask_acts_as_a_moderate_one(part, mask):
    x, moderate = torch.tensor([0.9, mask, 0.7, 0.2]), torch.tensor([0.9, -50, 0.7, 0.2]).double()
    assert_close(part(x), part(moderate).float())
    assert_close(jacobian(part, x), jacobian(part, moderate).float())


@masks
def test_a_mask_on_the_diagonal_removes_its_row_and_column(mask):
    x, cone = torch.randn(5, 5), sets.PositiveSemidefiniteCone()
    x[4, 4] = mask
    assert_close(cone(x), torch.nn.functional.pad(cone(x[:4, :4]), (0, 1, 0, 1)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("mask", [-1e9, -1e30])
def test_transport_with_masked_blocks_and_with_masks_that_it_needs(mask, dtype):
    x, ones = torch.randn(6, 6, dtype=dtype), torch.ones(6, dtype=dtype)
    x[:3, 3:] = x[3:, :3] = mask
    blocks = sets.TransportPolytope(ones[:3], ones[:3])(torch.stack([x[:3, :3], x[3:, 3:]]))
    assert_close(sets.TransportPolytope(ones, ones)(x), torch.block_diag(*blocks))
    needy = sets.TransportPolytope(ones, [2, 1, 1, 1, 0.5, 0.5])
    assert_close(needy(x), needy(x.clamp(min=-100)), rtol=0, atol=1e-5)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_lengths_neither_overflow_nor_underflow(size):
    x = torch.tensor([0.0, 3, 4])
    for make in (sets.Ball, lambda r: sets.GroupBall([1, 2], r), lambda _: sets.SecondOrderCone()):
        assert_close(make(size)(size * x) / size, make(1.0)(x))
        assert_close(make(size).distance(size * x) / size, make(1.0).distance(x))
        assert make(size).contains(make(size)(size * x))


@pytest.mark.parametrize("kind", [sets.Hyperplane, sets.HalfSpace])
@pytest.mark.parametrize("size", [1e9, 1e30])
def test_a_distant_point_lands_on_its_plane(kind, size):
    assert_close(kind([3, 0], 3)(torch.tensor([size, 0.3])), torch.tensor([1, 0.3]))


POLYHEDRAL = [
    (lambda x: x.abs().sum(-1) - 1, sets.L1Ball(1.0)),
    (lambda x: x.abs().amax(-1) - 1, sets.Box(-1, 1)),
]


@pytest.mark.parametrize(("c", "same"), POLYHEDRAL)
def test_a_level_set_with_flat_faces_is_right_or_warns(c, same):
    x = torch.tensor([[0.9, 0.5, 0.1, -1e9], [1e9, 0.3, -0.2, 2e9]])
    assert_close(sets.LevelSet(c)(x), same(x))
    assert_close(jacobian(sets.LevelSet(c), x), jacobian(same, x))
    for beyond in (1e21 * x, x.double() ** 3):
        with pytest.warns(ConvergenceWarning, match="huge entries"):
            assert sets.LevelSet(c)(beyond).isnan().all()


def test_an_intersection_warns_when_rounding_drowns_the_set(monkeypatch):
    monkeypatch.setattr("torchvi.sets.dykstra._MAX_STEPS", 100)
    lens = sets.Intersection([sets.Ball(1.0, [0.5, 0]), sets.Ball(1.0, [-0.5, 0])])
    with pytest.warns(ConvergenceWarning, match="unfinished"):
        lens(torch.tensor([0.0, 1e9]))
