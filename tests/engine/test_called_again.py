"""A user's function that is called after the solve must give the value that it gave during it."""

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import Status, problems, solvers


def test_a_loop_variable_under_a_checkpoint():
    w = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64, requires_grad=True)
    solver = solvers.ProjectedGradient(step=0.2, backward="unrolled", checkpoint=True)

    def total(functions):
        return sum(solver(problems.VI(f), w.new_zeros(1)).x for f in functions)

    with pytest.raises(RuntimeError, match=r"checkpoint=True calls f again.*i=i"):
        total(lambda x: w[i] * x - 1 for i in range(3)).backward()  # noqa: B023
    (found,) = torch.autograd.grad(total(lambda x, i=i: w[i] * x - 1 for i in range(3)), w)
    assert_close(found, -1 / w**2, rtol=1e-5, atol=0)


def test_a_random_function_under_a_checkpoint_is_drawn_alike():
    c = torch.ones(50, requires_grad=True)
    problem, found = problems.VI(lambda x: x - torch.dropout(c, 0.5, True)), []
    for checkpoint in (False, True):
        torch.manual_seed(0)
        layer = tv.Unrolled(solvers.ProjectedGradient(step=0.5, checkpoint=checkpoint), 3)
        found += torch.autograd.grad(layer(problem, torch.zeros(50)).x.sum(), c)
    assert_close(*found)


def test_a_function_that_changes_under_torch_func():
    def total(c, functions):
        return sum(tv.solve(problems.VI(f), c.new_zeros(1)).x.sum() for f in functions(c))

    acts, c = (torch.tanh, torch.exp), torch.tensor(2.0, dtype=torch.float64)
    with pytest.raises(RuntimeError, match=r"torch\.func calls f again"):
        torch.func.grad(total)(c, lambda c: (lambda x: x + act(x) - c for act in acts))  # noqa: B023
    found = torch.func.grad(total)(c, lambda c: (lambda x, a=a: x + a(x) - c for a in acts))
    assert found == pytest.approx(1.1496, abs=1e-4)


U = torch.tensor([100.0, 1.0, 0.01])


@pytest.mark.parametrize("through_a_view", [False, True])
def test_a_function_that_writes_into_a_tensor_that_it_closes_over(through_a_view):
    scratch = torch.zeros(3)
    target = scratch[:] if through_a_view else scratch

    def f(x):
        target.copy_(U)
        value = U * x - scratch
        target.zero_()
        return value

    solution = tv.solve(problems.VI(f), torch.zeros(3), on_failure="ignore")
    assert solution.converged or through_a_view
    assert solution.status == Status.INACCURATE or torch.allclose(solution.x, torch.ones(3), 0.01)


def test_the_warning_quotes_an_error_that_f_raises_in_float64():
    def f(x):
        if x.dtype == torch.float64:
            raise RuntimeError("single precision only")
        return U * (x - 1)

    with pytest.warns(tv.ConvergenceWarning, match="single precision only"):
        tv.solve(problems.VI(f), torch.zeros(3))
