"""Lists of sets and stacked blocks must act as the loops that they replace."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchvi as tv
from torchvi import operators, penalties, problems, sets, solvers
from torchvi.problems.family import SetFamily, copies

pytestmark = pytest.mark.usefixtures("float64")

MAKERS = {
    "ball": lambda i: sets.Ball(0.5 + i, torch.randn(3)),
    "batched ball": lambda i: sets.Ball(torch.rand(2), torch.randn(2, 3)),
    "box of numbers": lambda i: sets.Box(-0.1 * i, 0.2),
    "box of scalars": lambda i: sets.Box(torch.tensor(-0.1 * i), None),
    "half-space of lists": lambda i: sets.HalfSpace([1, i, 2], -i),
    "l1 ball": lambda i: sets.L1Ball(0.3 * (i + 1)),
    "simplex": lambda i: sets.Simplex(i + 1),
    "orthant": lambda i: sets.NonNegative(),
}


def assert_acts_as_a_loop(family, members):
    x = torch.randn(2, len(members), 3)
    expected = torch.stack([member(x[:, i]) for i, member in enumerate(members)], 1)
    torch.testing.assert_close(family.project(x), expected)


def test_like_sets_are_stacked_wherever_they_stand():
    members = [make(i) for i in range(3) for make in MAKERS.values()]
    family = SetFamily(members, "sets")
    assert len(family.groups) == len(MAKERS)
    assert_acts_as_a_loop(family, members)
    assert_acts_as_a_loop(copy.deepcopy(family), members)


def test_sets_that_a_copy_could_not_stand_for_stay_apart():
    class Shrunk(sets.Ball):
        pass

    radii = [nn.Parameter(torch.tensor(1.0)), torch.tensor(1.0, requires_grad=True)] * 2
    members = [*map(sets.Ball, radii), Shrunk(1.0), Shrunk(2.0), sets.KSparse(1), sets.KSparse(2)]
    family = SetFamily(members, "sets")
    assert len(family.groups) == len(members)
    with torch.no_grad():
        for radius in radii:
            radius /= 2
    assert_acts_as_a_loop(family, members)


def test_gradients_pass_through_the_stacking():
    def project(centers):
        family = SetFamily([sets.Ball(0.1, center) for center in centers], "sets")
        assert len(family.groups) == 1 or not torch.is_grad_enabled()
        return family.project(copies(torch.ones(3), 4))

    assert torch.autograd.gradcheck(project, torch.randn(4, 3, requires_grad=True))


def calls(problem, solver):
    """How many torch operations two steps take."""

    class Counter(torch.overrides.TorchFunctionMode):
        count = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            self.count += 1
            return func(*args, **(kwargs or {}))

    with Counter() as counter:
        tv.Unrolled(solver, steps=2)(problem)
    return counter.count


@pytest.mark.parametrize("solver", [solvers.ProjSM(), solvers.ProjectedGradient()])
def test_the_work_of_a_step_has_no_loop_over_the_sets(solver):
    def problem(t):
        C = [sets.Ball(1.0 + i, torch.randn(3)) for i in range(t)]
        Q = [sets.Box(-torch.rand(2), 1.0) for _ in range(t)]
        return problems.MultipleSetSplitFeasibility(torch.randn(2, 3), C, Q)

    for count in (200, 3):  # The first call at each size computes a probe vector.
        calls(problem(count), solver)
    assert calls(problem(200), solver) == calls(problem(3), solver)


def test_a_is_never_copied():
    """10,000 copies of A would take 800 MB."""
    t, n = 10_000, 100
    C, Q = sets.Stack(sets.Ball(torch.rand(t))), sets.Stack(sets.Box(torch.rand(t, 1), None))
    problem = problems.MultipleSetSplitFeasibility(torch.eye(n), [C], [Q])
    for kind in (problems.StructuredVI, problems.VI):
        held = problem.posed_as(kind).problem.buffers()
        assert sum(tensor.numel() for tensor in held) < 10 * t


def test_stacked_blocks_equal_separate_ones():
    solver = solvers.ProjSM()
    A, slopes, q, weights = (
        torch.randn(4, 2, 3),
        1 + torch.rand(4),
        torch.randn(2, 4, 3),
        torch.rand(4),
    )
    M, box = slopes[:, None, None] * torch.eye(3), sets.Box(-1, 1)
    stacked = problems.StackedBlocks(A, operators.Affine(M, q), box, penalties.L1(weights))
    separate = [
        problems.Block(A[i], operators.Affine(M[i], q[:, i]), box, penalties.L1(weights[i]))
        for i in range(4)
    ]
    one, many = (solver(problems.StructuredVI(blocks, 0.5)) for blocks in ([stacked], separate))
    torch.testing.assert_close(one.blocks[0], torch.stack(many.blocks, 1), rtol=0, atol=1e-6)
    torch.testing.assert_close(one.multiplier, many.multiplier, rtol=0, atol=1e-6)


def test_stacked_matrices_are_trained():
    blocks = problems.StackedBlocks(nn.Parameter(torch.ones(4, 1, 1)), f=lambda x: x)
    solvers.ProjSM()(problems.StructuredVI([blocks], 2.0)).x.sum().backward()
    (matrices,) = blocks.parameters()  # Σx = 2 Σa / Σa²
    torch.testing.assert_close(matrices.grad, torch.full((4, 1, 1), -0.5))


def test_a_stack_of_users_shares_one_utility():
    """Σ −wᵢ‖x − cᵢ‖² is greatest at the weighted mean, which is then cut to the tightest box."""
    centers, weights = torch.randn(50, 2), torch.rand(50)
    boxes = sets.Stack(sets.Box(torch.linspace(-1, 0, 50)[:, None], None))
    problem = problems.ResourceAllocation(
        [lambda x: -weights * (x - centers).square().sum(-1)], [boxes]
    )
    expected = (weights @ centers / weights.sum()).clamp(min=0)
    found = solvers.ProjSM(rtol=1e-6)(problem, torch.zeros(2)).x
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("solver", [solvers.ParallelSplitVI(), solvers.SubgradientExtragradient()])
def test_a_stack_of_vis_shares_one_map(solver):
    """VI i says only that entry i of x is that of y."""
    y = torch.randn(2, 3).clamp(-1, 1)
    f = operators.Affine(torch.eye(3).diag_embed(), -y.diag_embed())
    problem = problems.CommonVIPoint([f], [sets.Stack(sets.Box(-2, 2), 3)])
    torch.testing.assert_close(solver(problem).x, y, rtol=0, atol=1e-6)


def test_consensus_has_the_null_space_of_5_7_and_condition_number_1():
    m, n = 5, 2
    problem = problems.ConvexFeasibility([sets.Ball(1.0, torch.zeros(n))] * m)
    (block,) = problem.posed_as(problems.StructuredVI).problem.blocks
    cyclic = np.kron(np.eye(m) - np.roll(np.eye(m), 1, axis=1), np.eye(n))
    np.testing.assert_allclose(block.A.to_dense(), np.linalg.pinv(cyclic) @ cyclic, atol=1e-12)
