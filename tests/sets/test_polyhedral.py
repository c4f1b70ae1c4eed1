"""Projections by the active-set method, compiled and in tensors."""

import cvxpy as cp
import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torchvi import sets
from torchvi._kernels import availability


@pytest.fixture(params=["compiled", "tensors"])
def path(request, monkeypatch):
    if request.param == "tensors":
        monkeypatch.setattr(availability, "has_numba", lambda: False)


@pytest.fixture
def without_dykstra(monkeypatch):
    monkeypatch.setattr("torchvi.sets.combined.onto_intersection", None)


def corner(n, lower=0.0):
    """x ≥ lower and Σx ≤ 1."""
    rows = torch.cat([-torch.eye(n), torch.ones(1, n)])
    return rows, torch.cat([torch.full((n,), -lower), torch.ones(1)])


@pytest.mark.parametrize("mask", [-1e9, -1e30, -torch.inf])
def test_a_masked_score(mask, path):
    part, x = sets.Polyhedron(*corner(4)), torch.tensor([0.9, 0.5, 0.1, mask])
    assert_close(part(x), torch.tensor([0.7, 0.3, 0, 0]))
    assert_close(jacobian(part, x), jacobian(part, x.clamp(min=-1)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_masks_of_any_size_act_as_moderate_ones(dtype, path):
    rows, b = corner(6, lower=-0.3)
    part = sets.Polyhedron(torch.cat([rows, torch.randn(3, 6)]), torch.cat([b, 1 + torch.rand(3)]))
    x, masked = torch.randn(100, 6, dtype=dtype), torch.rand(100, 6) < 0.3
    masked[:, :3] = False
    part.A.matrix[7:, 3:] = 0  # So the masked entries can always rest on their bounds.
    part = part.to(dtype)
    found = part(x.where(~masked, -(10 ** (5 + 25 * torch.rand_like(x)))))
    assert_close(found, part(x.masked_fill(masked, -1e3)))


@pytest.mark.parametrize("size", [1e4, 1e8, 1e20])
def test_a_distant_point_lands_on_the_best_vertex(size, path):
    x = torch.randn(50, 5)
    top, place = x.max(-1)
    vertex = torch.eye(5)[place] * (top > 0).unsqueeze(-1)
    assert_close(sets.Polyhedron(*corner(5))(size * x), vertex)


def test_an_infinite_entry_that_nothing_cuts_off_gives_nan(path):
    found = sets.Polyhedron([[1.0, 0.0]], 1.0)(torch.tensor([[2, -torch.inf], [torch.inf, 3]]))
    assert found[0].isnan().all()
    assert_close(found[1], torch.tensor([1.0, 3.0]))


def test_the_apex_of_a_cone(path):
    rows = torch.randn(12, 4).abs()
    assert sets.Polyhedron(rows, 0.0)(torch.rand(50, 12) @ rows).abs().max() < 1e-6


def mixture(a, offset, upper, A, G):
    members = [
        sets.HalfSpace(a, offset),
        sets.Affine(A, A.mean(-1)),
        sets.Polyhedron(G, G.mean(-1) + 0.1),
        sets.Simplex(),
        sets.Box(-1.0, upper),
    ]
    return sets.Intersection(members)


def mixture_data():
    a = torch.randn(3, 8)
    return a, a.mean(-1) + 0.1, 0.2 + torch.rand(3, 8) / 4, torch.randn(2, 8), torch.randn(4, 8)


def test_an_intersection_of_linear_sets_agrees_with_cvxpy(float64, without_dykstra):
    data, x, z = mixture_data(), torch.randn(3, 8), cp.Variable((3, 8))
    a, offset, upper, A, G = (t.numpy() for t in data)
    constraints = [z >= 0, z <= upper, cp.sum(z, 1) == 1, cp.sum(cp.multiply(a, z), 1) <= offset]
    constraints += [A @ row == A.mean(-1) for row in z] + [G @ row <= G.mean(-1) + 0.1 for row in z]
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
    cp.Problem(cp.Minimize(cp.sum_squares(z - x.numpy())), constraints).solve(cp.CLARABEL, **tight)
    found = mixture(*data)(x)
    assert_close(found, torch.tensor(z.value), rtol=0, atol=1e-7)
    assert (found <= data[2]).all()
    assert_close(mixture(*(t.float() for t in data))(x.float()), found.float())


def test_it_has_two_derivatives_in_all_its_data(float64, without_dykstra):
    def project(x, *data):
        return mixture(*data)(x)

    given = [t.requires_grad_() for t in (0.2 * torch.randn(3, 8), *mixture_data())]
    assert torch.autograd.gradcheck(project, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(project, given, fast_mode=True)


@pytest.mark.parametrize(
    ("members", "same"),
    [
        ([sets.Hyperplane([1.0] * 5, 1.0), sets.NonNegative(), sets.Reals()], sets.Simplex()),
        ([sets.Simplex(2), sets.CappedSimplex(2)], sets.CappedSimplex(2)),
        ([sets.BoxHyperplane(None, 1, [1.0] * 5, 2), sets.NonNegative()], sets.CappedSimplex(2)),
    ],
)
def test_known_sets_as_intersections(members, same, without_dykstra):
    x = torch.randn(20, 5)
    x[:5, 0] = -1e9
    assert_close(sets.Intersection(members)(x), same(x))
    assert_close(jacobian(sets.Intersection(members), x[4:7]), jacobian(same, x[4:7]))


def test_planes_at_a_small_angle(float64, without_dykstra):
    wedge = sets.Intersection([sets.HalfSpace([1e-4, 1], 0), sets.HalfSpace([1e-4, -1], 0)])
    assert_close(wedge([1.0, 0.0]), torch.zeros(2))
