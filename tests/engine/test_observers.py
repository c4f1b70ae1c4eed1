"""A tool that only watches must change neither an answer nor its gradient."""

from contextlib import nullcontext

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torchvi as tv
from torchvi import operators, problems, sets, solvers

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore:Anomaly")]
M = [[2.0, 1.0], [-1.0, 2.0]]


class PassingOn(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return function(*args, **(kwargs or {}))


OBSERVERS = {
    "nothing": nullcontext,
    "dispatch mode": PassingOn,
    "FLOP counter": lambda: FlopCounterMode(display=False),
    "profiler": torch.autograd.profiler.profile,
    "anomaly mode": lambda: torch.autograd.set_detect_anomaly(True),
    "saved on the CPU": torch.autograd.graph.save_on_cpu,
}


def game(q):
    return problems.VI(operators.Affine(torch.tensor(M), q))


def split(q):  # It has one solution, from a start so near it that the gradient needs completing.
    problem = problems.SplitFeasibility(torch.tensor(M), sets.Box(-9, 9), sets.Point(-q))
    return solvers.CQ()(problem, torch.tensor([-0.2, -0.61])).x


# Each is x = −M⁻¹q, or has that derivative.
SOLVES = {
    "solve": lambda q: tv.solve(game(q)).x,
    "ProjSM": lambda q: solvers.ProjSM()(game(q)).x,
    "closure": lambda q: tv.solve(problems.VI(lambda x: torch.tensor(M) @ x + q), q.detach()).x,
    "completion": split,
    "lasso": lambda q: tv.lasso(torch.tensor(M), -q, penalty=0.01).x,
    "qp": lambda q: tv.qp(torch.eye(2), 0 * q, A=torch.tensor(M), b=-q).x,
}
each_solve = pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
EXPECTED = torch.tensor([-0.6, -0.2], dtype=torch.float64)


@each_solve
@pytest.mark.parametrize("observer", OBSERVERS.values(), ids=OBSERVERS)
def test_the_gradient_is_the_same_under_an_observer(solve, observer):
    q = torch.ones(2, requires_grad=True)
    with observer():
        solve(q * 1).sum().backward()
    assert_close(q.grad, EXPECTED, rtol=0, atol=1e-6)


@each_solve
def test_an_observer_of_the_backward_pass_alone(solve):
    q = torch.ones(2, requires_grad=True)
    loss = solve(q).sum()
    with PassingOn():
        loss.backward()
    assert_close(q.grad, EXPECTED, rtol=0, atol=1e-6)


@each_solve
@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_solves_at_most_once_more(solve, reentrant):
    q, calls = torch.ones(2, requires_grad=True), []
    counted = lambda q: calls.append(1) or solve(q)  # noqa: E731
    checkpoint(counted, q, use_reentrant=reentrant).sum().backward()
    assert_close(q.grad, EXPECTED, rtol=0, atol=1e-6)
    assert len(calls) <= 2


def test_a_backward_pass_that_is_traced_raises():
    q = torch.ones(2, requires_grad=True)
    x = SOLVES["solve"](q)
    with pytest.raises(RuntimeError, match="cannot be traced"):
        make_fx(lambda weights: torch.autograd.grad(x, q, weights))(torch.ones(2))
