"""What UnrolledLasso asks of an accelerator, as far as the CPU can show it."""

import pytest
import torch

from tests.emulated import Operations
from torchvi import solvers
from torchvi.layers import UnrolledLasso


def operations(layer, y):
    """Those of a call to a layer that has been called before."""
    layer(y)
    with Operations() as seen:
        layer(y)
    return seen


@pytest.mark.parametrize(("method", "most"), [("cq", 25), ("projsm", 45), ("adaptive", 100)])
def test_a_step_dispatches_few_operations_with_its_share_of_the_set_up(method, most):
    layer = UnrolledLasso(torch.randn(10, 20), 16, method)
    assert operations(layer, torch.randn(4, 10)).total <= 16 * most


@pytest.mark.parametrize("solver", [solvers.CQ, solvers.ProjSM])
def test_the_steps_are_the_solvers_own(solver, monkeypatch):
    step, indices = solver.step, []

    def counted(self, problem, state, p):
        indices.append(p.index)
        return step(self, problem, state, p)

    monkeypatch.setattr(solver, "step", counted)
    UnrolledLasso(torch.randn(10, 20), 3, solver.__name__.lower())(torch.randn(10))
    assert indices == [0, 1, 2]
