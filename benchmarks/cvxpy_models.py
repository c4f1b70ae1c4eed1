"""Models of the kinds that cvxpylayers' users write.

Each function takes a function that draws normal tensors and the batch size. It returns the problem,
its parameters, its variables and the parameters' values.
"""

import cvxpy as cp
import torch


def constrained_attention(draw, batch, n=50):
    """A sparsemax whose weights each have a cap."""
    x, scores, caps = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - scores)), [cp.sum(x) == 1, x >= 0, x <= caps]
    )
    return problem, [scores, caps], [x], [draw(batch, n) / 4, 2 / n + draw(batch, n).abs() / 4]


def learned_polytope(draw, batch, n=20, m=30):
    """OptNet's layer: the cost's root and the constraints are trained, and q is the input."""
    x, root, q = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n)
    G, h = cp.Parameter((m, n)), cp.Parameter(m)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [G @ x <= h])
    values = [torch.eye(n) + draw(n, n) / (2 * n**0.5), draw(batch, n), draw(m, n), draw(m).abs()]
    return problem, [root, q, G, h], [x], values


def elastic_net(draw, batch, m=30, n=15):
    """Each sample has its own data, and all share the penalty."""
    x, A, y = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m)
    penalty = cp.Parameter(nonneg=True)
    cost = cp.sum_squares(A @ x - y) + penalty * cp.norm1(x) + 0.1 * cp.sum_squares(x)
    values = [draw(batch, m, n), draw(batch, m), 4 + draw(1)[0].abs()]
    return cp.Problem(cp.Minimize(cost)), [A, y, penalty], [x], values


def control(draw, batch, states=6, inputs=2, steps=15):
    """Model predictive control with bounded inputs, and dynamics that are learned."""
    s, u = cp.Variable((states, steps + 1)), cp.Variable((inputs, steps))
    start, F, B = (
        cp.Parameter(states),
        cp.Parameter((states, states)),
        cp.Parameter((states, inputs)),
    )
    rules = [s[:, 0] == start, s[:, 1:] == F @ s[:, :-1] + B @ u, u >= -0.5, u <= 0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(s) + 0.1 * cp.sum_squares(u)), rules)
    dynamics = 0.9 * torch.eye(states) + 0.2 * draw(states, states) / states**0.5
    return problem, [start, F, B], [u], [draw(batch, states), dynamics, draw(states, inputs) / 2]


def portfolio(draw, batch, n=30):
    """The best predicted return within a limit on risk, which is a second-order cone."""
    x, returns, root = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n))
    rules = [cp.sum(x) == 1, x >= 0, cp.norm(root @ x) <= 1.5 / n**0.5]
    values = [draw(batch, n), torch.eye(n) + draw(n, n) / (4 * n**0.5)]
    return cp.Problem(cp.Maximize(returns @ x), rules), [returns, root], [x], values


MODELS = {
    "Capped sparsemax of 50 scores": constrained_attention,
    "20 unknowns in a learned polytope of 30 rows": learned_polytope,
    "Elastic net, 30 × 15": elastic_net,
    "Control, 6 states and 15 steps": control,
    "30 assets with a risk limit": portfolio,
}
