"""Faults that libraries of this kind are known for, across every solver and every problem."""

import copy
import pickle

import pytest
import torch

import torchvi as tv
from tests.fake_cuda import fake_cuda
from tests.solvers.catalogue import CASES, SOLVERS, Y, pairs
from torchvi import operators, problems, sets

# Each solver on one problem, and each problem with one solver. Searching a level set is slow, so
# only the solver that needs one gets one.
TAKEN = [(s, name) for s, name in pairs() if name != "level_set_vi" or s == "OuterApproximation"]
FOR_SOLVER = list(dict(TAKEN[::-1]).items())
FOR_PROBLEM = [(solver, name) for name, solver in {n: s for s, n in TAKEN}.items()]
PAIRS = sorted({*FOR_SOLVER, *FOR_PROBLEM})
each_pair = pytest.mark.parametrize(("solver", "name"), PAIRS)
BRIEF = {"max_steps": 10, "on_failure": "ignore"}


@pytest.fixture
def short_loops(monkeypatch):
    """Without values no loop can leave early, and a second round shows as much as a sixtieth."""
    monkeypatch.setattr("torchvi.engine.parameters._UNROLLED_TRIALS", 2)
    monkeypatch.setattr("torchvi.sets.search._TRACED_STEPS", 1)


def solved(solver, name, y):
    return solver(CASES[name].build(y), CASES[name].init(y))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("unit", "cost"), [(1, 1), (1e6, 1e-6), (1e-6, 1e6)])
def test_solve_takes_every_problem_in_any_units(name, unit, cost):
    y, case = torch.tensor(Y), CASES[name]
    x = tv.solve(case.build(y, unit, cost), case.init(y), rtol=1e-7).x / unit
    assert max(case.error(Y[i], x[i].numpy()) for i in range(3)) < 2e-5


@each_pair
def test_a_call_leaves_nothing_behind(solver, name):
    solver, y = SOLVERS[solver](**BRIEF), torch.tensor(Y)
    problem, init = CASES[name].build(y), CASES[name].init(y)
    generator, tensors = torch.get_rng_state(), copy.deepcopy(problem.state_dict())
    first = solver(problem, init).x
    assert torch.equal(torch.get_rng_state(), generator)
    torch.testing.assert_close(problem.state_dict(), tensors, rtol=0, atol=0)
    for twin in (solver, copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert torch.equal(twin(copy.deepcopy(problem), init).x, first)


@each_pair
def test_inference_mode_and_autocast_change_nothing(solver, name):
    solver, y = SOLVERS[solver](**BRIEF), torch.tensor(Y, dtype=torch.float32)
    problem, init = CASES[name].build(y), CASES[name].init(y)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        inferred = solver(problem, init).x
    torch.testing.assert_close(inferred, solver(problem, init).x)


@each_pair
def test_batches_of_two_dimensions_and_of_none(solver, name):
    solver, y = SOLVERS[solver](**BRIEF), torch.tensor(Y)
    flat = solved(solver, name, y).x
    square = solved(solver, name, torch.stack([y, y.flip(0)])).x
    torch.testing.assert_close(square, torch.stack([flat, flat.flip(0)]))
    assert solved(solver, name, y[:0]).x.shape == (0, flat.shape[-1])


@each_pair
def test_a_zero_upstream_gradient_gives_zeros(solver, name):
    y = torch.tensor(Y, requires_grad=True)
    x = solved(SOLVERS[solver](**BRIEF), name, y).x
    assert not torch.autograd.grad(x, y, torch.zeros_like(x))[0].any()


@each_pair
@pytest.mark.slow
def test_unrolled_steps_stay_on_their_device_and_read_nothing(solver, name, short_loops):
    solver = SOLVERS[solver]()
    layer = tv.Unrolled(solver, steps=1, learn=list(solver.ranges))
    assert solved(layer.to("meta"), name, torch.empty(2, 3, device="meta")).x.is_meta


@pytest.mark.parametrize(("solver", "name"), FOR_SOLVER)
def test_unrolled_steps_run_on_fake_cuda(solver, name, short_loops):
    solver, y = SOLVERS[solver](), torch.tensor(Y)
    layer = tv.Unrolled(solver, steps=1, learn=list(solver.ranges))
    problem, init = CASES[name].build(y), CASES[name].init(y)
    with fake_cuda() as moved:
        assert moved(layer)(moved(problem), moved(init)).x.is_cuda


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@each_pair
def test_cuda_agrees_with_the_cpu(solver, name):
    solver, y = SOLVERS[solver](**BRIEF), torch.tensor(Y)
    on_cuda = solved(solver, name, y.cuda()).x
    torch.testing.assert_close(on_cuda.cpu(), solved(solver, name, y).x)


def test_what_inference_mode_cached_can_be_trained_with_afterwards():
    A = operators.Dense(torch.randn(3, 5))
    layer = tv.Unrolled(tv.solvers.CQ(), steps=2, learn=["step"])

    def run():
        return layer(problems.SplitFeasibility(A, sets.Reals(), sets.Point(torch.ones(3)))).x

    with torch.inference_mode():
        run()
    run().sum().backward()
    assert layer.offsets["step"].grad.all()


def test_a_fused_optimiser_step_is_noticed():
    A = operators.Dense(torch.nn.Parameter(torch.eye(2)))
    with torch.no_grad():
        assert A.norm() == 1
        A.matrix.grad = -torch.eye(2)
        torch.optim.SGD(A.parameters(), lr=1, fused=True).step()
        assert A.norm() == 2


def test_loading_a_state_dict_leaves_the_callers_arrays_alone():
    A = torch.eye(2).numpy()
    layer = tv.layers.UnrolledLasso(A)
    layer.load_state_dict(tv.layers.UnrolledLasso(torch.ones(2, 2)).state_dict())
    assert A.tolist() == [[1, 0], [0, 1]]
    assert layer.A.to_dense().tolist() == [[1, 1], [1, 1]]


def test_a_sparse_product_is_differentiated_inside_autocast():
    x = torch.ones(2, 3, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        operators.Sparse(2 * torch.eye(3).to_sparse())(x).sum().backward()
    assert (x.grad == 2).all()
