"""Extreme and rescaled entropy problems are solved right, or are flagged.

`python -m tests.entropy.test_sweep 100` runs that many seeds of each family, and prints the counts.
"""

import sys
import warnings
from collections import Counter

import pytest
import torch

import torchvi as tv
from benchmarks.qp_programs import grid_flows
from tests.entropy import references
from torchvi import operators, penalties, problems, sets


def pick(*choices):
    return choices[torch.randint(len(choices), ())]


def draw(*shape):
    """Normal numbers that float32 holds exactly."""
    return torch.randn(shape, dtype=torch.float32).double()


# Each family takes the weight and the unit of x, which are powers of two. It returns the costs at
# weight 1, the solve as a function of the scaled costs, and a function that gives the exact x and
# its Jacobian at weight 1 from an approximate x.


def transport(weight, unit):
    m, n = pick((3, 3), (2, 4), (4, 4))
    rows, columns = (
        pick(
            torch.full((m,), float(n)),
            n * m * torch.eye(m)[0] - (torch.eye(m)[0] * m - 1) * 2.0**-10,
        ),
        torch.full((n,), float(m)),
    )
    costs = pick(1, 8, 32) * draw(m * n)

    def solve(q):
        domain = references.plans(*(unit * t.to(q) for t in (rows, columns)))
        return tv.solve(references.constant(q, domain, penalties.Entropy(weight)), 0 * q.detach())

    A, b = references.marginals(m, n), torch.cat([rows, columns[:-1]])
    return costs, solve, lambda x: references.in_many_digits(costs, A, b, x)


def top_k(weight, unit):
    costs, k = pick(1, 8, 64) * draw(6), pick(1.0, 3.0, 2.5)

    def solve(q):
        problem = references.constant(q, sets.CappedSimplex(k), penalties.BinaryEntropy(weight))
        solution = tv.solve(problem, 0 * q.detach())
        return tv.Solution(**{**vars(solution), "x": unit * solution.x})

    A, b = torch.ones(1, 6), torch.tensor([k])
    return costs, solve, lambda x: references.in_many_digits(costs, A, b, x, binary=True)


def paths(weight, unit):
    _, A, b = grid_flows(3)
    costs, rows = pick(1, 8, 32) * draw(12), 2.0 ** (pick(0, 27) * torch.randint(-1, 2, (9,)))
    bounds = pick({}, {"ub": unit}, {"G": torch.ones(1, 12).long(), "h": 5 * unit})

    def solve(q):
        matrix, side = (rows[:, None] * A).to(q), (unit * rows * b).to(q)
        return tv.qp(None, q, A=matrix, b=side, entropy=weight, **bounds)

    return costs, solve, lambda x: references.in_many_digits(costs, A[1:], b[1:], x)


def games(weight, unit):
    L, costs = pick(0, 1) * (4 * draw(8, 2)).round() / 4, pick(0, 1, 32) * draw(8)
    M = pick(1, 16, 256, 2**12, 2**17) * (
        references.game((256 * draw(4, 4)).round() / 256) + L @ L.T
    )
    way, domain = pick("kernel", "tensors", "function"), sets.Simplices([4, 4], unit)

    def solve(q):
        matrix = (weight / unit * M).to(q)
        f = (lambda x: x @ matrix.T + q) if way == "function" else operators.Affine(matrix, q)
        problem = problems.VI(f, domain, penalties.Entropy(weight))
        return tv.solve(problem, 0 * q.detach(), compiled=None if way == "kernel" else False)

    return costs, solve, lambda x: references.game_in_many_digits(M, costs, x)


def programs(weight, unit):
    """Inequalities, bounds and perhaps a P. CVXPY checks the unscaled program in float64."""
    inside, L = (64 * torch.rand(8) + 8).round() / 64, (4 * draw(8, 3)).round() / 4
    A, G = torch.cat([torch.ones(1, 8), (4 * draw(1, 8)).round()]), (4 * draw(5, 8)).round()
    size = pick(1, 16, 1024)
    costs, P = size * draw(8), pick(None, size * L @ L.T)
    data = {
        "G": G,
        "h": G @ inside + 0.5,
        "A": A,
        "b": A @ inside,
        "lb": inside - 0.5,
        "ub": inside + 0.5,
    }
    rows = 2.0 ** (pick(0, 27) * torch.randint(-1, 2, (7,)))
    twice = [0, 1, 2, 3, 4, *pick([], [0, 1])]

    def solve(q):
        scaled = {name: value if name in "GA" else unit * value for name, value in data.items()}
        scaled["G"], scaled["h"] = (rows[:5, None] * G)[twice], (rows[:5] * scaled["h"])[twice]
        scaled["A"], scaled["b"] = rows[5:, None] * A, rows[5:] * scaled["b"]
        curvature = None if P is None else (weight / unit * P).to(q)
        return tv.qp(curvature, q, **{k: v.to(q) for k, v in scaled.items()}, entropy=weight)

    def exact(_):
        x = tv.qp(
            P,
            costs + 1e-5 * torch.cat([torch.zeros(1, 8), torch.eye(8), -torch.eye(8)]),
            **data,
            entropy=1.0,
        ).x
        checked = references.with_cvxpy(
            costs / size, 1 / size, P if P is None else P / size, **data
        )[0]
        torch.testing.assert_close(x[0], checked, rtol=0, atol=1e-3)
        return x[0], (x[1:9] - x[9:]).T / 2e-5

    return costs, solve, exact


FAMILIES = [transport, top_k, paths, games, programs]


def verdict(family, seed):
    """Whether x and the gradient of the smallest entry's logarithm are right to 1%, or flagged."""
    torch.manual_seed(seed)
    dtype, weight, unit = (
        pick(torch.float32, torch.float64),
        pick(1.0, 2.0**-27, 2.0**27),
        pick(1.0, 2.0**-27, 2.0**27),
    )
    costs, solve, exact = family(weight, unit)
    q = (weight * costs).to(dtype).requires_grad_()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tv.ConvergenceWarning)
        x = solve(q).x.double() / unit
        least = x.detach().masked_fill(~(x > 1e-20), torch.inf).argmin()
        gradient = weight * torch.autograd.grad(x[least].log(), q)[0].double()
    if any(w.category is tv.ConvergenceWarning for w in caught):
        return "flagged"
    wanted, jacobian = exact(x.detach())
    slope = jacobian[least] / wanted[least]
    right = torch.allclose(x, wanted, rtol=1e-2, atol=1e-25)
    return "right" if right and (gradient - slope).norm() <= 1e-2 * slope.norm() + 1e-8 else "wrong"


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_problem_is_solved_right(family, float64):
    assert {verdict(family, seed) for seed in range(12)} == {"right"}


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    for family in FAMILIES:
        print(
            family.__name__,
            dict(Counter(verdict(family, seed) for seed in range(int(sys.argv[1])))),
        )
