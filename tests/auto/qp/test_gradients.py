import pytest
import torch
from torch.testing import assert_close

from tests.auto.qp.programs import program
from torchvi import ConvergenceWarning, Status, operators, qp

pytestmark = pytest.mark.usefixtures("float64", "path")


def outputs(data, **options):
    solution = qp(**data, **options)
    return torch.cat([solution.x, solution.equality, solution.inequality, solution.bound], -1)


def gradients(data, weights, **options):
    leaves = {name: t.clone().requires_grad_() for name, t in data.items()}
    loss = (outputs(leaves, **options)[..., : weights.shape[-1]] * weights).sum()
    return dict(zip(data, torch.autograd.grad(loss, list(leaves.values())), strict=True))


@pytest.mark.parametrize(
    ("samples", "kind"),
    [(10, "plain"), (10, "low rank"), (2, "linear"), (2, "many rows")],
)
def test_gradients_of_x_and_multipliers_match_finite_differences(samples, kind):
    data = program(samples, kind)
    weights = torch.randn_like(outputs(data))
    for name, gradient in gradients(data, weights).items():
        way = torch.randn_like(data[name])
        ahead, behind = (
            outputs(data | {name: _moved(data, name, t * way)}, rtol=1e-12) for t in (1e-6, -1e-6)
        )
        way = (_moved(data, name, 1e-6 * way) - _moved(data, name, -1e-6 * way)) / 2e-6
        assert_close(
            (gradient * way).sum(), ((ahead - behind) * weights).sum() / 2e-6, atol=1e-5, rtol=1e-5
        )


def _moved(data, name, change):
    """P moves in a way that keeps it semidefinite, though not symmetric."""
    return data[name] + (data[name] @ change if name == "P" else change)


def test_gradients_reach_sparse_values_and_per_sample_matrices():
    data, weights = program(2), torch.randn(2, 8)
    expected = gradients(data, weights)
    values = data["A"].flatten().requires_grad_()
    A = operators.Sparse(data["A"].to_sparse()).with_values(values)
    P = data["P"].repeat(2, 1, 1).requires_grad_()
    (qp(**data | {"A": A, "P": P}).x * weights).sum().backward()
    assert_close(values.grad, expected["A"].flatten())
    assert_close(P.grad.sum(0), expected["P"])


def test_a_matrix_free_program_has_the_same_gradient():
    data, weights = program(2), torch.randn(2, 8)
    M = data["P"].clone().requires_grad_()
    P = operators.MatrixFree(lambda x: x @ M.T, (8, 8), adjoint=lambda y: y @ M)
    (qp(**data | {"P": P}).x * weights).sum().backward()
    assert_close(M.grad, gradients(data, weights)["P"], atol=1e-5, rtol=0)


@pytest.mark.parametrize("path", ["compiled"], indirect=True)
def test_unrolled_gradients_approach_the_implicit_ones(path):
    data, weights = program(1), torch.randn(8)
    unrolled = gradients(data, weights, backward="unrolled", rtol=1e-6)
    assert_close(unrolled, gradients(data, weights), atol=1e-3, rtol=0)


@pytest.mark.parametrize("samples", [2, 10])
def test_float32_gradients_are_close_to_float64(samples):
    data, weights = program(samples), torch.randn(samples, 8)
    single = gradients({name: t.float() for name, t in data.items()}, weights.float())
    assert_close(single, gradients(data, weights), atol=1e-3, rtol=1e-3, check_dtype=False)


@pytest.mark.parametrize("samples", [2, 10])
def test_a_repeated_equality_changes_no_gradient(samples):
    data, weights = program(samples), torch.randn(samples, 8)
    twice = data | {"A": data["A"].repeat(2, 1), "b": data["b"].repeat(1, 2)}
    found, expected = gradients(twice, weights), gradients(data, weights)
    assert_close(found["q"], expected["q"], atol=1e-6, rtol=0)
    assert_close(found["b"].unflatten(-1, (2, 2)).sum(-2), expected["b"], atol=1e-6, rtol=0)


@pytest.mark.parametrize("samples", [2, 10])
def test_a_zero_upstream_gradient_gives_zeros(samples):
    assert not any(t.any() for t in gradients(program(samples), torch.zeros(8)).values())


def test_the_derivatives_at_a_tie_sum_to_one():
    point, lb, ub = (torch.ones(1, requires_grad=True) for _ in range(3))
    qp(torch.eye(1), -point, lb=lb, ub=ub).x.backward()
    assert_close(point.grad + lb.grad + ub.grad, torch.ones(1))


def test_a_solution_that_is_not_unique_is_reported_in_backward():
    q = torch.ones(2, requires_grad=True)
    x = qp(None, q, A=torch.ones(1, 2), b=1.0, lb=0.0).x
    with pytest.warns(ConvergenceWarning, match="may not be unique"):
        x[0].backward()
    assert q.grad.abs().max() < 1e3


@pytest.mark.parametrize("samples", [3, 11])
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("q", torch.nan, Status.NOT_FINITE),
        ("lb", torch.nan, Status.NOT_FINITE),
        ("h", torch.nan, Status.NOT_FINITE),
        ("b", 100.0, Status.INFEASIBLE),
    ],
)
def test_one_bad_sample_leaves_the_others_as_if_alone(name, value, status, shared, samples):
    data, weights = program(samples), torch.randn(8 + 2 + 5 + 8)
    expected = gradients({k: t if k in "PGA" else t[1:] for k, t in data.items()}, weights)
    data[name][0] = value
    if not shared:
        data["P"] = data["P"].repeat(samples, 1, 1)
        data["P"][0] *= value
    assert qp(**data, on_failure="ignore").status.tolist() == [status] + [0] * (samples - 1)
    for key, gradient in gradients(data, weights, on_failure="ignore").items():
        if key in "PGA":
            assert_close(
                gradient.sum_to_size(expected[key].shape), expected[key], atol=1e-5, rtol=0
            )
        else:
            assert_close(gradient[1:], expected[key], atol=1e-5, rtol=0)
            assert not gradient[0].any()
