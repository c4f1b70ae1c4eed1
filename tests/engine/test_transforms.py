"""`torch.func`, forward mode and second derivatives, against finite differences of the solve."""

import pytest
import scipy.sparse
import torch
from torch import func, nn
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchvi as tv
from tests.solvers.catalogue import CASES, Y
from tests.versions import OLD_TORCH
from torchvi import operators, problems, sets, solvers

pytestmark = pytest.mark.usefixtures("float64")
TIGHT = {"rtol": 1e-12}
M = torch.tensor([[2.0, 1.0, 0.0], [-1.0, 2.0, 0.3], [0.0, 0.2, 1.5]], dtype=torch.float64)
A = torch.tensor([[1.0, 0.2, -0.3], [0.1, -0.9, 0.4], [0.5, 0.5, 1.0]], dtype=torch.float64)
POINTS = torch.tensor(Y)


def affine(t):
    return problems.VI(operators.Affine(M + t.diag_embed() / 5, -3 * t), sets.Ball(1.0))


def closure(t):
    f = lambda x: M @ x + x**3 - t * t.abs()  # noqa: E731
    return tv.solve(problems.VI(f, sets.NonNegative()), torch.zeros(3), **TIGHT).x


def structured(t):
    f = operators.Gradient(lambda x: (x * t).exp().sum(-1) + x.square().sum(-1))
    repeated = A[:1].repeat(2, 1)  # The multiplier is not unique.
    return tv.solve(problems.StructuredVI([problems.Block(repeated, f)], 1.0), **TIGHT).x


def qp_with_multipliers(t):
    found = tv.qp(M @ M.T + t.outer(t), -4 * t, G=A[:1] + t / 9, h=[0.1], lb=-0.2, **TIGHT)
    return torch.cat([found.x, found.inequality, found.bound], -1)


def complex_lasso(t):
    y = torch.complex(t, t.flip(-1))
    return torch.view_as_real(tv.lasso(A + 0.3j * M, y, penalty=0.4, **TIGHT).x).flatten()


SOLVES = {
    "solve": lambda t: tv.solve(affine(t), **TIGHT).x,
    "closure": closure,
    "structured": structured,
    "ProjSM": lambda t: solvers.ProjSM(**TIGHT)(affine(t)).x,
    "unrolled": lambda t: solvers.Extragradient(0.2, backward="unrolled", **TIGHT)(affine(t)).x,
    "penalty": lambda t: tv.lasso(A + t.outer(t) / 9, t, penalty=0.3, weights=t.abs(), **TIGHT).x,
    "radius": lambda t: tv.lasso(A + t.outer(t) / 9, t, radius=2.0, **TIGHT).x,
    "noise": lambda t: tv.lasso(A, t, noise=0.3, **TIGHT).x,
    "complex": complex_lasso,
    "qp": qp_with_multipliers,
}
each_solve = pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)


def differences(function, t, step=1e-5):
    moves = step * torch.eye(len(t))
    return torch.stack([(function(t + d) - function(t - d)) / (2 * step) for d in moves], -1)


def near(found, expected):
    assert_close(found, expected, rtol=1e-4, atol=2e-6)


@each_solve
def test_first_derivatives(solve):
    t, direction = POINTS[0], POINTS[1]
    expected = differences(solve, t)
    assert expected.abs().max() > 1e-2
    near(func.jacrev(solve)(t), expected)
    near(func.jacfwd(solve)(t), expected)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(solve(forward_ad.make_dual(t, direction))).tangent
    near(tangent, expected @ direction)


@each_solve
def test_second_derivatives(solve):
    def loss(t):
        return solve(t).sin().sum()

    def gradient(t):
        t = t.clone().requires_grad_()
        return torch.autograd.grad(loss(t), t)[0]

    expected = differences(gradient, POINTS[0])
    near(torch.autograd.functional.hessian(loss, POINTS[0]), expected)
    if solve in (SOLVES["solve"], SOLVES["penalty"], SOLVES["qp"]):
        near(func.hessian(loss)(POINTS[0]), expected)
        near(func.jacrev(func.jacrev(loss))(POINTS[0]), expected)


@pytest.mark.parametrize("name", ["solve", "closure", "penalty", "qp"])
def test_gradgradcheck(name):
    t = POINTS[0].clone().requires_grad_()
    assert torch.autograd.gradgradcheck(SOLVES[name], t, eps=1e-5, fast_mode=True)


@each_solve
def test_vmap_equals_a_loop(solve):
    near(func.vmap(solve)(POINTS), torch.stack([solve(t) for t in POINTS]))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_every_kind_of_problem_under_vmap_and_jvp(name):
    case = CASES[name]

    def solve(y):
        return tv.solve(case.build(y), case.init(y)).x

    y, direction = POINTS[:2].clone().requires_grad_(), POINTS[1:]
    expected = solve(y)
    weights = torch.randn_like(expected)
    (gradient,) = torch.autograd.grad(expected, y, weights)
    x, tangent = func.jvp(func.vmap(solve), (y.detach(),), (direction,))
    near(x, expected)
    near((tangent * weights).sum(), (gradient * direction).sum())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_per_sample_gradients_in_a_shared_matrix(dtype):
    matrix, y = torch.randn(6, 9, dtype=dtype), torch.randn(4, 2, 6, dtype=dtype)

    def loss(matrix, y):
        return tv.lasso(matrix, y, penalty=0.5).x.square().sum()

    found = func.vmap(func.grad(loss), in_dims=(None, 0))(matrix, y)
    matrix.requires_grad_()
    expected = torch.stack([torch.autograd.grad(loss(matrix, own), matrix)[0] for own in y])
    assert_close(found, expected, rtol=1e-3, atol=1e-4)


def test_meta_learning_through_a_module():
    class Layer(nn.Module):
        def __init__(self):
            super().__init__()
            self.f = operators.MonotoneNetwork(3)

        def forward(self, y):
            problem = problems.VI(lambda x: self.f(x) - y, sets.Box(-9, 9))
            return tv.solve(problem, torch.zeros(3), **TIGHT).x

    layer = Layer()

    def loss(weights, y):
        return func.functional_call(layer, weights, y).square().sum()

    def adapted(weights):
        step = func.grad(loss)(weights, POINTS[0])
        return loss({name: w - 0.01 * step[name] for name, w in weights.items()}, POINTS[1])

    weights = {name: w.detach() for name, w in layer.named_parameters()}
    move = {name: 1e-5 * torch.randn_like(w) for name, w in weights.items()}
    ahead, behind = (adapted({k: weights[k] + s * move[k] for k in move}) for s in (1, -1))
    found = sum((g * move[name]).sum() for name, g in func.grad(adapted)(weights).items())
    assert_close(found, (ahead - behind) / 2, rtol=1e-4, atol=0)


def test_the_tangent_of_a_batch_of_programs():
    P, q = torch.tensor([[2.0, 1.0], [1.0, 2.0]]), -torch.ones(16, 2)
    along = torch.tensor([1.0, 0.0]).expand(16, 2)
    _, tangent = func.jvp(lambda q: tv.qp(P, q, lb=0).x, (q,), (along,))
    assert_close(tangent, torch.tensor([-2 / 3, 1 / 3]).expand(16, 2))


def test_failures_are_reported_and_keep_to_their_sample():
    def loss(y):
        found = tv.lasso(A, y, penalty=0.3)
        return found.x.nan_to_num().sum(), found.status

    y = POINTS.clone()
    y[1, 0] = torch.nan
    with pytest.warns(tv.ConvergenceWarning, match="1 of 3 samples"):
        gradient, status = func.vmap(func.grad(loss, has_aux=True))(y)
    assert status.tolist() == [0, tv.Status.NOT_FINITE, 0]
    assert not gradient[1].any()
    near(gradient[0], func.grad(loss, has_aux=True)(y[0])[0])


def test_histories_of_unequal_length_are_stacked():
    def history(t):
        problem = problems.VI(lambda x: M @ x - t, sets.Box(-1, 1))
        return solvers.Extragradient(history=True)(problem, torch.zeros(3)).history

    scales = torch.tensor([[1.0], [1e3]])
    found, short = func.vmap(history)(POINTS[0] * scales), history(POINTS[0] * 1e3)
    assert_close(found[0], history(POINTS[0]))
    assert_close(found[1, : len(short)], short)
    assert found.shape[-1] > len(short)


@pytest.mark.parametrize("name", ["solve", "penalty"])
def test_a_third_derivative_is_refused(name):
    with pytest.raises(RuntimeError, match="a third was asked for"):
        func.grad(func.grad(func.grad(lambda s: SOLVES[name](s * POINTS[0]).sum())))(POINTS[0, 0])


def test_a_tensor_that_the_transform_cannot_see_is_named():
    class Shift(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda x, c: x - c)
        setup_context = staticmethod(lambda ctx, inputs, output: None)
        backward = staticmethod(lambda ctx, g: (g, -g))

    def solve(c):
        return tv.solve(problems.VI(lambda x: Shift.apply(x, c)), torch.zeros(3)).x.sum()

    with pytest.raises(RuntimeError, match="cannot see"):
        func.grad(solve)(POINTS[0])


def test_a_closure_whose_variables_change_after_the_solve():
    def loss(t, slopes):
        total = 0
        for slope in slopes:
            f = lambda x: slope * x - t  # noqa: B023, E731
            total = total + tv.solve(problems.VI(f), torch.zeros(3)).x.sum()
        return total

    near(func.grad(loss)(POINTS[0], torch.tensor([2.0, 4.0])), torch.full((3,), 0.75))
    with pytest.raises(RuntimeError, match="has changed since the solve"):
        func.grad(loss)(POINTS[0], [2.0, 4.0])


@pytest.mark.parametrize("name", ["solve", "qp"])
def test_a_vectorised_backward_pass_names_the_transform_to_use(name):
    with pytest.raises(RuntimeError, match="jacrev"):
        torch.autograd.functional.jacobian(SOLVES[name], POINTS[0], vectorize=True)


@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd, func.vmap])
def test_arguments_are_checked_under_a_transform(transform):
    with pytest.raises(ValueError, match="penalty must be at least 0"):
        transform(lambda penalty: tv.lasso(A, POINTS[0], penalty=penalty).x)(-torch.ones(2))


def test_a_sparse_matrix_under_a_transform():
    def solve(matrix, y):
        return tv.lasso(matrix, y, penalty=0.3).x

    sparse = scipy.sparse.csr_array(A.numpy())
    if OLD_TORCH:  # It cannot make a sparse tensor inside a transform.
        sparse = operators.Sparse(sparse)
    found = func.jacrev(lambda y: solve(sparse, y))(POINTS[0])
    near(found, differences(lambda y: solve(A, y), POINTS[0]))
