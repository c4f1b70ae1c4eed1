"""`Unrolled`: fixed depth, learned parameters and exact gradients."""

import copy

import pytest
import torch

import torchvi as tv
from torchvi import Status, penalties, problems, sets, solvers

pytestmark = pytest.mark.usefixtures("float64")


def ball(A, y, radius):
    return problems.SplitFeasibility(A, sets.L1Ball(radius), sets.Point(y))


def penalised(A, y, weight):
    blocks = [
        problems.Block(A, penalty=penalties.L1(weight)),
        problems.Block(torch.eye(3), f=lambda r: r),
    ]
    return problems.StructuredVI(blocks, y)


LAYERS = [
    (solvers.CQ, ("step",), ball),
    (solvers.RelaxedCQ, ("rho",), ball),
    (solvers.ProjSM, ("beta", "gamma", "r"), ball),
    (solvers.ProjSM, ("beta", "gamma", "nu"), penalised),
]
each_layer = pytest.mark.parametrize(("solver", "learn", "pose"), LAYERS)


def data():
    return torch.randn(3, 5), torch.randn(2, 3), torch.tensor([0.3, 0.6])


@each_layer
def test_gradcheck_for_the_data_and_the_learned_parameters(solver, learn, pose):
    layer = tv.Unrolled(solver(), steps=4, learn=learn)
    names = [name for name, _ in layer.named_parameters()]

    def run(A, y, level, *offsets):
        parameters = dict(zip(names, offsets, strict=True))
        return torch.func.functional_call(layer, parameters, (pose(A, y, level),)).x

    inputs = [t.requires_grad_() for t in (*data(), *(0.3 * torch.randn(4) for _ in names))]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@each_layer
def test_untrained_it_is_the_solver_cut_short(solver, learn, pose):
    problem = pose(*data())
    cut = solver(max_steps=7, rtol=0, on_failure="ignore", history=True)
    layer = tv.Unrolled(cut, steps=7, learn=learn)
    expected, found = cut(problem), layer(problem)
    torch.testing.assert_close(found.x, expected.x)
    torch.testing.assert_close(found.history, expected.history)
    torch.testing.assert_close(list(layer.iterates(problem))[-1], found.x)


@each_layer
@pytest.mark.parametrize("extreme", [-1e4, 1e4])
def test_learned_parameters_stay_in_range(solver, learn, pose, extreme):
    layer = tv.Unrolled(solver(), steps=3, learn=learn)
    for offset in layer.parameters():
        offset.data.fill_(extreme)
    A, y, level = data()
    for name, values in layer.schedule(pose(A, y, level)).items():
        low, high = solver.ranges[name]
        high = 2 / torch.linalg.matrix_norm(A, 2) ** 2 if name == "step" else high
        assert ((low < values) & (values < high)).all()


@each_layer
def test_at_a_solution_values_and_gradients_are_finite(solver, learn, pose):
    A, y, level = (t.requires_grad_() for t in (torch.randn(3, 5), torch.zeros(3), torch.ones(())))
    layer = tv.Unrolled(solver(), steps=3, learn=learn)
    solution = layer(pose(A, y, level))
    assert solution.converged
    assert not solution.x.any()
    solution.x.sum().backward()
    assert all(t.grad.isfinite().all() for t in (A, y, level, *layer.parameters()))


@each_layer
def test_a_nan_spoils_one_sample_and_no_gradient(solver, learn, pose):
    (A, y, level), layer = data(), tv.Unrolled(solver(), steps=4, learn=learn)
    y[1, 0], trained = torch.nan, [A.requires_grad_(), *layer.parameters()]
    mixed, alone = layer(pose(A, y, level)), layer(pose(A, y[0], level[0]))
    assert mixed.status[1] == Status.NOT_FINITE
    assert mixed.x[1].isnan().all()
    found, expected = (
        torch.autograd.grad(x.square().sum(), trained) for x in (mixed.x[0], alone.x)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("shared", [False, True])
def test_training_on_the_residual_lowers_it_and_the_result_can_be_saved(shared):
    problem = penalised(torch.randn(3, 5), torch.randn(16, 3), 0.1)
    layer = tv.Unrolled(solvers.ProjSM(beta=100.0), steps=5, learn=["beta"], shared=shared)
    untrained, optimiser = copy.deepcopy(layer), torch.optim.Adam(layer.parameters(), lr=0.3)
    for _ in range(20):
        optimiser.zero_grad()
        layer(problem).residual.mean().log().backward()
        optimiser.step()
    assert layer(problem).residual.mean() < 0.5 * untrained(problem).residual.mean()
    assert {name: t.shape for name, t in layer.state_dict().items()} == {
        "offsets.beta": (1 if shared else 5,)
    }
    untrained.load_state_dict(layer.state_dict())
    assert torch.equal(untrained(problem).x, layer(problem).x)
