"""`tv.solve` on a VI whose penalty is an entropy."""

import pytest
import torch
from torch.testing import assert_close

import torchvi as tv
from benchmarks.qp_programs import grid_flows
from tests.entropy.references import (
    assert_slopes,
    constant,
    game,
    in_many_digits,
    marginals,
    plans,
)
from torchvi import operators, penalties, problems, sets, solvers
from torchvi.penalties import BinaryEntropy, Entropy

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def assert_relative(found, wanted, rtol=1e-3):
    assert_close(found.double(), wanted, rtol=rtol, atol=1e-36)


def assert_right_entry_by_entry(costs, domain, A, b, binary=False):
    """Compare x, and the gradient of its smallest entry's logarithm, with those in many digits."""
    costs = costs.clone().requires_grad_()
    problem = constant(costs, domain, BinaryEntropy() if binary else Entropy())
    x = tv.solve(problem, torch.zeros_like(costs), on_failure="raise").x
    wanted, jacobian = in_many_digits(costs.detach(), A, b, x.detach(), binary)
    assert_relative(x, wanted)
    least = wanted.masked_fill(wanted < 1e-30, torch.inf).argmin()
    (gradient,) = torch.autograd.grad(x[least].log(), costs)
    assert_close(gradient.double(), jacobian[least] / wanted[least], rtol=1e-3, atol=1e-6)
    return wanted[least]


@both_dtypes
def test_a_softmax_has_its_small_entries_and_their_gradients_right(dtype):
    scores = torch.tensor([0.0, 10.0, 20.0, 46.0], dtype=dtype, requires_grad=True)
    x = tv.solve(constant(-scores, sets.Simplex()), torch.zeros_like(scores)).x
    wanted = scores.double().softmax(0)
    assert_relative(x, wanted)
    for loss in (lambda x: -x[0].log(), lambda x: x[0], lambda x: x[2]):
        found, exact = (
            torch.autograd.grad(loss(t), scores, retain_graph=True)[0] for t in (x, wanted)
        )
        assert_relative(found, exact.double())


@both_dtypes
@pytest.mark.parametrize("binary", [False, True])
def test_a_transport_plan_near_a_permutation_has_its_small_entries_right(dtype, binary):
    ones = torch.ones(4, dtype=dtype)
    costs = (torch.randn(4, 4) - 46 * (1 + binary) * torch.eye(4)).flatten().to(dtype)
    least = assert_right_entry_by_entry(
        costs, plans(ones, ones), marginals(4, 4), torch.ones(7), binary
    )
    assert least < 1e-19


@both_dtypes
def test_a_transport_plan_with_uneven_sums(dtype):
    rows, columns = torch.tensor([2**-40, 0.25, 0.75]), torch.tensor([0.125, 0.125, 0.25, 0.5])
    domain = plans(rows.to(dtype), columns.to(dtype))
    b = torch.cat([rows, columns[:-1]]).double()
    b[3:] *= 1 + 2**-40
    assert_right_entry_by_entry(10 * torch.randn(12).to(dtype), domain, marginals(3, 4), b)


@both_dtypes
def test_the_lml_layer_has_its_small_entries_right_when_all_are_saturated(dtype):
    costs = torch.tensor([-50.0, -46.0, 46.0, 47.0, 60.0], dtype=dtype)
    least = assert_right_entry_by_entry(
        costs, sets.CappedSimplex(2), torch.ones(1, 5), torch.tensor([2.0]), True
    )
    assert least < 1e-20


@both_dtypes
def test_flows_far_from_the_shortest_path_are_right(dtype):
    _, A, b = grid_flows(3)
    domain = sets.Affine(A.to(dtype), b.to(dtype))
    assert assert_right_entry_by_entry(60 * torch.rand(12).to(dtype), domain, A[1:], b[1:]) < 1e-10


@pytest.mark.parametrize("deviation", [1, 10, 100])
def test_a_capped_softmax_caps_the_largest_scores(deviation, float64):
    scores = deviation * torch.randn(20, 8)
    x = tv.solve(constant(-scores, sets.CappedSimplex(3)), torch.zeros(8), on_failure="raise").x
    # With j entries at the cap, the rest are a softmax. The least j that fits is the answer.
    ordered = scores.sort(descending=True).values
    shifts = torch.stack(
        [ordered[:, j:].logsumexp(1) - torch.tensor(3.0 - j).log() for j in range(3)]
    )
    assert_relative(x, (scores - shifts.amin(0)[:, None]).exp().clamp(max=1), 1e-9)


DOMAINS = {
    "reals": lambda t: sets.Reals(),
    "box": lambda t: sets.Box(0.3 * t[:6], t[6:12] + 0.1),
    "simplex": lambda t: sets.Simplex(2 * t[0]),
    "simplices": lambda t: sets.Simplices([2, 4], t[:2]),
    "capped": lambda t: sets.CappedSimplex(6 * t[0]),
    "hyperplane": lambda t: sets.BoxHyperplane(0.2 * t[:6], t[:6], t[6:12] - 0.48, 0.1 * t[12]),
    "product": lambda t: sets.Product([sets.Simplex(t[0]), sets.Box(0, t[1:3])], [4, 2]),
    "transport": lambda t: plans(t[:2] / t[:2].sum(), t[2:5] / t[2:5].sum()),
    "polytope": lambda t: sets.Intersection(
        [sets.HalfSpace(t[:6] * torch.arange(6), t[6]), sets.Simplex(2 * t[7])]
    ),
}
every_domain = pytest.mark.parametrize("name", DOMAINS)
every_entropy = pytest.mark.parametrize("kind", [Entropy, BinaryEntropy])


def data():
    """A monotone matrix, a constant, a weight and the parameters of a domain."""
    S = torch.randn(6, 6)
    return [
        S - S.T + 0.2 * torch.eye(6),
        torch.randn(2, 6),
        torch.tensor(0.6),
        0.4 + 0.2 * torch.rand(13),
    ]


def pose(name, kind, M, q, weight, t):
    return problems.VI(lambda x: x @ M.T + 0.5 * x**3 + q, DOMAINS[name](t), kind(weight))


@every_domain
@every_entropy
def test_the_answer_solves_the_vi_whose_f_has_the_logarithm(name, kind, float64):
    M, q, weight, t = data()
    problem = pose(name, kind, M, q, weight, t)
    x = tv.solve(problem, torch.zeros(6), on_failure="raise").x
    gradient = problem.f(x) + weight * (x.log() + 1 if kind is Entropy else x.logit())
    assert_close(problem.domain(x - gradient), x, rtol=0, atol=1e-7)
    assert_close(problem.prox(x - 0.3 * problem.f(x), torch.tensor([0.3])), x, rtol=1e-6, atol=0)
    assert (problem.residual(x) < 1e-6).all()


@every_domain
@pytest.mark.parametrize("kind", [Entropy, pytest.param(BinaryEntropy, marks=pytest.mark.slow)])
def test_gradients_reach_f_the_weight_and_the_domain(name, kind, float64):
    def solve(*given):
        return tv.solve(pose(name, kind, *given), torch.zeros(6), rtol=1e-12).x.log()

    assert_slopes(solve, data())


@pytest.mark.slow
@every_domain
def test_second_derivatives_and_those_of_the_proximal_map(name, float64):
    def solve(*given):
        return tv.solve(pose(name, Entropy, *given), torch.zeros(6), rtol=1e-12).x

    def prox(M, q, weight, t):
        return pose(name, BinaryEntropy, M, q, weight, t).prox(q, torch.tensor([0.4]))

    assert_slopes(solve, data(), order=2)
    assert_slopes(prox, data())
    assert_slopes(prox, data(), order=2)


@pytest.mark.parametrize(("size", "weight"), [(5, 1.0), (5, 0.02), (150, 0.02)])
def test_a_game_in_float32_has_the_entries_and_gradients_of_its_fixed_point(size, weight):
    payoff, q = torch.randn(size, size), torch.zeros(2 * size)
    q[0] = 46 * weight
    M, domain = game(payoff), sets.Simplices([size, size])
    q.requires_grad_()
    x = tv.solve(problems.VI(operators.Affine(M, q), domain, Entropy(weight)), compiled=False).x
    (gradient,) = torch.autograd.grad(x[0].log(), q)

    def play(z):
        return z.view(2, size).softmax(1).flatten()

    z, M = x.detach().double().clamp(min=1e-45).log(), M.double()
    for _ in range(6):
        S = torch.block_diag(*(p.diag() - p.outer(p) for p in play(z).view(2, size)))
        system = weight * torch.eye(2 * size) + M @ S
        z = z - torch.linalg.solve(system, weight * z + M @ play(z) + q.detach())
    assert_relative(x, play(z), 5e-3)
    wanted = -torch.linalg.solve(system.T, S[0] / play(z)[0])
    assert_close(gradient.double(), wanted, rtol=1e-2, atol=1e-4 * wanted.abs().max())


def test_an_entry_beside_a_large_offset_is_finished_in_float64():
    c = torch.tensor([0.0, 0.5, 2.0])
    problem = problems.VI(lambda x: 1e5 + (c + 0.3 * x), sets.Simplex(), Entropy(0.05))
    x = tv.solve(problem, torch.zeros(3), on_failure="raise").x
    assert_relative(x, (-(c + 0.3 * x).double() / 0.05).softmax(0))


@pytest.mark.parametrize("mask", [1e9, torch.finfo(torch.float32).max / 2, torch.inf])
@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize(
    "domain", [sets.Simplex(), sets.CappedSimplex(2), plans(torch.ones(3), torch.ones(3))], ids=str
)
def test_a_huge_cost_masks_its_entry(mask, slope, domain):
    costs, weight = torch.randn(9, requires_grad=True), torch.tensor(0.5, requires_grad=True)
    results = []
    for huge in (200.0, mask):
        masked = costs.index_fill(0, torch.tensor([1, 5]), huge)
        problem = problems.VI(lambda x, c=masked: c + x if slope else c, domain, Entropy(weight))
        x = tv.solve(problem, torch.zeros(9), on_failure="raise").x
        results.append((x, *torch.autograd.grad(x @ torch.arange(9.0), (costs, weight))))
    assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize(
    "domain", [sets.Simplex(), sets.CappedSimplex(2), plans(torch.ones(2), torch.ones(2))], ids=str
)
def test_a_bad_sample_spoils_only_itself(slope, domain):
    costs, weight = torch.randn(3, 4), torch.tensor(0.5, requires_grad=True)
    costs[1, 0], costs[2] = torch.nan, torch.inf

    def solve(costs):
        problem = problems.VI(lambda x: costs + x if slope else costs, domain, Entropy(weight))
        solution = tv.solve(problem, torch.zeros(4), on_failure="ignore")
        return solution.status, solution.x[0], torch.autograd.grad(solution.x[0, 0], weight)

    status, *results = solve(costs)
    assert status.tolist() == [tv.Status.CONVERGED, tv.Status.NOT_FINITE, tv.Status.INFEASIBLE]
    assert_close(results, list(solve(costs[:1])[1:]))


def test_an_f_that_is_zero_at_the_start_and_at_the_solution_is_not_taken_for_a_constant(float64):
    M, q = game(torch.tensor([[1.0, -1.0], [-1.0, 1.0]])), torch.zeros(4)
    domain = sets.Simplices([2, 2])
    assert_slopes(lambda q: tv.solve(problems.VI(lambda x: x @ M.T + q, domain, Entropy())).x, [q])


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_warm_start_saves_steps(compiled):
    def solve(M, init=None):
        problem = problems.VI(operators.Affine(M), sets.Simplices([6, 6]), Entropy(0.05))
        return tv.solve(problem, init, compiled=compiled)

    M = game(torch.randn(8, 6, 6))
    cold = solve(M)
    warm = solve(1.001 * M, cold)
    assert warm.converged.all()
    assert warm.steps.max() <= 2 < cold.steps.min()


@pytest.mark.parametrize(
    "solve",
    [
        solvers.Extragradient(),
        solvers.ProjSM(),
        lambda *given: tv.solve(*given, history=True),
        lambda *given: tv.solve(*given, backward="unrolled"),
        pytest.param(solvers.Newton(), marks=pytest.mark.slow),
    ],
)
def test_other_methods_get_small_entries_right_too(solve):
    costs = torch.tensor([46.0, 0.0, 0.5], requires_grad=True)
    solution = solve(constant(costs, sets.Simplex()), torch.zeros(3))
    wanted = (-costs).double().softmax(0)
    assert solution.converged
    assert_relative(solution.x, wanted, 1e-2)
    assert_close(
        *(torch.autograd.grad(x[0].log(), costs)[0] for x in (solution.x, wanted)),
        rtol=1e-2,
        atol=0,
    )


def test_stacked_blocks_take_an_entropy_on_each_simplex(float64):
    costs = torch.randn(2, 3)
    blocks = problems.StackedBlocks(
        torch.zeros(2, 1, 3), lambda x: costs, sets.Simplex(), Entropy()
    )
    assert_close(tv.solve(problems.StructuredVI([blocks])).blocks[0], (-costs).softmax(1))


def test_a_weight_of_zero_leaves_the_plain_vi(float64):
    target, weights = torch.tensor([0.9, 0.3, -1.0]), torch.tensor([0.0, 1e-12])
    problem = problems.VI(lambda x: x - target, sets.Simplex(), Entropy(weights))
    assert_close(tv.solve(problem, torch.zeros(3)).x, sets.Simplex()(target).expand(2, 3))


def test_a_function_that_autograd_cannot_follow_is_not_taken_for_a_constant():
    target = torch.tensor([1.0, 0.0, -1.0])
    problem = problems.VI(lambda x: 0.5 * x.detach() - target, sets.Simplex(), Entropy())
    x = tv.solve(problem, torch.zeros(3), on_failure="raise").x
    assert_close(x, (target - 0.5 * x).softmax(0), rtol=1e-4, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["capped", "transport"])
def test_torch_func_gives_the_jacobian(name, float64):
    M, q, weight, t = data()

    def solve(q):
        return tv.solve(pose(name, Entropy, M, q, weight, t), torch.zeros(6)).x

    assert_close(torch.func.jacrev(solve)(q[0]), torch.autograd.functional.jacobian(solve, q[0]))


@every_domain
def test_an_empty_batch_has_empty_results(name):
    M, _, weight, t = data()
    q = torch.zeros(0, 6, requires_grad=True)
    x = tv.solve(pose(name, Entropy, M, q, weight, t), torch.zeros(6)).x
    assert x.shape == torch.autograd.grad(x.sum(), q)[0].shape == (0, 6)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="Entropy's weight must be finite"):
        Entropy(torch.inf)
    with pytest.raises(ValueError, match="no joint proximal map"):
        problems.VI(lambda x: x, sets.Ball(1.0), penalties.Entropy())
