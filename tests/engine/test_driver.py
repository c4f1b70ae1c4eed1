"""The driver, with scripted methods: who runs on which samples, and who gives the status."""

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from torchvi import Status, operators, problems, sets, solvers
from torchvi.engine.driver import drive
from torchvi.engine.method import Cost, DirectMethod, Kernel, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.problems.base import Iterate, Residual


class Exact(DirectMethod):
    """Solves 2x + q = 0, and adds `miss(x)` to the answer."""

    def __init__(self, miss=torch.zeros_like, report=lambda problem, x: {}):
        super().__init__()
        self.miss, self.report, self.seen = miss, report, []

    def solve(self, problem, start, like, options):
        x = -problem.f.q.detach() / 2
        self.seen.append(x)
        steps = torch.ones(x.shape[:-1], dtype=torch.long)
        return Proposal(Iterate.primal(x + self.miss(x)), steps, **self.report(problem, x))


class Compiled(Exact, Kernel):
    def cost(self, problem):
        return Cost(1, 1)


def solve(methods, q, **options):
    problem = problems.VI(operators.Affine(2 * torch.eye(1), q))
    return drive(lambda *_: methods, problem, None, ResolvedOptions(**options))


def data():
    return torch.tensor([[[2.0], [-4.0]], [[-6.0], [8.0]]], requires_grad=True)


def test_the_next_method_gets_only_the_unsolved_samples_and_each_has_its_gradient():
    first, second, third, q = Exact(torch.relu), Exact(), Exact(), data()
    solution = solve([first, second, third], q)
    assert_close(second.seen, [torch.tensor([[2.0], [3.0]])])
    assert third.seen == []
    assert solution.steps.tolist() == [[1, 2], [2, 1]]
    assert_close(solution.x, -q / 2)
    assert_close(torch.autograd.grad(solution.x.sum(), q)[0], torch.full_like(q, -0.5))


def test_a_wrong_answer_is_not_converged_whatever_the_method_thinks():
    status = solve([Exact(torch.relu)], data(), on_failure="ignore").status
    assert status.tolist() == [[0, Status.MAX_STEPS], [Status.MAX_STEPS, 0]]


def test_a_large_error_estimate_is_tried_again_in_float64_unless_the_method_works_in_it():
    def report(problem, x):
        error = torch.full_like(x[..., 0], 1e6 * torch.finfo(x.dtype).eps)
        return {"residual": Residual(0 * x, 1 + 0 * x), "error": error}

    method = Exact(report=report)
    assert solve([method], data()).converged.all()
    assert [x.dtype for x in method.seen] == [torch.float32, torch.float64]
    status = solve([Compiled(report=report)], data(), on_failure="ignore").status
    assert (status == Status.INACCURATE).all()


def test_a_false_certificate_proves_nothing():
    method = Exact(torch.ones_like, lambda _, x: {"certificate": Iterate.primal(x)})
    assert (solve([method], data(), on_failure="ignore").status == Status.MAX_STEPS).all()


def wrong_where_positive(retry):
    def report(problem, x):
        def function(grad, needed):
            return Gradients([grad.x * torch.where(x > 0, 9.0, -0.5)], (x[..., 0] > 0).float())

        return {"adjoint": Pullback([problem.f.q], function, retry)}

    return Exact(report=report)


def test_a_methods_own_gradient_is_replaced_where_its_error_is_large():
    q = data()
    solve([wrong_where_positive(retry=True)], q).x.sum().backward()
    assert_close(q.grad, torch.full_like(q, -0.5))
    with pytest.warns(tv.ConvergenceWarning, match=r"inexact for 2 of 4 samples"):
        solve([wrong_where_positive(retry=False)], q).x.sum().backward()


@pytest.mark.parametrize(("compiled", "runs"), [(None, 1), (True, 1), (False, 0)])
def test_the_option_compiled_chooses(compiled, runs):
    kernel, tensors = Compiled(), Exact()
    assert solve([kernel, tensors], data(), compiled=compiled).converged.all()
    assert (len(kernel.seen), len(tensors.seen)) == (runs, 1 - runs)


def test_compiled_says_why_no_kernel_fits():
    with pytest.raises(ValueError, match=r"no kernel fits, because history=True"):
        tv.lasso(torch.eye(2), torch.ones(2), penalty=0.1, compiled=True, history=True)
    with pytest.raises(ValueError, match=r"no kernel fits, because this method or problem"):
        solvers.Popov(compiled=True)(problems.VI(lambda x: x), torch.ones(2))


@pytest.mark.parametrize("holds", [True, False])
def test_finished_samples_are_dropped_from_a_users_subclass_if_it_holds_its_data(holds):
    batches, caps = [], torch.full((8, 1), 5.0)

    class MyBox(sets.Box):
        def project(self, x):
            batches.append(len(x))
            return super().project(x if holds else x.minimum(caps))

    slopes = torch.stack([torch.ones(8), torch.logspace(0, -1.5, 8)], -1)
    problem = problems.VI(operators.Affine(operators.Diagonal(slopes), -slopes), MyBox(0, 2))
    assert_close(solvers.ProjectedGradient()(problem).x, torch.ones(8, 2), rtol=1e-3, atol=0)
    assert any(1 < size < 8 for size in batches) == holds


def test_a_backward_warning_names_samples_by_their_place_in_the_whole_batch():
    methods = [Exact(torch.relu), wrong_where_positive(retry=False)]
    with pytest.warns(tv.ConvergenceWarning, match=r"2 of 4 samples \(\(0, 1\), \(1, 0\)\)"):
        solve(methods, data()).x.sum().backward()
