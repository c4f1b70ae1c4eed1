"""Line searches on skew maps, for which ⟨Δx, Δf⟩ = 0 whatever the step."""

from functools import partial

import pytest
import torch
from scipy.optimize import linprog
from torch.testing import assert_close

import torchvi as tv
from torchvi import problems, sets, solvers

pytestmark = pytest.mark.usefixtures("float64")

SEARCHING = {
    "ProjSM": solvers.ProjSM,
    "InexactPSALM": solvers.InexactPSALM,
    "InexactPSALM-zhang": lambda **options: solvers.InexactPSALM("zhang", **options),
    "InexactPSALM-tao": lambda **options: solvers.InexactPSALM("tao", **options),
    "DescentADM": solvers.DescentADM,
    "Extragradient": solvers.Extragradient,
    "ForwardBackwardForward": solvers.ForwardBackwardForward,
    "ForwardReflectedBackward": solvers.ForwardReflectedBackward,
    "ADMM": solvers.ADMM,
    "PSALM": solvers.PSALM,
    "Newton": solvers.Newton,
    "tv.solve": lambda **options: partial(tv.solve, **options),
    "tv.solve-first-order": lambda **options: partial(tv.solve, backward="unrolled", **options),
    "GoldenRatio": solvers.GoldenRatio,
    "Popov": solvers.Popov,
    "SubgradientExtragradient": solvers.SubgradientExtragradient,
}


def game(payoff):
    """The first player maximises xᵀMy, and the second minimises it. f is a plain function."""
    m, n = payoff.shape[-2:]

    def f(z):
        x, y = z[..., None, :m], z[..., m:, None]
        return torch.cat([-(payoff @ y).squeeze(-1), (x @ payoff).squeeze(-2)], -1)

    return problems.VI(f, sets.Product([sets.Simplex(), sets.Simplex()], [m, n]))


def value(payoff):
    """By linear programming: with positive payoffs, 1 / min Σx subject to Mᵀx ≥ 1."""
    m, n = payoff.shape
    return 1 / linprog([1] * m, -(payoff + 10).T.numpy(), [-1] * n).fun - 10


@pytest.mark.parametrize("name", SEARCHING)
def test_a_zero_sum_game_given_as_a_function(name):
    solver = SEARCHING[name](rtol=1e-5, max_steps=1000)
    found = solver(game(torch.tensor([[3.0, -1], [-2, 1]]))).x
    assert_close(found, torch.tensor([3.0, 4, 2, 5]) / 7, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["ProjSM", "InexactPSALM", "InexactPSALM-zhang"])
def test_random_games_of_any_scale_reach_their_values(name):
    payoffs, scales = torch.randn(8, 3, 4), torch.logspace(-4, 3, 8)[:, None, None]
    x, y = SEARCHING[name](rtol=1e-5, max_steps=1000)(game(scales * payoffs)).x.split([3, 4], -1)
    expected = torch.tensor([value(payoff) for payoff in payoffs])
    assert_close(torch.einsum("bi,bij,bj->b", x, payoffs, y), expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", SEARCHING)
def test_random_rotations_of_any_scale_reach_their_centres(name):
    """f(x) = S(x − centre), where S is skew and turns two planes at different rates."""
    turn, Q = torch.tensor([[0.0, 1], [-1, 0]]), torch.linalg.qr(torch.randn(6, 4, 4))[0]
    S = torch.logspace(-4, 4, 6)[:, None, None] * Q @ torch.block_diag(turn, 1.5 * turn) @ Q.mT
    centre = torch.randn(6, 4)
    problem = problems.VI(lambda x: torch.einsum("bij,bj->bi", S, x - centre), sets.Box(-5, 5))
    found = SEARCHING[name](rtol=1e-4, max_steps=1000)(problem, torch.ones(4)).x
    assert_close(found, centre, rtol=0, atol=2e-3)
