"""Complex sets, penalties and problems, against CVXPY and finite differences."""

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import operators as ops
from torchvi import penalties, problems, sets, solvers

pytestmark = pytest.mark.usefixtures("float64")


def draw(*shape):
    return torch.randn(shape, dtype=torch.cdouble)


def minimiser(objective, constraints, size):
    z = cp.Variable(size, complex=True)
    cp.Problem(cp.Minimize(objective(z)), constraints(z)).solve(cp.CLARABEL)
    return torch.tensor(z.value)


def sparse_system(dtype=torch.cdouble):
    A, x = draw(12, 20), torch.zeros(20, dtype=torch.cdouble)
    x[[3, 11]] = draw(2)
    return A.to(dtype), x.to(dtype), (A @ x).to(dtype)


def test_projections_and_the_proximal_map_act_on_moduli():
    v, c = 2 * draw(6), draw(6)

    def distance(z):
        return cp.sum_squares(z - v.numpy()) / 2

    found = [sets.L1Ball(2.0)(v), sets.Ball(1.0, c)(v), penalties.L1(1.5).prox(v)]
    wanted = [
        minimiser(distance, lambda z: [cp.norm1(z) <= 2], 6),
        minimiser(distance, lambda z: [cp.norm(z - c.numpy()) <= 1], 6),
        minimiser(lambda z: distance(z) + 1.5 * cp.norm1(z), lambda z: [], 6),
    ]
    assert_close(found, wanted, rtol=0, atol=1e-3)
    assert_close(penalties.L1(2.0)(v), 2 * v.abs().sum())
    assert_close(sets.Point(c).distance(v.real), (c - v.real).norm())
    assert sets.Point(1.0)(v).dtype == v.dtype


@pytest.mark.parametrize("radius", [1.0, 100.0])
def test_their_gradients_even_at_a_zero_entry(radius):
    v, c = draw(2, 4), draw(4)
    v[0, 1] = 0

    def maps(v, c, r):
        return sets.L1Ball(r)(v), sets.Ball(r, c)(v), penalties.L1(0.3 * r).prox(v)

    inputs = [t.requires_grad_() for t in (v, c, torch.tensor(radius))]
    assert torch.autograd.gradcheck(maps, inputs)


@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
@pytest.mark.parametrize("solver", [solvers.CQ(), solvers.ProjSM(), tv.solve])
def test_split_feasibility_recovers_a_complex_signal(solver, dtype):
    A, x, y = sparse_system(dtype)
    problem = problems.SplitFeasibility(A, sets.L1Ball(x.abs().sum()), sets.Point(y))
    solution = solver(problem)
    assert_close(solution.x, x, rtol=0, atol=1e-3)
    assert problem.residual(x) < 1e-4
    assert solver(problem, solution).steps == 0


def test_projsm_solves_complex_basis_pursuit_with_its_multiplier():
    A, y = draw(3, 6), draw(2, 3)
    problem = problems.StructuredVI([problems.Block(A, penalty=penalties.L1())], y)
    solution = solvers.ProjSM(rtol=1e-7)(problem)
    wanted = minimiser(cp.norm1, lambda z: [A.numpy() @ z == y[1].numpy()], 6)
    assert_close(solution.blocks[0][1], wanted, rtol=0, atol=1e-3)
    assert_close((solution.multiplier @ A.conj()).abs().amax(-1), torch.ones(2), rtol=0, atol=1e-4)
    layer = tv.Unrolled(solvers.ProjSM(), 3)
    assert_close(list(layer.iterates(problem))[-1], layer(problem).x)


def test_the_implicit_gradient_is_that_of_the_closed_form():
    A, y, weights = draw(2, 4).requires_grad_(), draw(2).requires_grad_(), draw(4)
    problem = problems.StructuredVI([problems.Block(A, f=lambda x: x)], y)
    answers = solvers.ProjSM(rtol=1e-10)(problem).x, torch.linalg.pinv(A) @ y
    assert_close(*(torch.autograd.grad((weights * x).real.sum(), (A, y)) for x in answers))


def test_a_real_operator_takes_complex_measurements():
    W, y = ops.Wavelet(8, "haar"), draw(8)
    assert_close(tv.solve(problems.SplitFeasibility(W, None, sets.Point(y))).x, W.T(y))
    block = problems.Block(W, f=lambda x: x)
    assert_close(tv.solve(problems.StructuredVI([block], 1j)).x, W.T(torch.full((8,), 1j)))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (
            lambda: problems.SplitFeasibility(draw(2, 2), sets.Box(0, 1), sets.Point(0.0)),
            "C is a Box, which acts on real vectors only.*stack the real and the imaginary",
        ),
        (lambda: problems.VI(torch.sin, sets.Point(draw(2))), "domain holds complex numbers"),
        (lambda: sets.Intersection([sets.Point(draw(2))]), "holds complex numbers"),
        (lambda: sets.Ball(1j), "radius is complex"),
        (lambda: tv.solve(problems.VI(torch.sin), draw(2)), "init is complex"),
        (lambda: problems.SplitFeasibility(draw(2, 3), None, None).residual(draw(6)), "3 complex"),
    ],
)
def test_refusals(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()
