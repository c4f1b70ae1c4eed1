"""Each problem measures itself, so that no solver can call a wrong answer converged."""

import numpy as np
import pytest
import torch

import torchvi as tv
from torchvi import problems, sets, solvers

pytestmark = pytest.mark.usefixtures("float64")

LEFT, RIGHT = sets.Box([0.0], [1.0]), sets.Box([3.0], [4.0])
ONE, QUIET = np.eye(1), {"max_steps": 300, "on_failure": "ignore"}


def test_the_proximity_is_46_and_projected_gradient_descends_it():
    A, x, weights = torch.randn(2, 3), torch.randn(4, 3).requires_grad_(), torch.rand(4, 4)
    C = [sets.Ball(0.5), sets.NonNegative(), sets.Ball(0.1, torch.ones(3))]
    problem = problems.MultipleSetSplitFeasibility(A, C, [Q := sets.Box(2, 3)], weights)
    distances = torch.stack([*(member.distance(x) for member in C), Q.distance(x @ A.T)], -1)
    expected = (weights * distances**2).sum(-1) / 2
    torch.testing.assert_close(problem.proximity(x), expected)
    torch.testing.assert_close(problem.residual(x), distances.amax(-1))
    moved = tv.Unrolled(solvers.ProjectedGradient(0.05), steps=1)(problem, x).x
    torch.testing.assert_close(moved, x - 0.05 * torch.autograd.grad(expected.sum(), x)[0])


@pytest.mark.parametrize(
    "solver", [solvers.ProjectedGradient, solvers.ProjSM, solvers.InexactPSALM]
)
def test_sets_that_do_not_meet_give_the_weighted_compromise_and_no_success(solver):
    problem = problems.MultipleSetSplitFeasibility(ONE, [LEFT], [RIGHT], weights=[1, 3])
    solution = solver(**QUIET)(problem)
    assert solution.status == tv.Status.INFEASIBLE
    assert solution.x.item() == pytest.approx(2.5)


@pytest.mark.parametrize(
    "problem",
    [
        problems.ConvexFeasibility([sets.Point([0.0]), RIGHT]),
        problems.SplitEquality(ONE, ONE, LEFT, RIGHT),
        problems.MinimumNorm(problems.SplitFeasibility(ONE, LEFT, RIGHT)),
        problems.ResourceAllocation([lambda x: x.sum(-1), None], [sets.Point([0.0]), RIGHT]),
    ],
    ids=lambda problem: type(problem).__name__,
)
def test_infeasibility_is_proved(problem):
    assert solvers.ProjSM(**QUIET)(problem).status == tv.Status.INFEASIBLE


@pytest.mark.parametrize("solver", [solvers.ParallelSplitVI, solvers.SubgradientExtragradient])
@pytest.mark.parametrize("gain", [1.0, 1e-12])
def test_a_split_vi_is_no_trade_off_however_weak_one_side_is(solver, gain):
    problem = problems.SplitZeros(ONE, lambda x: x - 1, lambda y: gain * (y - 3))
    assert not solver(max_steps=100, on_failure="ignore")(problem).converged


def test_a_constrained_vi_is_not_the_vi_on_the_intersection():
    problem = problems.ConstrainedVI(lambda x: x - 2, None, LEFT)
    assert not solvers.SubgradientExtragradient(**QUIET)(problem, torch.zeros(1)).converged


def test_a_zero_image_converges():
    problem = problems.SplitZeros(
        [[1.0, -1.0]], lambda x: x * torch.tensor([1, 0]) - torch.tensor([2, 0]), lambda y: y
    )
    torch.testing.assert_close(solvers.DirectSplitVI()(problem).x, torch.tensor([2.0, 2.0]))


@pytest.mark.parametrize("solver", [solvers.ProjSM(), solvers.ProjectedGradient(), solvers.CQ()])
@pytest.mark.parametrize("gain", [1e-6, 1e6])
def test_the_default_weights_suit_any_size_of_a(solver, gain):
    C, Q = [sets.Ball(1.0, torch.tensor([2.0, 0.0]))], [sets.Box(0.5 * gain, gain)]
    solution = solver(problems.MultipleSetSplitFeasibility(torch.tensor([[0, gain]]), C, Q))
    assert solution.steps < 500
    assert C[0].contains(solution.x, rtol=1e-6)
    assert solution.x[1] >= 0.5 - 1e-6


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (problems.ConvexFeasibility([sets.Box(1, 5), sets.HalfSpace([-1, 0], -2)]), [2, 1]),
        (problems.SplitEquality(ONE, 2 * ONE, sets.Box(-9, 9), sets.Box(1, 3)), [2, 1]),
        (problems.MultipleSetSplitFeasibility([[1, 1]], [sets.Box(None, [9, 1])], [RIGHT]), [2, 1]),
        (problems.ConvexFeasibility([sets.Box(1, 5), sets.Box(2, 3)]), [2, 2]),
    ],
)
def test_the_minimum_norm_point_of_each_kind_of_problem(problem, expected):
    found = solvers.ProjSM()(problems.MinimumNorm(problem), torch.tensor([4.0, 3.0])).x
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("solver", [solvers.ParallelSplitVI(), solvers.SubgradientExtragradient()])
def test_one_side_may_be_empty(solver):
    problem = problems.MultipleSetSplitVI([[2.0]], [], [], [lambda y: y - 6], [None])
    assert solver(problem).x.item() == pytest.approx(3)


def test_relaxed_cq_cuts_each_level_set_of_a_list():
    discs = [sets.LevelSet(lambda x, c=c: (x - c).square().sum(-1) - 1) for c in (0.0, 1.0)]
    x = solvers.RelaxedCQ()(problems.ConvexFeasibility(discs), torch.tensor([3.0, -2.0])).x
    assert max(x.norm(), (x - 1).norm()) < 1 + 1e-7


def test_a_solution_warm_starts_a_solve_with_its_multipliers():
    problem = problems.ResourceAllocation([lambda x: x.sum(-1), None], [None, sets.Ball(1.0)])
    first = solvers.ProjSM()(problem, torch.zeros(2))
    np.testing.assert_allclose(first.x, [0.5**0.5] * 2, atol=1e-6)
    assert solvers.ProjSM()(problem, first).steps == 0


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: problems.ConvexFeasibility(LEFT), TypeError, "sets must be a list"),
        (lambda: problems.ConvexFeasibility([]), ValueError, "at least one set"),
        (lambda: problems.ConvexFeasibility([LEFT, 3]), TypeError, r"sets\[1\] must be a set"),
        (
            lambda: problems.ConvexFeasibility([sets.Point([1, 2]), sets.Point([1, 2, 3])]),
            ValueError,
            r"sets\[1\] acts on vectors of size 3",
        ),
        (lambda: problems.MultipleSetSplitFeasibility(ONE, [], []), ValueError, "at least one"),
        (
            lambda: problems.MultipleSetSplitFeasibility(ONE, [LEFT], [], [1, 1]),
            ValueError,
            "1 sets",
        ),
        (
            lambda: problems.MultipleSetSplitFeasibility(ONE, [LEFT], [], [0]),
            ValueError,
            "positive",
        ),
        (
            lambda: problems.ResourceAllocation([None], [LEFT, RIGHT]),
            ValueError,
            "utilities lists 1",
        ),
        (lambda: problems.ResourceAllocation([2], [LEFT]), TypeError, r"utilities\[0\]"),
        (
            lambda: problems.SplitEquality(ONE, np.eye(2), LEFT, RIGHT),
            ValueError,
            "equally many rows",
        ),
        (lambda: problems.GeneralizedSplitEquality([ONE], []), ValueError, "equally long"),
        (lambda: problems.SplitVI(ONE, None, sets.Point([1, 2]), None, None), ValueError, "C acts"),
        (lambda: problems.MinimumNorm(problems.VI(abs)), TypeError, "feasibility_problem"),
        (lambda: problems.StackedBlocks(ONE), ValueError, r"\(\*batch, t, l, n\)"),
        (
            lambda: problems.StackedBlocks(np.ones((3, 1, 2)), domain=sets.Ball([1, 2])),
            ValueError,
            "hold 2 sets",
        ),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
