"""Inputs on which a LASSO solver is easily wrong in silence, or fails where it should not."""

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import Status

pytestmark = pytest.mark.usefixtures("float64", "path")


@pytest.mark.parametrize(
    ("A", "y", "level", "expected"),
    [
        ([[1, 0], [0, 1], [0, 0]], [1, 0, 0], {"radius": 100}, [1, 1, 0]),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [1, 0, 2], {"noise": 0}, [1, 1, 1]),
        ([[1, 0, 0.5], [0, 1, 0]], [1, 0], {"noise": 0}, [1, 1]),
        ([[1, 0], [0, 1]], [0, 0], {"noise": 0}, [1, 1]),
        ([[1, 0], [0, 1]], [0, 0], {"noise": 0.5}, [0, 0]),
        ([[1, 0], [0, 1]], [2, 0], {"penalty": 1, "weights": [1, 0]}, [1, 1]),
        ([[1, 0], [0, 1]], [2, 0], {"penalty": 1}, [1, 0]),
    ],
)
def test_a_zero_of_x_has_a_gradient_unless_the_norm_holds_it(A, y, level, expected):
    y = torch.tensor(y, dtype=torch.float64, requires_grad=True)
    tv.lasso(A, y, **level).x.sum().backward()
    assert_close(y.grad, torch.tensor(expected).double())


@pytest.mark.parametrize("level", [{"penalty": 0}, {"radius": 9}])
def test_any_exact_fit_by_a_wide_matrix_follows_y(level):
    A, y = torch.tensor([[1.0, 0, 1], [0, 1, 1]]), torch.tensor([1.0, 0], requires_grad=True)
    (A @ tv.lasso(A, y, **level).x).sum().backward()
    assert_close(y.grad, torch.ones(2))


@pytest.mark.parametrize("level", [{"penalty": 0}, {"noise": 0}, {"radius": 5}])
@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_nearly_parallel_columns_are_told_apart(level, angle):
    turn = torch.linalg.matrix_exp(torch.tensor([[0, angle], [-angle, 0]]))
    A = turn @ torch.tensor([[1, 1], [0, 1e-7]])
    assert_close(tv.lasso(A, A.sum(-1), **level).x, torch.ones(2), rtol=1e-3, atol=0)


@pytest.mark.parametrize("level", [{"noise": 0}, {"radius": 2}])
@pytest.mark.parametrize("unit", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_row_counts_in_its_own_units(level, unit, dtype):
    A, y = (torch.tensor(t, dtype=dtype) for t in ([[1, 0, 0.5], [0, unit, 0]], [1, unit]))
    assert_close(tv.lasso(A, y, **level).x.double(), torch.tensor([1.0, 1, 0]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("width", [1.0, 2.0, 3.0, 5.0])
@pytest.mark.parametrize("dense", [False, True])
def test_non_negative_deblurring_is_right_or_says_that_it_is_not(width, dense):
    t = torch.arange(40.0)
    A = (-((t[:, None] - t) ** 2) / (2 * width**2)).exp()
    x = torch.rand(4, 40) * (torch.rand(4, 40) < (0.8 if dense else 0.1)) + (t == 9)
    solution = tv.lasso(A, x @ A.T, penalty=0, positive=True, max_steps=1000, on_failure="ignore")
    error = (solution.x - x).norm(dim=-1) / x.norm(dim=-1)
    assert (error[solution.converged] < 1e-2).all()
    assert width > 2 or solution.converged.all()


@pytest.mark.parametrize("other", [0.0, 0.3])
def test_a_noise_level_with_l2_and_a_free_entry(other):
    # The free entry alone meets the level, and the norm holds the other one at zero.
    x = tv.lasso(torch.eye(2), torch.tensor([1.0, other]), noise=0.5, l2=1.0, weights=[0, 1]).x
    assert_close(x, torch.tensor([1 - (0.25 - other**2) ** 0.5, 0.0]), rtol=0, atol=1e-5)


def test_a_small_row_is_not_left_out_by_a_first_order_method():
    A, y = torch.tensor([[1, 0, 0.5], [0, 1e-6, 0]]).float(), torch.tensor([1, 1e-6]).float()
    found = tv.lasso(A, y, noise=0, groups=[1, 1, 1], max_steps=300, on_failure="ignore")
    assert found.converged == ((found.x - torch.tensor([1, 1, 0])).norm() < 1e-2)


@pytest.mark.parametrize("groups", [None, [1, 1]])
def test_a_long_row_with_a_small_weight_excuses_no_error(groups):
    rows = torch.tensor([2.0**27, 1, 1]).float()
    A, y = torch.tensor([[1, 1], [1, -1], [0, 0]]).float(), torch.tensor([5, 1, 0]).float()
    x = tv.lasso(A * rows[:, None], y * rows, penalty=1, row_weights=rows**-2, groups=groups).x
    assert_close(x, torch.tensor([2.5, 1.5]).float(), rtol=1e-2, atol=0)


def test_a_path_may_start_at_the_penalty_that_just_gives_zero():
    A, y = torch.randn(10, 20), torch.randn(30, 10)
    assert tv.lasso(A, y, penalty=(y @ A).abs().amax(-1)).x.abs().max() < 1e-12


def test_only_a_certificate_makes_a_noise_level_infeasible():
    A, y = torch.tensor([[1.0, 1], [0, 1e-9], [0, 0]]), torch.tensor([[2, 1e-9, 0], [2, 0, 1e-3]])
    status = tv.lasso(A, y, noise=0, on_failure="ignore").status
    assert status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]


def test_the_multiplier_has_a_gradient():
    y = torch.tensor([3.0, 2.0, 0.1], requires_grad=True)
    assert torch.autograd.gradcheck(lambda y: tv.lasso(torch.eye(3), y, noise=0.5).multiplier, y)
