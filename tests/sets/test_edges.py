"""Ties, repeated values and bad input."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torchvi import penalties, sets


def test_the_partial_derivatives_of_a_box_at_a_tie_sum_to_one():
    parts = jacobian(lambda x, low, up: sets.Box(low, up)(x), tuple(torch.ones(3, 1)))
    assert sum(parts).item() == 1


@pytest.mark.parametrize(
    ("part", "values"),
    [
        (sets.PositiveSemidefiniteCone(), [2, 2, -1, -1]),
        (sets.NuclearBall(3.0), [2, 2, 0.1, 0.1]),
        (sets.NuclearBall(3.0), [2, 2, 0, 0]),
        (sets.NuclearBall(9.0), [2, 2, 0, 0]),
        (sets.NuclearBall(1.0), [0, 0, 0, 0]),
    ],
)
def test_gradients_are_right_at_repeated_values(part, values, float64):
    turn = torch.linalg.qr(torch.randn(4, 4)).Q
    x = turn @ torch.tensor(values).double().diag() @ turn.T
    if isinstance(part, sets.NuclearBall):
        x = torch.cat([x, torch.zeros(1, 4)])
    assert torch.autograd.gradcheck(part, x.requires_grad_())


@pytest.mark.parametrize(("t", "slope"), [(1.0, 1.0), (-1.0, 0.0)])
def test_the_cone_on_its_axis(t, slope):
    assert_close(jacobian(sets.SecondOrderCone(), torch.tensor([t, 0, 0])), slope * torch.eye(3))


def test_k_sparse_is_the_nearest_of_all_supports():
    x = torch.randint(-3, 4, (40, 5)).float()
    found = sets.KSparse(2)(x)
    best = x.square().sum(-1) - x[:, torch.combinations(torch.arange(5))].square().sum(-1).amax(-1)
    assert ((found != 0).sum(-1) <= 2).all()
    assert_close((x - found).square().sum(-1), best)
    assert not sets.Product([sets.KSparse(1), sets.Reals()], [2, 1]).convex


def test_numpy_lists_and_integers_are_taken():
    assert_close(sets.Simplex()(np.array([1, 0, 1])), torch.tensor([0.5, 0, 0.5]))
    assert_close(sets.Affine([[1, 1]], [2])([0, 0]), torch.ones(2))
    assert sets.Polyhedron(np.eye(2), np.zeros(2))([1, -1]).dtype == torch.float64


ONES = torch.ones(3)
BAD = [
    (lambda: sets.L1Ball(-1), "radius must be at least 0, but is -1"),
    (lambda: sets.NuclearBall(-ONES), "radius must be at least 0"),
    (lambda: sets.Simplex(-1), "total must be at least 0"),
    (lambda: sets.Simplex()(torch.ones(2, 0)), "no entries"),
    (lambda: sets.Simplex()(torch.tensor([1j])), "complex"),
    (lambda: sets.Simplex(ONES)(torch.ones(2, 3)), "does not broadcast"),
    (lambda: sets.Simplex(ONES.double())(torch.ones(3, 3)), "float64"),
    (lambda: sets.Simplices([2, 0]), "sizes must list"),
    (lambda: sets.Simplices([1.5]), "sizes must list"),
    (lambda: sets.Simplices([2, 1], ONES), "sizes lists 2 groups"),
    (lambda: sets.GroupBall([2, 2], 1)(ONES), "size 4, but x has size 3"),
    (lambda: sets.CappedSimplex(4)(ONES), "total must be at most 3"),
    (lambda: sets.Box(1, 0), "Box is empty"),
    (lambda: sets.BoxHyperplane(0, 1, ONES, 3.5), "BoxHyperplane is empty"),
    (lambda: sets.BoxHyperplane(0, None, ONES, -1), "BoxHyperplane is empty"),
    (lambda: sets.BoxHyperplane(0, [1, 1], ONES, 1), "size 2, but normal has size 3"),
    (lambda: sets.HalfSpace(0 * ONES, -1), "HalfSpace is empty"),
    (lambda: sets.Hyperplane(0 * ONES, 1), "Hyperplane is empty"),
    (lambda: sets.Hyperplane(1.0, 1), "normal must be a vector"),
    (lambda: sets.Affine([[1, 1], [2, 2]], [1, 1]), "Affine is empty"),
    (lambda: sets.Affine(torch.eye(2), ONES), "b has size 3, but A has 2 rows"),
    (lambda: sets.Polyhedron([[0, 0]], [-1]), "Polyhedron is empty"),
    (lambda: sets.Polyhedron(torch.eye(2), 1)(ONES), "size 2, but x has size 3"),
    (lambda: sets.TransportPolytope([1, 1], [1, 2]), "same total"),
    (lambda: sets.TransportPolytope([2, 1], ONES)(torch.ones(3, 3)), "x has 3 rows"),
    (lambda: sets.PositiveSemidefiniteCone()(torch.ones(2, 3)), "must be square"),
    (lambda: sets.KSparse(1.5), "k must be an integer"),
    (lambda: sets.Intersection([]), "at least one set"),
    (lambda: sets.Intersection(sets.Reals()), "list of sets"),
    (lambda: sets.Intersection([sets.KSparse(1)]), "not convex"),
    (lambda: sets.Intersection([sets.Point(ONES), sets.Point([1, 1])]), "size 2, but another"),
    (lambda: sets.Product([sets.Reals()]), "sizes must list"),
    (lambda: sets.Product([sets.Point(ONES)], [2]), "size 3, but its piece has size 2"),
    (lambda: sets.Product([sets.NuclearBall(1)], [4]), "Flattened"),
    (lambda: sets.Flattened(sets.Reals(), (2, 2)), "acts on matrices"),
    (lambda: sets.Flattened(sets.NuclearBall(1), 4), r"shape must be \(rows, columns\)"),
    (lambda: penalties.Flattened(sets.NuclearBall(1), (2, 2)), "must be a Penalty"),
    (lambda: sets.LevelSet(lambda x: x)(torch.ones(2, 3)), "one number a sample"),
]


@pytest.mark.parametrize(("attempt", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_is_refused(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
