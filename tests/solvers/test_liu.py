"""The descent alternating direction method against Liu's paper."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from numpy.linalg import norm

from tests.solvers.paper import Structured, assert_same_path, flat, states
from torchvi import problems, sets, solvers

GAMMA, DELTA, DELTA0, MU = 1.3, 0.3, 0.15, 0.6


def descent(beta, **options):
    return solvers.DescentADM(beta, GAMMA, DELTA, DELTA0, MU, **options)


def upper(s):
    """β_U as it is printed, for three blocks."""
    return min((1 - DELTA) / norm(s.A, 2, axis=(1, 2)).max() ** 2, 1 / (4 * DELTA))


def printed(s, w, beta):
    """Steps 1 to 4. Return the next w and β, and α and φ."""
    x, lam = s.split(w)
    while True:
        r = x - np.maximum(x - beta * (s.f(x) - (lam - s.violation(x)) @ s.A), 0)  # (9)
        r4, change = beta * s.violation(x), s.f(x - r) - s.f(x)
        ratio = beta * norm(change, axis=1).sum() / norm(np.r_[r.ravel(), r4])
        if ratio <= DELTA:  # (31)
            break
        beta *= MU
    moved = s.images(r).sum(0)
    d = np.r_[(r + beta * change).ravel(), r4 - beta * moved]  # (20)
    phi = (r * r).sum() + r4 @ r4 / beta + beta * (r * change).sum() - r4 @ moved  # (21)
    alpha = phi / (d @ d)
    return s.project(w - GAMMA * alpha * d), beta / MU if ratio <= DELTA0 else beta, alpha, phi


def test_it_is_the_published_iteration_and_contracts():
    s = Structured.draw(3)
    s.M *= 3  # So that the line search has work to do.
    solution = solvers.ProjSM(rtol=1e-12)(s.problem)
    best, beta = flat([solution.x, solution.multiplier]), 0.9 * upper(s)
    betas = set()
    for old, new in pairwise(flat(state.w) for state in s.states(descent(beta), 30)):
        expected, beta, alpha, phi = printed(s, old, min(beta, 0.99 * upper(s)))
        assert_same_path(new, expected)
        gain = norm(old - best) ** 2 - norm(new - best) ** 2
        assert gain >= GAMMA * (2 - GAMMA) * alpha * phi > 0  # Theorem 3.1
        betas.add(beta)
    assert len(betas) > 1


def test_step_4_is_capped():
    s = Structured.alike(3)
    w, beta = s.start, upper(s) / 2
    for _ in range(10):
        w, beta, *_ = printed(s, w, beta)
    assert beta > 50 * upper(s)
    assert_same_path(flat(s.states(descent(upper(s) / 2), 100)[-1].w), s.solution, 1e-6)


def test_eleven_blocks_need_a_smaller_bound():
    s, start = Structured.alike(11), np.r_[np.ones(11), -22]
    beta = 0.9 * upper(s)
    assert printed(s, start, beta)[3] < 0  # φ: −d is no descent direction
    with pytest.raises(ValueError, match=r"only below 0\.19"):
        descent(beta)(s.problem)
    found = [flat(state.w) for state in s.states(descent(0.18), 15, start)]
    assert (np.diff(norm(found - s.solution, axis=-1)) < 0).all()


def test_a_small_r_is_not_taken_for_convergence():
    """‖r(w, β)‖ is about 1e-11 here, far from any solution."""
    solution = descent(1e-12, max_steps=2, on_failure="ignore")(
        Structured.alike(3).problem, np.ones(3)
    )
    assert not solution.converged
    assert solution.residual > 1e-3


def test_a_map_that_is_only_continuous():
    """√x has no Lipschitz constant, and no value outside its domain."""
    blocks = [
        problems.Block([[1.0]], lambda x, c=c: c * x.sqrt(), sets.NonNegative()) for c in (1, 2)
    ]
    problem = problems.StructuredVI(blocks, 5.0)
    assert all(state.w.x.isfinite().all() for state in states(descent(0.5), problem, [0.0, 0.0], 9))
    assert_same_path(solvers.DescentADM()(problem, torch.zeros(2).double()).x, [4, 1], 1e-6)
