"""weights, positive, l2, groups and row_weights, alone and together."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import operators, problems, solvers

pytestmark = pytest.mark.usefixtures("float64")
M, N, SIZES = 8, 10, [2, 3, 1, 4]
FORMS = ["penalty", "radius", "noise"]
CHOICES = [
    "weights",
    "positive",
    "l2",
    "groups",
    "row_weights",
    "weights positive l2 row_weights",
    "weights positive groups row_weights",
    "weights l2 groups",
]


def instance(form, choice, edges=True):
    """A, y and the other arguments. With `edges`, some weights are 0 or inf, and y has a NaN."""
    A = torch.randn(M, N) + 0.5
    y = A @ (torch.rand(N) * (torch.arange(N) % 3 == 0) + 0.1) + 0.05 * torch.randn(M)
    names = choice.split()
    weights, rows = 0.5 + torch.rand(len(SIZES) if "groups" in names else N), 0.5 + torch.rand(M)
    if edges:
        weights[0], weights[2], rows[1] = 0, torch.inf, 0
        y[1] = torch.nan if "row_weights" in names else y[1]
    given = {"weights": weights, "positive": True, "l2": torch.tensor(0.3), "groups": SIZES}
    arguments = {name: given.get(name, rows) for name in names}
    level = {"penalty": 0.4, "radius": 0.6, "noise": 0.15 * y.nan_to_num().norm().item()}[form]
    return A, y, {form: torch.tensor(level), **arguments}


def by_cvxpy(A, y, weights=None, positive=False, l2=0, groups=None, row_weights=None, **level):
    x, ends = cp.Variable(N), np.cumsum(groups or [1] * N)
    terms = [cp.norm2(x[start:end]) for start, end in zip([0, *ends], ends, strict=False)]
    pairs = list(
        zip(np.ones(len(terms)) if weights is None else weights.tolist(), terms, strict=True)
    )
    size = sum(weight * term for weight, term in pairs if weight < np.inf)
    constraints = [term <= 0 for weight, term in pairs if weight == np.inf] + [x >= 0] * positive
    root = 1.0 if row_weights is None else row_weights.sqrt().numpy()
    residual = cp.multiply(root, A.numpy() @ x - y.nan_to_num().numpy())
    ((form, level),) = ((name, float(value)) for name, value in level.items())
    objective, more = {
        "penalty": (cp.sum_squares(residual) / 2 + level * size, []),
        "radius": (cp.sum_squares(residual) / 2, [size <= level]),
        "noise": (size, [cp.norm2(residual) <= level]),
    }[form]
    ridge = float(l2) / 2 * cp.sum_squares(x)
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-10}
    cp.Problem(cp.Minimize(objective + ridge), constraints + more).solve(cp.CLARABEL, **tight)
    return torch.from_numpy(x.value)


def cast(arguments, dtype):
    return {k: v.to(dtype) if isinstance(v, torch.Tensor) else v for k, v in arguments.items()}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("choice", CHOICES)
def test_agrees_with_cvxpy_in_both_dtypes(form, choice, path):
    A, y, arguments = instance(form, choice)
    expected = by_cvxpy(A, y, **arguments)
    for dtype, tolerance in [(torch.float64, 1e-4), (torch.float32, 1e-2)]:
        x = tv.lasso(A.to(dtype), y.to(dtype), **cast(arguments, dtype)).x
        assert (x - expected).norm() < tolerance * expected.norm()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("choice", CHOICES[-3:])
def test_a_matrix_free_operator_agrees_with_cvxpy(form, choice):
    A, y, arguments = instance(form, choice)
    operator = operators.MatrixFree(lambda x: x @ A.T, (M, N), lambda r: r @ A)
    x = tv.lasso(operator, y, **arguments).x
    assert_close(x, by_cvxpy(A, y, **arguments), rtol=0, atol=1e-4)


@pytest.mark.parametrize("form", [*FORMS[:2], pytest.param("noise", marks=pytest.mark.slow)])
@pytest.mark.parametrize("choice", CHOICES[-3:])
def test_gradients_agree_with_finite_differences(form, choice, path):
    A, y, arguments = instance(form, choice, edges=False)
    tensors = {"A": A, "y": y} | {k: v for k, v in arguments.items() if isinstance(v, torch.Tensor)}
    probe = torch.randn(N)

    def loss(**changed):
        return tv.lasso(**{**arguments, **tensors, **changed}, rtol=1e-13).x @ probe

    leaves = {name: tensor.clone().requires_grad_() for name, tensor in tensors.items()}
    loss(**leaves).backward()
    for name, tensor in tensors.items():
        step = 1e-5 * torch.randn_like(tensor)
        change = (loss(**{name: tensor + step}) - loss(**{name: tensor - step})) / 2
        assert_close((leaves[name].grad * step).sum(), change, rtol=1e-3, atol=1e-10, msg=name)


@pytest.mark.parametrize("form", FORMS)
def test_gradients_are_finite_and_alike_on_both_paths_at_zero_and_infinite_weights(form):
    A, y, arguments = instance(form, "weights row_weights")
    inputs = [t.requires_grad_() for t in (A, y, arguments[form], arguments["weights"])]
    compiled, tensors = (
        torch.autograd.grad(tv.lasso(A, y, **arguments, rtol=1e-12, compiled=on).x.sum(), inputs)
        for on in (True, False)
    )
    assert_close(compiled, tensors, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_each_sample_has_its_own_arguments(form, path):
    samples = [instance(form, "weights row_weights") for _ in range(3)]
    A, y = (torch.stack([sample[i] for sample in samples]) for i in range(2))
    arguments = {
        name: torch.stack([sample[2][name] for sample in samples]) for name in samples[0][2]
    }
    for matrix in (A, A[0]):
        x = tv.lasso(matrix, y, **arguments).x
        for i, (_, _, own) in enumerate(samples):
            alone = tv.lasso(matrix.expand_as(A)[i], y[i], **own).x
            assert_close(x[i], alone, rtol=0, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_penalty_and_positive_is_non_negative_least_squares(dtype, path):
    t = torch.linspace(0, 1, 40)[:, None]
    A = (-(((t - torch.linspace(0, 1, 8)) / 0.15) ** 2)).exp()
    y = A @ torch.randn(8).relu() + 0.05 * torch.randn(40)
    expected = torch.from_numpy(scipy.optimize.nnls(A.numpy(), y.numpy())[0])
    x = tv.lasso(A.to(dtype), y.to(dtype), penalty=0, positive=True).x
    assert (x - expected).norm() < (1e-2 if dtype == torch.float32 else 1e-5) * expected.norm()


@pytest.mark.parametrize("form", FORMS)
def test_lists_follow_the_dtype_of_the_tensors_with_gradients_too(form, path):
    A, y = torch.randn(3, 4).float().requires_grad_(), torch.randn(2, 3).float()
    x = tv.lasso(A, y, **{form: [0.1, 0.2]}, weights=[1, 2, 1, 1], row_weights=[1, 1, 2]).x
    x.sum().backward()
    assert x.dtype == torch.float32
    assert A.grad.isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": torch.ones(M)}, "weights has shape.*10 columns.*row_weights"),
        ({"weights": torch.ones(N), "groups": SIZES}, "weights has shape.*4 groups"),
        ({"row_weights": torch.ones(N)}, "row_weights has shape.*8 rows"),
        ({"groups": [2, 3]}, "groups adds up to 5, but A has 10"),
        ({"groups": [0, 0, 1, 1]}, "groups must list the size"),
        ({"weights": -torch.ones(N)}, "weights must be at least 0"),
        ({"row_weights": -torch.ones(M)}, "row_weights must be at least 0"),
        ({"l2": -1}, "l2 must be at least 0"),
        ({"positive": torch.ones(N, dtype=torch.bool)}, "positive must be True or False"),
        ({"radius": 1}, "exactly one of"),
    ],
)
def test_what_means_nothing_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tv.lasso(torch.ones(M, N), torch.ones(M), penalty=1, **arguments)


def test_a_penalty_for_each_column_gives_n_solutions_and_a_warning():
    with pytest.warns(UserWarning, match="weights="):
        x = tv.lasso(torch.eye(2), torch.tensor([3.0, 3.0]), penalty=torch.tensor([1.0, 2.0])).x
    assert_close(x, torch.tensor([[2.0, 2.0], [1.0, 1.0]]))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "solve", [tv.solve, solvers.ProjSM(), solvers.ADMM(rtol=1e-7)], ids=["solve", "ProjSM", "ADMM"]
)
@pytest.mark.slow
def test_general_solvers_take_the_problem(form, solve):
    A, y, arguments = instance(form, "weights positive row_weights")
    x = solve(problems.Lasso(A, y, **arguments)).x
    assert_close(x, tv.lasso(A, y, **arguments).x, rtol=0, atol=1e-4)


def test_cq_takes_a_radius_and_tv_solve_takes_the_compiled_path():
    A, y, arguments = instance("radius", "weights")
    problem, expected = problems.Lasso(A, y, **arguments), tv.lasso(A, y, **arguments)
    assert_close(solvers.CQ()(problem).x, expected.x, rtol=0, atol=1e-4)
    assert torch.equal(tv.solve(problem).steps, expected.steps)


def test_an_unrolled_projsm_learns_on_a_lasso():
    A, y, arguments = instance("penalty", "groups")
    layer = tv.Unrolled(solvers.ProjSM(), steps=4, learn=("beta", "gamma"))
    layer(problems.Lasso(A, y, **arguments)).residual.backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())
