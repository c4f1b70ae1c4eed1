import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

from tests.sets.catalogue import CASES, CONVEX
from tests.sets.contract import Contract
from tests.versions import one_graph
from torchvi import sets


@pytest.mark.parametrize("case", CASES, ids=str)
class TestProjection(Contract):
    @staticmethod
    def act(part, x):
        return part(x)


def test_the_catalogue_has_every_set():
    listed = {type(case.make(*case.data())).__name__ for case in CASES}
    assert listed == set(sets.__all__) - {"Set", "Stack"}


@pytest.mark.parametrize("case", CONVEX, ids=str)
def test_agrees_with_cvxpy(case):
    data, points = case.data(), case.points((3,))
    z, x = cp.Variable(case.shape), cp.Parameter(case.shape)
    constraints = case.describe(z, *(tensor.numpy() for tensor in data))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - x)), constraints)
    for point, found in zip(points, case.make(*data)(points), strict=True):
        x.value = point.numpy()
        problem.solve(cp.SCS, eps=1e-10)
        assert_close(found, torch.from_numpy(z.value), rtol=0, atol=1e-7)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_lands_in_the_set_and_stays(case):
    part, x = case.make(*case.data()), case.points((30,))
    p = part(x)
    assert_close(part(p), p, rtol=0, atol=1e-11)
    assert part.contains(p, atol=1e-11).all()
    assert_close(part.distance(x), (x - p).flatten(1).norm(dim=1))
    if part.convex:  # ⟨x − P(x), z − P(x)⟩ ≤ 0 for every z in the set.
        x, p = x.flatten(1), p.flatten(1)
        assert (((x - p) * (p[:, None] - p)).sum(-1) <= 1e-10).all()


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_cut_at_the_point_is_no_farther_than_the_set(case):
    part, x = case.make(*case.data()), case.points((5,))
    assert ((part.cut(x, x) - x).flatten(1).norm(dim=1) <= part.distance(x) + 1e-12).all()


# Between them, these reach every loop and every kind of derivative.
TRACED = {
    "L1Ball",
    "Simplices",
    "BoxHyperplane",
    "Affine-products",
    "Polyhedron",
    "Intersection",
    "Flattened",
    "TransportPolytope",
}


@pytest.mark.parametrize("case", [case for case in CASES if case.name in TRACED], ids=str)
@one_graph
@pytest.mark.slow
def test_compiles_into_one_graph(case, monkeypatch):
    monkeypatch.setattr("torchvi.sets.search._TRACED_STEPS", 3)
    torch.compiler.reset()
    part, x = case.make(*case.data()), case.points((2,))
    if case.name == "Intersection":
        x = part(x)  # Three steps are enough from there.
    with torch.no_grad():
        assert_close(torch.compile(part, fullgraph=True, backend="eager")(x), part(x))
