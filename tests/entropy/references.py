"""Minimisers of an entropy by methods that share nothing with the library's."""

import cvxpy as cp
import mpmath
import torch

from torchvi import penalties, problems, sets


def constant(costs, domain, penalty=None):
    """The VI of a linear cost with an entropy."""
    return problems.VI(lambda x: costs, domain, penalty or penalties.Entropy())


def plans(rows, columns):
    return sets.Flattened(
        sets.TransportPolytope(rows, columns), (rows.shape[-1], columns.shape[-1])
    )


def marginals(m, n):
    """The independent rows of a transport polytope."""
    rows, columns = torch.eye(m).repeat_interleave(n, 1), torch.eye(n).repeat(1, m)
    return torch.cat([rows, columns[:-1]])


def game(payoff):
    """The matrix of f for a zero-sum game in which the first player pays xᵀ · payoff · y."""
    m, n = payoff.shape[-2:]
    top = torch.nn.functional.pad(payoff, (m, 0))
    return torch.cat([top, torch.nn.functional.pad(-payoff.mT, (0, n))], -2)


def in_many_digits(costs, A, b, near, binary=False):
    """The minimiser at weight 1 under independent rows Ax = b, by Newton's method in 150 digits.

    `near` only starts the iteration. Return x and its Jacobian in the costs.
    """
    logits = near.double().logit() if binary else near.double().log() + 1
    seen = logits.isfinite() & (near > 1e-36) & (near < 0.999 if binary else True)
    start = torch.linalg.lstsq(A.double().T[seen], (logits + costs)[seen, None], driver="gelsd")[0]
    with mpmath.workdps(150):
        A, b, costs, dual = (mpmath.matrix(t.double().tolist()) for t in (A, b, costs, start))
        for _ in range(300):
            u = A.T * dual - costs
            x = u.apply(lambda v: 1 / (1 + mpmath.exp(-v)) if binary else mpmath.exp(v - 1))
            D = mpmath.diag(x.apply(lambda v: v * (1 - v)) if binary else x)
            inverse = (A * D * A.T) ** -1
            step = inverse * (b - A * x)
            if (size := mpmath.norm(step, "inf")) < 1e-20:
                return _tensor(x), _tensor(D * A.T * inverse * A * D - D)
            dual += step / max(size, 1)
    raise AssertionError("The reference did not converge.")


def game_in_many_digits(M, q, near):
    """Likewise, the quantal response of two players at weight 1, and its Jacobian in q."""
    n, players = len(q), torch.eye(2).double().repeat_interleave(len(q) // 2, 1)
    scores = (-(M @ near + q)).view(2, -1).log_softmax(1).flatten()
    with mpmath.workdps(60):
        M, q, E = (mpmath.matrix(t.tolist()) for t in (M, q, players))
        z = mpmath.matrix(near.log().where(near > 1e-30, scores).tolist())
        for _ in range(50):
            x = z.apply(mpmath.exp)
            x = mpmath.diag((E.T * E * x).apply(lambda mass: 1 / mass)) * x
            D = mpmath.diag(x)
            S = D - D * E.T * E * D
            inverse = (mpmath.eye(n) + M * S) ** -1
            step = inverse * (z + M * x + q)
            if mpmath.norm(step, "inf") < 1e-20:
                return _tensor(x), _tensor(-S * inverse)
            z -= step
    raise AssertionError("The reference did not converge.")


def _tensor(matrix):
    rows = [list(map(float, row)) for row in matrix.tolist()]
    return torch.tensor(rows, dtype=torch.float64).squeeze(-1)


def with_cvxpy(q, weight, P=None, G=None, h=None, A=None, b=None, lb=None, ub=None):
    """x and the multipliers of A and G, with the signs of `tv.qp`."""
    x = cp.Variable(len(q))
    objective = q.numpy() @ x - weight * cp.sum(cp.entr(x))
    if P is not None:
        objective += cp.quad_form(x, cp.psd_wrap(P.numpy())) / 2
    rows = [] if A is None else [A.numpy() @ x == b.numpy()]
    rows += [] if G is None else [G.numpy() @ x <= h.numpy()]
    bounds = ([] if lb is None else [x >= lb.numpy()]) + ([] if ub is None else [x <= ub.numpy()])
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
    cp.Problem(cp.Minimize(objective), rows + bounds).solve(cp.CLARABEL, **tight)
    return torch.from_numpy(x.value), *(-torch.from_numpy(row.dual_value) for row in rows)


def assert_slopes(function, given, order=1):
    """Check a derivative of that order along one random direction in all arguments at once.

    It takes three evaluations, where `gradcheck` takes dozens.
    """
    moves, weights = [torch.randn_like(t) for t in given], []

    def derivatives(h):
        moved = [(t + h * move).requires_grad_() for t, move in zip(given, moves, strict=True)]
        value = function(*moved)
        weights.append(torch.randn_like(value))
        found = [(value * weights[0]).sum()]
        for k in range(order - (h != 0)):
            gradient = torch.autograd.grad(
                found[-1], moved, create_graph=k + 1 < order, materialize_grads=True
            )
            found.append(sum((g * move).sum() for g, move in zip(gradient, moves, strict=True)))
        return found[-1]

    slope = (derivatives(1e-5) - derivatives(-1e-5)) / 2e-5
    torch.testing.assert_close(derivatives(0), slope, rtol=1e-5, atol=1e-6)
