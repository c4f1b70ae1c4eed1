"""Entropy layers, forward and backward, beside Newton's method by hand and cvxpylayers.

The hand-written baseline solves τz + Mx = 0 for x = softmax(z) with no check of any kind. Its
schedule is the shortest of its kind that meets the accuracy, found before the clock starts.
cvxpylayers is compiled before the clock starts, and runs at the loosest tolerance that meets it.
"""

import itertools
import warnings

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer

import torchvi as tv
from benchmarks import harness
from benchmarks.qp_programs import grid_flows
from torchvi import operators, penalties, problems, sets

ACCURACY = 1e-2


def both_ways(layer, data):
    """The answer, and the gradient in the data of a fixed linear function of it."""
    data = data.detach().requires_grad_()
    x = layer(data)
    weights = torch.arange(x.shape[-1], dtype=x.dtype).cos()
    return x.detach(), torch.autograd.grad((x @ weights).sum(), data)[0]


def distance(found, wanted):
    """The larger relative error, of the answers or of the gradients, over the whole batch."""
    return max(float((a - b).norm() / b.norm()) for a, b in zip(found, wanted, strict=True))


def game_matrix(payoff):
    m, n = payoff.shape[-2:]
    pad = torch.nn.functional.pad
    return torch.cat([pad(payoff, (m, 0)), pad(-payoff.mT, (0, n))], -2)


def newton_by_hand(payoff, weight, first, last_steps):
    """One Newton step for each τ, from `first` down by factors of 0.7, and then `last_steps`."""
    M, n = game_matrix(payoff), payoff.shape[-1]
    same_player = torch.block_diag(torch.ones(n, n), torch.ones(n, n))

    def play(z):
        return z.unflatten(-1, (2, n)).softmax(-1).flatten(-2)

    def step(z, tau, M):
        x = play(z)
        with torch.no_grad():
            scaled = M * x.unsqueeze(-2)
            jacobian = scaled - (scaled @ same_player) * x.unsqueeze(-2) + tau * torch.eye(2 * n)
        return z - torch.linalg.solve(jacobian, tau * z + (M @ x.unsqueeze(-1)).squeeze(-1))

    z, tau = torch.zeros(M.shape[:-1]), first
    with torch.no_grad():
        while tau > weight:
            z, tau = step(z, tau, M), 0.7 * tau
        for _ in range(last_steps):
            z = step(z, weight, M)
    return play(step(z, weight, M))  # The last step carries the implicit gradient.


def game_row(weight, count=128, n=10):
    payoff = torch.randn(count, n, n)

    def ours(payoff):
        f = operators.Affine(game_matrix(payoff))
        problem = problems.VI(f, sets.Simplices([n, n]), penalties.Entropy(weight))
        return tv.solve(problem, on_failure="raise").x

    exact = both_ways(ours, payoff.double())

    def by_hand(schedule):
        return both_ways(lambda payoff: newton_by_hand(payoff, weight, *schedule), payoff)

    def is_accurate(found):  # In every sample, as `tv.solve` promises.
        pairs = zip(found, exact, strict=True)
        return all(
            ((a - b).flatten(1).norm(dim=1) <= ACCURACY * b.flatten(1).norm(dim=1)).all()
            for a, b in pairs
        )

    stages = sorted(itertools.product(range(12), range(8)), key=sum)
    schedule = next(
        s for k, last in stages if is_accurate(by_hand(s := (weight / 0.7**k * 0.999, last)))
    )
    mine, found = harness.timed(lambda: both_ways(ours, payoff), 30)
    assert is_accurate(found)
    theirs, _ = harness.timed(lambda: by_hand(schedule), 30)
    name = f"{count} zero-sum games of {n} × {n}, weight {weight:g}"
    return [
        name,
        f"{1e3 * mine:.1f}",
        "Newton by hand",
        f"{1e3 * theirs:.1f}",
        f"{theirs / mine:.2f} ×",
    ]


def on_set(domain, penalty):
    def layer(scores):
        problem = problems.VI(lambda x: -scores, domain, penalty)
        return tv.solve(problem, torch.zeros_like(scores), on_failure="raise").x

    return layer


def layers():
    """Each layer's name, its size, ours, whether its entropy is binary, and its constraints."""
    entropy, ones, (_, A, b) = penalties.Entropy(), torch.ones(10), grid_flows(5)
    plans = sets.Flattened(sets.TransportPolytope(ones, ones), (10, 10))

    def doubly_stochastic(x):
        return [cp.sum(cp.reshape(x, (10, 10), order="C"), axis) == 1 for axis in (0, 1)]

    def shortest_paths(scores):
        return tv.qp(
            None, -scores, A=A.to(scores), b=b.to(scores), entropy=1.0, on_failure="raise"
        ).x

    yield "softmaxes of 50", 50, on_set(sets.Simplex(), entropy), False, lambda x: [cp.sum(x) == 1]
    yield (
        "capped softmaxes, 5 of 50",
        50,
        on_set(sets.CappedSimplex(5), entropy),
        False,
        lambda x: [cp.sum(x) == 5, x <= 1],
    )
    yield (
        "LML layers, 5 of 50",
        50,
        on_set(sets.CappedSimplex(5), penalties.BinaryEntropy()),
        True,
        lambda x: [cp.sum(x) == 5],
    )
    yield "Sinkhorn plans of 10 × 10", 100, on_set(plans, entropy), False, doubly_stochastic
    yield (
        "shortest paths on a 5 × 5 grid",
        40,
        shortest_paths,
        False,
        lambda x: [A.numpy() @ x == b.numpy()],
    )


def peer_rows(name, n, ours, binary, constraints, count=32):
    x, scores = cp.Variable(n), cp.Parameter(n)
    entropy = cp.sum(cp.entr(x)) + (cp.sum(cp.entr(1 - x)) if binary else 0)
    peer = CvxpyLayer(cp.Problem(cp.Maximize(scores @ x + entropy), constraints(x)), [scores], [x])
    for deviation in (1, 10):
        data = deviation * torch.randn(count, n)
        mine, found = harness.timed(lambda data=data: both_ways(ours, data), 10)
        times = {}
        for settings in PEER_SETTINGS:

            def layer(scores, settings=settings):
                return peer(scores.double(), solver_args=settings)[0]

            seconds, theirs = harness.timed(lambda f=layer, data=data: both_ways(f, data), 2, 1.0)
            times[seconds] = distance(theirs, found)
        accurate = [seconds for seconds, error in times.items() if error <= ACCURACY]
        seconds = min(accurate or times)
        label = "cvxpylayers" if accurate else f"cvxpylayers, {min(times.values()):.0%} off at best"
        yield [
            f"{count} {name}, scores of deviation {deviation}",
            f"{1e3 * mine:.1f}",
            label,
            f"{1e3 * seconds:.0f}",
            f"{seconds / mine:.1f} ×",
        ]


PEER_SETTINGS = [{"eps": 1e-4}, {"eps": 1e-6}, {"solve_method": "Clarabel"}]


def main():
    flags = harness.parser(__doc__).parse_args()
    warnings.filterwarnings("ignore", module="diffcp|cvxpy")
    torch.manual_seed(0)
    rows = [game_row(weight) for weight in (1.0, 0.1)]
    rows += [row for layer in layers() for row in peer_rows(*layer)]
    header = [
        "Work, forward and backward, in float32",
        "torchvi, ms",
        "Peer",
        "Peer, ms",
        "Our speed",
    ]
    harness.report("entropy", header, rows, flags.write)


if __name__ == "__main__":
    main()
