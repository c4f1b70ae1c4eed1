"""`tv.solve` on small and stiff problems, beside a plain batched Newton method.

The baseline is Newton's method on Fischer and Burmeister's function, with Armijo's search. It
checks no input, takes only x ≥ 0, and gets the Jacobian from autograd or as the matrix itself.
"""

import scipy.sparse
import torch

import torchvi as tv
from benchmarks import harness
from torchvi import operators, problems, sets

TOLERANCE, MAX_STEPS = 1e-8, 100


def fischer_burmeister(f, jacobian, x):
    """The answers, and whether each reduced the function's norm by `TOLERANCE`."""

    def evaluate(x):
        value = f(x)
        radius = torch.hypot(x, value)
        phi = radius - x - value
        return value, radius.clamp(min=1e-300), phi, phi.square().sum(-1, keepdim=True)

    value, radius, phi, merit = evaluate(x)
    goal = TOLERANCE**2 * merit
    for _ in range(MAX_STEPS):
        done = merit <= goal
        if done.all():
            break
        matrix = (value / radius - 1).unsqueeze(-1) * jacobian(x)
        matrix.diagonal(dim1=-2, dim2=-1).add_(x / radius - 1)
        direction = torch.linalg.solve_ex(matrix, -phi)[0]
        length, before = (~done).to(x.dtype), merit
        for _ in range(30):
            trial = x + length * direction
            value, radius, phi, merit = evaluate(trial)
            accepted = done | (merit <= (1 - 1e-4 * length) * before)
            if accepted.all():
                break
            length = torch.where(accepted, length, length / 2)
        x = trial
    return x, (merit <= goal).squeeze(-1)


def autograd_jacobian(f, x):
    x = x.detach().requires_grad_()
    basis = torch.eye(x.shape[-1]).unsqueeze(1).expand(-1, *x.shape)
    return torch.autograd.grad(f(x), x, basis, is_grads_batched=True)[0].transpose(0, 1)


def market_costs(count):
    return torch.tensor([10.0, 8.0, 6.0, 4.0, 2.0]) * (0.5 + torch.rand(count, 5))


def cournot(costs):
    """Five firms, whose costs differ from market to market."""
    exponents = 1 / torch.tensor([1.2, 1.1, 1.0, 0.9, 0.8])

    def f(q):
        total = q.sum(-1, keepdim=True)
        price = (5000 / total) ** (1 / 1.1)
        return costs + (q / 5) ** exponents - price + q * price / (1.1 * total)

    start = torch.ones_like(costs)
    return (lambda: problems.VI(f, sets.NonNegative())), start, f, lambda x: autograd_jacobian(f, x)


def complementarity(M):
    q = torch.randn(M.shape[:-1])

    def pose():
        return problems.VI(operators.Affine(M, q), sets.NonNegative())

    return pose, torch.zeros_like(q), lambda x: (M @ x.unsqueeze(-1)).squeeze(-1) + q, lambda x: M


def stiff(count, condition, n=100):
    Q = torch.linalg.qr(torch.randn(count, n, n))[0]
    return complementarity(Q * condition ** torch.linspace(0, 1, n) @ Q.mT)


def nearly_skew(n=200):
    S = torch.randn(1, n, n)
    return complementarity(S - S.mT + 1e-3 * torch.eye(n))


def zero_sum_game(n=100):
    payoff = torch.randn(n, n)
    M = torch.block_diag(-payoff.T, payoff).roll(n, 0)
    return (lambda: problems.VI(operators.Affine(M), sets.Simplices([n, n]))), None, None, None


def obstacle(n=10_000):
    s = torch.linspace(-1.5, 1.5, n)
    g, c = (1 - s.exp()).relu(), 0.5 / (3 / (n - 1)) ** 2
    M = scipy.sparse.diags([-c, 1.05 + 2 * c, -c], [-1, 0, 1], shape=(n, n))
    return (lambda: problems.VI(operators.Affine(M, -g), sets.Box(g, None))), g, None, None


CASES = {
    "1,024 Cournot markets": lambda: cournot(market_costs(1024)),
    "One Cournot market": lambda: cournot(market_costs(1)),
    "128 complementarity problems, n = 100, condition 1e4": lambda: stiff(128, 1e4),
    "128 of them with condition 1e6": lambda: stiff(128, 1e6),
    "One with condition 1e4": lambda: stiff(1, 1e4),
    "One with M = S − Sᵀ + 0.001·I, n = 200": nearly_skew,
    "A 100 × 100 zero-sum game": zero_sum_game,
    "An obstacle problem with a sparse M, n = 10,000": obstacle,
}


def row(name, pose, start, f, jacobian):
    ours, solution = harness.timed(lambda: tv.solve(pose(), start, on_failure="raise"), 15, 3.0)
    cells = [name, f"{1e3 * ours:.1f}", int(solution.steps.max())]
    if f is None:
        return [*cells, "does not apply", ""]
    plain, (x, done) = harness.timed(lambda: fischer_burmeister(f, jacobian, start), 15, 3.0)
    if not done.all():
        return [*cells, f"{int((~done).sum())} unsolved in {MAX_STEPS} steps", ""]
    assert ((x - solution.x).norm(dim=-1) <= 1e-4 * x.norm(dim=-1)).all()
    return [*cells, f"{1e3 * plain:.1f}", f"{plain / ours:.2f} ×"]


def row_with_gradient(count=1024):
    """The baseline differentiates f = 0 on the firms that produce, by one more linear solve."""
    costs, weights = market_costs(count).requires_grad_(), torch.randn(count, 5)
    pose, start, f, _ = cournot(costs)
    _, _, constant_f, jacobian = cournot(costs.detach())

    def by_torchvi():
        solution = tv.solve(pose(), start, on_failure="raise")
        return solution.steps, torch.autograd.grad(solution.x, costs, weights)[0]

    def by_hand():
        x = fischer_burmeister(constant_f, jacobian, start)[0]
        value = f(x)
        free = x > value.detach()
        matrix = torch.where(free.unsqueeze(-1), jacobian(x), torch.eye(5))
        return torch.autograd.grad(value, costs, -torch.linalg.solve(matrix.mT, weights) * free)[0]

    ours, (steps, found) = harness.timed(by_torchvi, 15, 3.0)
    plain, expected = harness.timed(by_hand, 15, 3.0)
    assert ((found - expected).norm(dim=-1) <= 0.01 * expected.norm(dim=-1)).all()
    cells = [f"{1e3 * ours:.1f}", int(steps.max()), f"{1e3 * plain:.1f}", f"{plain / ours:.2f} ×"]
    return [f"{count:,} Cournot markets, with gradients", *cells]


def main():
    flags = harness.parser(__doc__).parse_args()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    rows = [row_with_gradient()]
    for name, build in CASES.items():
        torch.manual_seed(0)
        rows.append(row(name, *build()))
    header = ["Work, in float64", "`tv.solve`, ms", "Steps", "Plain Newton, ms", "Our speed"]
    harness.report("newton", header, rows, flags.write)


if __name__ == "__main__":
    main()
