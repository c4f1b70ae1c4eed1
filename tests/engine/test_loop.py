"""The loop, driven by a method whose steps are known in advance."""

import warnings
from typing import ClassVar, NamedTuple

import numpy as np
import pytest
import torch

import torchvi as tv
from torchvi import Status, operators, problems, sets, solvers
from torchvi.engine.parameters import Range

pytestmark = pytest.mark.usefixtures("float64")


class State(NamedTuple):
    x: torch.Tensor


class Descent(solvers.Solver):
    """On f(x) = x − c, the error shrinks by exactly 1 − rate at each step."""

    takes = (problems.VI,)
    ranges: ClassVar = {"rate": Range()}

    def __init__(self, rate=None, **options):
        super().__init__({"rate": rate}, options)
        self.batches = []

    def start(self, problem, point, p):
        return State(point.x)

    def step(self, problem, state, p):
        self.batches.append(state.x.shape[:-1].numel())
        return State(state.x - p("rate", 0.5) * problem.f(state.x))


def toward(c):
    return problems.VI(operators.Affine(torch.eye(c.shape[-1]), -c))


RATES = [0.9, 0.5, 0.1]
# (1 − rate)^k ≤ 1e-8 needs 8, 27 and 175 steps, and tests come every ten.
STEPS = [10, 30, 180]


def test_each_sample_stops_by_itself_and_then_costs_nothing():
    solver = Descent(torch.tensor(RATES))
    solution = solver(toward(torch.ones(3, 2)))
    assert solution.steps.tolist() == STEPS
    assert solver.batches == [3] * 10 + [2] * 20 + [1] * 150


def test_a_sample_behind_a_closure_is_frozen_instead():
    c = torch.ones(3, 2)
    solution = Descent(torch.tensor(RATES))(problems.VI(lambda x: x - c), torch.zeros(2))
    assert solution.steps.tolist() == STEPS
    errors = (1 - torch.tensor(RATES)) ** torch.tensor(STEPS)
    torch.testing.assert_close(1 - solution.x[:, 0], errors, rtol=1e-5, atol=0)


def test_history_holds_every_residual_and_changes_nothing():
    rates, problem = torch.tensor(RATES), toward(torch.ones(3, 1))
    solution = Descent(rates, history=True)(problem)
    taken = torch.arange(1, 181).minimum(solution.steps[:, None])
    torch.testing.assert_close(solution.history, (1 - rates[:, None]) ** taken, rtol=1e-5, atol=0)
    assert torch.equal(solution.x, Descent(rates)(problem).x)


@pytest.mark.parametrize("limit", [0, 1, np.int64(13)])
def test_the_step_limit_is_exact(limit):
    solution = Descent(max_steps=limit, on_failure="ignore")(toward(torch.ones(1)))
    assert (solution.steps, solution.status) == (limit, Status.MAX_STEPS)
    assert solution.x.item() == 1 - 0.5**limit


def test_a_warm_start_at_the_answer_takes_no_step():
    problem = problems.StructuredVI([problems.Block(torch.ones(1, 2), lambda x: x)], 2.0)
    first = solvers.ProjSM()(problem)
    again = solvers.ProjSM()(problem, first)
    assert first.steps > 0 == again.steps
    assert torch.equal(again.multiplier, first.multiplier)


def test_a_distant_start_does_not_loosen_the_test():
    solution = Descent()(toward(torch.ones(2)), torch.full((2,), 1e12))
    torch.testing.assert_close(solution.x, torch.ones(2), rtol=2e-8, atol=0)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_solution_at_zero_is_reached_relative_to_the_start(size):
    solution = Descent()(toward(torch.zeros(2)), torch.full((2,), size))
    assert solution.steps == 30


def test_a_solution_that_constraints_pin_at_zero_is_reached():
    block = problems.Block(torch.tensor([[1.0, 2.0], [3.0, 5.0]]), lambda x: x - 1)
    solution = tv.solve(problems.StructuredVI([block]))
    assert solution.x.abs().max() < 1e-6
    torch.testing.assert_close(solution.multiplier, torch.tensor([2.0, -1.0]), atol=1e-5, rtol=0)


def test_a_vanishing_step_is_not_convergence():
    solution = Descent(1e-300, max_steps=50, on_failure="ignore")(toward(torch.ones(2)))
    assert solution.status == Status.MAX_STEPS


def test_one_warning_names_each_failed_sample_and_points_at_the_caller():
    c = torch.ones(4, 2)
    c[1, 0] = torch.inf
    solver = Descent(torch.tensor([0.5, 0.5, 1e40, 1e-3]), max_steps=100)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solver(toward(c))
    expected = [Status.CONVERGED, Status.NOT_FINITE, Status.DIVERGED, Status.MAX_STEPS]
    assert solution.status.tolist() == expected
    (warning,) = caught
    assert warning.filename == __file__
    for words in ("(1) met NaN", "(2) diverged", "(3) reached the step limit", "max_steps"):
        assert words in str(warning.message)


def test_raising_keeps_what_was_found():
    with pytest.raises(tv.ConvergenceError, match=r"1 of 2 samples \(1\)") as caught:
        Descent(torch.tensor([0.5, 1e-3]), max_steps=50, on_failure="raise")(toward(torch.ones(2)))
    assert caught.value.solution.converged.tolist() == [True, False]


def test_progress_is_shown_on_request(capsys):
    Descent(progress=True)(toward(torch.ones(3, 2)))
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize("batch", [(), (1,), (2,), (3,), (2, 3), (0,)])
def test_any_batch_shape_gives_what_a_loop_gives(batch):
    c = torch.randn(*batch, 3, requires_grad=True)
    solution = tv.solve(problems.VI(operators.Affine(torch.eye(3), -c), sets.NonNegative()))
    assert solution.status.shape == solution.steps.shape == solution.residual.shape == batch
    torch.testing.assert_close(solution.x, c.relu())
    torch.testing.assert_close(torch.autograd.grad(solution.x.sum(), c)[0], (c > 0).double())
