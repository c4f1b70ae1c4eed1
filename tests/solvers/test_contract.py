"""What every solver promises on every problem that it takes."""

import pytest
import torch

import torchvi as tv
from tests.solvers.catalogue import CASES, SOLVERS, Y, pairs
from torchvi import problems

PAIRS = pairs()
PROBLEMS = {name: case.build(torch.tensor(Y)) for name, case in CASES.items()}
# Each solver on an instance in the form that its steps work on, and each instance with one solver.
OWN = {s: n for s, n in reversed(PAIRS) if isinstance(PROBLEMS[n], SOLVERS[s]().takes)}
QUICK = {n: s for s, n in PAIRS if s in ("ProjSM", "FISTA", "SubgradientExtragradient")}
each_solver = pytest.mark.parametrize(("solver", "name"), OWN.items())
ONCE = sorted({*OWN.items(), *((s, n) for n, s in QUICK.items())})
each_once = pytest.mark.parametrize(("solver", "name"), ONCE)
each_pair = pytest.mark.parametrize(
    ("solver", "name"),
    [pytest.param(*pair, marks=() if pair in ONCE else pytest.mark.slow) for pair in PAIRS],
)


def assert_solved(case, solution, samples, tolerance, unit=1.0):
    assert solution.converged.all()
    answers = solution.x.double().numpy().reshape(len(samples), -1) / unit
    assert max(map(case.error, samples, answers)) < tolerance


def assert_gradient(function, point):
    """Compare autograd with central differences along a random direction."""
    point, direction = point.detach().requires_grad_(), torch.randn_like(point)
    value = function(point)
    weights = torch.randn_like(value)
    (gradient,) = torch.autograd.grad(value, point, weights, materialize_grads=True)
    with torch.no_grad():
        change = function(point + 1e-6 * direction) - function(point - 1e-6 * direction)
    expected = (weights * change).sum() / 2e-6
    torch.testing.assert_close((gradient * direction).sum(), expected, rtol=1e-5, atol=1e-7)


def test_the_catalogue_has_every_solver_and_problem():
    assert set(OWN) == set(SOLVERS)
    assert set(QUICK) == set(CASES)
    kinds = {type(problem).__name__ for problem in PROBLEMS.values()}
    parts = {"Problem", "Block", "StackedBlocks", "DistributedVI"}
    assert kinds == set(problems.__all__) - parts


@each_pair
def test_a_batch_is_solved_in_float64(solver, name):
    case, y = CASES[name], torch.tensor(Y[:2])
    assert_solved(case, SOLVERS[solver](rtol=1e-6)(case.build(y), case.init(y)), Y[:2], 5e-5)


@each_pair
def test_a_sample_is_solved_in_float32(solver, name):
    case, y = CASES[name], torch.tensor(Y[2], dtype=torch.float32)
    solution = SOLVERS[solver]()(case.build(y), case.init(y))
    assert solution.x.dtype == torch.float32
    assert_solved(case, solution, Y[2:], 5e-4)


@each_pair
def test_unrolled_steps_match_a_loop_and_finite_differences(solver, name):
    case, y = CASES[name], torch.tensor(Y)
    layer, init = tv.Unrolled(SOLVERS[solver](), steps=3), case.init(y)
    with torch.no_grad():
        torch.testing.assert_close(layer(case.build(y), init).x[1], layer(case.build(y[1]), init).x)
    assert_gradient(lambda y: layer(case.build(y), init).x, y)


@each_once
def test_a_batch_stops_as_a_loop_does(solver, name):
    case, y, solve = CASES[name], torch.tensor(Y), SOLVERS[solver](rtol=1e-4)
    batch = solve(case.build(y.unsqueeze(1)), case.init(y))
    for i, sample in enumerate(y):
        alone = solve(case.build(sample), case.init(y))
        assert batch.steps[i, 0] == alone.steps
        torch.testing.assert_close(batch.x[i, 0], alone.x)


@each_solver
def test_learned_parameters_get_their_gradients(solver, name):
    case, y, method = CASES[name], torch.tensor(Y), SOLVERS[solver]()
    layer, problem = tv.Unrolled(method, steps=3, learn=method.ranges).double(), case.build(y)

    def run(offsets):
        values = {f"offsets.{key}": row for key, row in zip(method.ranges, offsets, strict=True)}
        return torch.func.functional_call(layer, values, (problem, case.init(y))).x

    assert_gradient(run, 0.1 * torch.randn(len(method.ranges), 3, dtype=torch.float64))


@each_once
def test_a_nan_spoils_only_its_own_sample(solver, name):
    case, y = CASES[name], torch.tensor(Y)
    y[0, 0] = torch.nan
    solution = SOLVERS[solver](rtol=1e-4, on_failure="ignore")(case.build(y), case.init(y))
    assert solution.status.tolist() == [tv.Status.NOT_FINITE, 0, 0]
    assert max(map(case.error, Y[1:], solution.x[1:].numpy())) < 5e-3


@each_solver
@pytest.mark.parametrize(("unit", "cost"), [(1e6, 1e-6), (1e-6, 1.0), (1.0, 1e6)])
def test_defaults_suit_any_scale(solver, name, unit, cost):
    case, y = CASES[name], torch.tensor(Y[0], dtype=torch.float32)
    solution = SOLVERS[solver](max_steps=1000)(case.build(y, unit, cost), case.init(y))
    assert_solved(case, solution, Y[:1], 5e-4, unit)


@pytest.mark.parametrize("name", [name for name, problem in PROBLEMS.items() if problem.unique])
def test_implicit_gradients_match_finite_differences(name):
    case, y = CASES[name], torch.tensor(Y[0])
    solve = SOLVERS["ProjSM"](rtol=1e-13)
    assert_gradient(lambda y: solve(case.build(y), case.init(y)).x, y)


@pytest.mark.parametrize("name", ["constrained_vi", "split_vi", "common_vi_point"])
@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_a_split_vi_whose_answer_is_y_has_the_identity_for_its_jacobian(name, backward):
    y, weights = torch.tensor(Y[0], requires_grad=True), torch.tensor(Y[1])
    solution = SOLVERS["SubgradientExtragradient"](backward=backward)(CASES[name].build(y))
    torch.testing.assert_close(
        torch.autograd.grad(solution.x, y, weights)[0], weights, rtol=0, atol=1e-5
    )


@pytest.mark.parametrize(
    ("solver", "name", "able"),
    [
        ("ProjSM", "split_vi", "DirectSplitVI"),
        ("ProjectedGradient", "structured_vi", "Extragradient"),
        ("DirectSplitVI", "common_vi_point", "ParallelSplitVI"),
        ("OuterApproximation", "box_vi", "ProjectedGradient"),
        ("CQ", "minimum_norm", "ProjSM"),
    ],
)
def test_a_refusal_names_the_solvers_that_would_do(solver, name, able):
    with pytest.raises(TypeError, match=rf"{solver} cannot take .*solvers\.{able}"):
        SOLVERS[solver]()(CASES[name].build(torch.tensor(Y)))
