"""Gradients of a solve, against finite differences."""

import pytest
import torch
from torch import nn

import torchvi as tv
from torchvi import Status, operators, penalties, problems, sets, solvers

pytestmark = pytest.mark.usefixtures("float64")
TIGHT = {"rtol": 1e-12, "max_steps": 50_000}


def quadratic_program():
    def pose(L, q, A, b):
        f = operators.Affine(L @ L.T + torch.eye(4), q)
        return problems.StructuredVI([problems.Block(A, f, sets.NonNegative())], b)

    A = torch.randn(2, 4)
    return pose, [torch.randn(4, 4) / 2, 3 * torch.randn(4), A, A @ torch.rand(4)]


def lasso():
    def pose(A, y, weight):
        return problems.VI(operators.Affine(A.T @ A, -y @ A), penalty=penalties.L1(weight))

    return pose, [torch.randn(7, 4), torch.randn(7), torch.tensor(0.7)]


def game():
    def pose(K, q, radius):  # f closes over its tensors.
        domain = sets.Ball(radius, torch.zeros(4))
        return problems.VI(lambda x: x @ (K - K.T) + x + x.tanh() + q, domain)

    return pose, [torch.randn(4, 4), 3 * torch.randn(4), torch.tensor(0.5)]


def three_blocks():
    def pose(A, c, upper, b):
        blocks = [
            problems.Block(A[0], lambda x: x - c, sets.Box(-1, upper)),
            problems.Block(A[1], lambda x: 2 * x, penalty=penalties.L1(0.1)),
            problems.Block(A[2], lambda x: x + x.flip(-1) * torch.tensor([1, -1])),
        ]
        return problems.StructuredVI(blocks, b)

    return pose, [torch.randn(3, 3, 2), torch.tensor([3.0, 0.0]), torch.ones(2) / 3, torch.randn(3)]


def loss(solution):
    parts = [solution.x] if solution.multiplier is None else [solution.x, solution.multiplier]
    answer = torch.cat(parts, -1)
    return (answer * torch.arange(1, answer.shape[-1] + 1).cos()).sum()


def gradients(solver, pose, inputs):
    inputs = [t.clone().requires_grad_() for t in inputs]
    return torch.autograd.grad(loss(solver(pose(*inputs))), inputs)


def slope(solver, pose, inputs, index, direction, h=1e-5):
    def at(shift):
        return loss(
            solver(
                pose(*(t + shift * direction if i == index else t for i, t in enumerate(inputs)))
            )
        )

    return (at(h) - at(-h)) / (2 * h)


def tightly(problem):
    return tv.solve(problem, **TIGHT)


@pytest.mark.parametrize("case", [quadratic_program, lasso, game, three_blocks])
def test_implicit_gradients_match_finite_differences_whichever_solver_ran(case):
    pose, inputs = case()
    found = gradients(tightly, pose, inputs)
    for index, gradient in enumerate(found):
        direction = torch.randn_like(gradient)
        expected = slope(tightly, pose, inputs, index, direction)
        torch.testing.assert_close((gradient * direction).sum(), expected, rtol=1e-5, atol=1e-6)
    for solver in (solvers.ProjSM(), solvers.ProjSM(beta=0.7, gamma=1.0), solvers.Extragradient()):
        torch.testing.assert_close(gradients(solver, pose, inputs), found, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_unrolled_gradients_tend_to_the_implicit_ones(checkpoint):
    pose, inputs = game()
    unrolled = solvers.Extragradient(backward="unrolled", checkpoint=checkpoint, **TIGHT)
    torch.testing.assert_close(gradients(unrolled, pose, inputs), gradients(tightly, pose, inputs))


def test_checkpointing_keeps_few_tensors():
    def kept(checkpoint):
        pose, inputs = game()
        saved = []
        solver = solvers.Extragradient(backward="unrolled", checkpoint=checkpoint)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
            solver(pose(*(t.requires_grad_() for t in inputs)))
        return len(saved)

    assert kept(True) < kept(False) / 5


def test_one_step_differentiates_one_step():
    c = torch.randn(3, requires_grad=True)
    problem = problems.VI(operators.Affine(torch.eye(3), -c))
    x = solvers.ProjectedGradient(0.25, backward="one_step")(problem).x
    torch.testing.assert_close(x, c)
    torch.testing.assert_close(torch.autograd.grad(x.sum(), c)[0], torch.full((3,), 0.25))


@pytest.mark.parametrize("solver", [solvers.CQ(**TIGHT), solvers.ProjSM(**TIGHT), tightly])
def test_a_feasibility_problem_gets_the_gradient_of_the_point_it_returns(solver):
    def pose(A, y):
        return problems.SplitFeasibility(A, sets.Reals(), sets.Point(y))

    inputs = [torch.randn(2, 5), torch.randn(2)]
    leaves = [t.clone().requires_grad_() for t in inputs]
    shortest = torch.linalg.pinv(leaves[0]) @ leaves[1]  # From 0, x stays in the range of Aᵀ.
    expected = torch.autograd.grad(shortest.sum(), leaves)
    found = torch.autograd.grad(solver(pose(*leaves)).x.sum(), leaves)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("solver", [tv.solve, solvers.CQ(), solvers.RelaxedCQ(), solvers.ProjSM()])
@pytest.mark.parametrize("kind", ["split", "equality", "many sets"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_warm_start_does_not_cut_the_gradient_of_a_feasibility_problem_short(solver, kind, dtype):
    A, y = (torch.eye(2, 5) + torch.randn(2, 5) / 5).to(dtype), torch.randn(4, 2, dtype=dtype)
    init = y @ torch.linalg.pinv(A).T * torch.tensor([[1], [1 + 1e-4], [1 + 1e-3], [0]]).to(y)
    y.requires_grad_()
    problem = {
        "split": problems.SplitFeasibility(A, sets.Reals(), sets.Point(y)),
        "equality": problems.GeneralizedSplitEquality([A], [sets.Reals()], y),
        "many sets": problems.MultipleSetSplitFeasibility(A, [sets.Ball(99.0)], [sets.Point(y)]),
    }[kind]
    (found,) = torch.autograd.grad(solver(problem, init).x.sum(), y)
    torch.testing.assert_close(found, torch.linalg.pinv(A).sum(0).expand(4, 2), rtol=0, atol=2e-3)


@pytest.mark.parametrize("domain", [sets.Reals(), sets.Box(0, 1), sets.L1Ball(4.0)], ids=repr)
def test_chaotic_step_lengths_leave_a_gradient_that_keeps_the_constraints(domain):
    A = torch.randn(5, 8)
    y = (torch.rand(16, 8) @ A.T / 2).requires_grad_()
    x = solvers.RelaxedCQ()(problems.SplitFeasibility(A, domain, sets.Point(y))).x
    (kept,) = torch.autograd.grad((x @ A.T).sum(), y, retain_graph=True)
    torch.testing.assert_close(kept, torch.ones_like(y), rtol=0, atol=1e-4)
    assert torch.autograd.grad(x.sum(), y)[0].abs().max() < 100


@pytest.mark.slow
def test_a_chaotic_run_gets_the_implicit_gradient_even_if_unrolled():
    A, q = torch.randn(3, 8, 4, 3), torch.randn(3, 8, 3)
    b = (A @ torch.rand(3, 8, 3, 1)).sum((0, -1)).requires_grad_()
    maps = (operators.Affine(torch.eye(3), shift) for shift in q)
    blocks = [problems.Block(M, f, sets.NonNegative()) for M, f in zip(A, maps, strict=True)]
    found, expected = (
        torch.autograd.grad(solve(problems.StructuredVI(blocks, b)).x.sum(), b)
        for solve in (solvers.InexactPSALM(backward="unrolled"), tv.solve)
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_small_row_keeps_its_gradient_beside_a_large_one(dtype):
    b, rows = torch.tensor([1, 0.2], requires_grad=True), torch.tensor([1e9, 1])
    A = rows[:, None] * torch.tensor([[1, 1, 1], [1, -1, 0]])
    block = problems.Block(A.to(dtype), lambda x: x)
    tv.solve(problems.StructuredVI([block], (rows * b).to(dtype))).x[0].backward()
    torch.testing.assert_close(b.grad, torch.tensor([1 / 3, 1 / 2]), rtol=0, atol=1e-4)


def test_a_module_in_half_precision_is_evaluated_in_float32():
    f = nn.Linear(2, 2).bfloat16()
    nn.init.eye_(f.weight)
    x = tv.solve(problems.VI(f), torch.zeros(2).bfloat16()).x
    torch.testing.assert_close(x, -f.bias)
    x.sum().backward()
    assert f.bias.grad.tolist() == [-1, -1]


def test_a_start_that_is_already_feasible_has_the_gradient_of_its_projection():
    init, offset = (t.requires_grad_() for t in (torch.tensor([1.0, 1.0]), torch.tensor([2.0])))
    problem = problems.SplitFeasibility(torch.ones(1, 2), sets.Reals(), sets.Point(offset))
    found = torch.autograd.grad(tv.solve(problem, init).x[0], (init, offset))
    torch.testing.assert_close(found, (torch.tensor([0.5, -0.5]), torch.tensor([0.5])))


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_higher_derivatives_are_right_or_refused(backward):
    def loss(q):
        problem = problems.VI(lambda x: x**3 + x - q)
        return tv.solve(problem, torch.zeros(1), backward=backward).x.sum()

    q, derive = torch.tensor([2.0]), torch.autograd.functional
    assert derive.jvp(loss, q)[1].item() == pytest.approx(1 / 4, abs=1e-4)
    assert torch.func.grad(loss)(q).item() == pytest.approx(1 / 4, abs=1e-4)
    curvature = derive.hessian(loss, q.requires_grad_(), create_graph=True)
    assert curvature.item() == pytest.approx(-6 / 4**3, abs=1e-4)
    if backward == "implicit":
        with pytest.raises(RuntimeError, match="backward='unrolled'"):
            curvature.backward()


def test_gradients_reach_a_module():
    layer = nn.Linear(3, 3)
    with torch.no_grad():
        layer.weight += 2 * torch.eye(3)
    x = tv.solve(problems.VI(layer), torch.zeros(3), **TIGHT).x
    exact = torch.linalg.solve(layer.weight, -layer.bias)
    found, expected = (torch.autograd.grad(t.sum(), list(layer.parameters())) for t in (x, exact))
    torch.testing.assert_close(found, expected)


def test_redundant_constraints_do_not_trouble_the_gradient():
    c, A = torch.randn(3, requires_grad=True), torch.ones(2, 3)
    x = tv.solve(problems.StructuredVI([problems.Block(A, lambda x: x - c)], 1.0)).x
    torch.testing.assert_close(torch.autograd.grad(x[0], c)[0], torch.eye(3)[0] - 1 / 3)


def test_a_gradient_that_does_not_exist_warns_and_stays_finite():
    q = torch.tensor([-1.0, 0.0], requires_grad=True)
    problem = problems.VI(operators.Affine(torch.diag(torch.tensor([1.0, 0.0])), q))
    with pytest.warns(tv.ConvergenceWarning, match="may not be unique"):
        (gradient,) = torch.autograd.grad(tv.solve(problem).x.sum(), q)
    assert gradient.isfinite().all()
    with pytest.raises(tv.ConvergenceError):
        tv.solve(problem, on_failure="raise").x.sum().backward()


@pytest.mark.parametrize("mode", ["implicit", "unrolled", "one_step"])
@pytest.mark.parametrize("closure", [False, True])
def test_a_bad_sample_leaves_the_others_and_their_gradients_alone(mode, closure):
    M = (torch.eye(3) + torch.randn(3, 3) / 5).requires_grad_()

    def run(q):
        f = (lambda x: x @ M.T + q) if closure else operators.Affine(M, q)
        solver = solvers.ProjSM(backward=mode, on_failure="ignore")
        solution = solver(problems.VI(f, sets.Ball(1.0)), torch.zeros(3))
        good = solution.x[solution.converged]
        return solution.status, good, torch.autograd.grad(good.sum(), M)[0]

    q = torch.randn(3, 3)
    q[1, 2] = torch.nan
    status, *mixed = run(q)
    assert status.tolist() == [Status.CONVERGED, Status.NOT_FINITE, Status.CONVERGED]
    torch.testing.assert_close(mixed, list(run(q[[0, 2]])[1:]))


@pytest.mark.parametrize("mode", ["implicit", "unrolled"])
def test_a_diverging_sample_does_not_spoil_a_shared_gradient(mode):
    c, sign = torch.ones(2, requires_grad=True), torch.tensor([[1.0], [-1e20]])
    solver = solvers.ProjectedGradient(0.5, backward=mode, on_failure="ignore")
    solution = solver(problems.VI(lambda x: sign * (x - c)), torch.zeros(2))
    assert solution.status.tolist() == [Status.CONVERGED, Status.DIVERGED]
    torch.testing.assert_close(torch.autograd.grad(solution.x[0].sum(), c)[0], torch.ones(2))


@pytest.mark.parametrize("upstream", [0.0, 1e-30, 1e30])
def test_the_backward_solve_does_not_depend_on_the_size_of_the_gradient(upstream):
    c = torch.randn(3, dtype=torch.float32, requires_grad=True)
    x = tv.solve(problems.VI(lambda x: 2 * x - c), torch.zeros_like(c)).x
    (gradient,) = torch.autograd.grad(x, c, torch.full_like(c, upstream))
    torch.testing.assert_close(gradient, torch.full_like(c, upstream / 2), rtol=1e-4, atol=0)
