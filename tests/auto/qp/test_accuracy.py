"""Small programs all converge, and ill-conditioned ones are right if they do."""

import pytest
import torch
from torch.testing import assert_close

from benchmarks.qp_programs import own, times
from torchvi import qp

pytestmark = pytest.mark.usefixtures("path")


def test_a_program_on_which_mehrotras_steps_can_cycle(float64):
    G, h = [[0.5, -1.2], [0.6, 1.7], [-0.6, -0.7], [-2, 1.1]], [-1.1, 6.1, -3.2, -1.8]
    x = qp(torch.eye(2), [-3.6, -1.1], G, h).x
    assert_close(x, torch.tensor([3.132544, 2.221893]), rtol=0, atol=1e-6)


def by_enumeration(P, q, G, h):
    """The best feasible point among the minimisers on every set of up to two rows."""
    free, across = -torch.linalg.solve(P, q), torch.linalg.solve(P, G.mT).mT
    excess = (times(G, free) - h) / (G * across).sum(-1)
    pairs = torch.combinations(torch.arange(G.shape[-2]))
    on_rows = free[:, None] - excess[..., None] * across
    points = torch.cat([free[:, None], on_rows, torch.linalg.solve(G[:, pairs], h[:, pairs])], 1)
    values = (points * (points @ P / 2 + q[:, None])).sum(-1)
    values[(points @ G.mT > h[:, None] + 1e-9).any(-1)] = torch.inf
    return points[torch.arange(len(q)), values.argmin(-1)]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("samples", [4_096, pytest.param(40_960, marks=pytest.mark.slow)])
def test_every_small_feasible_program_converges(samples, dtype):
    data = own(samples, 2, 4, seed=samples).to(dtype).data
    if dtype == torch.float64:
        data["P"] = torch.eye(2, dtype=dtype).expand(samples, 2, 2)
    solution = qp(**data)
    assert solution.converged.all()
    expected = by_enumeration(*(t.double() for t in data.values()))
    assert_close(solution.x, expected.to(dtype), rtol=1e-5, atol=1e-6)


def planted(decades, samples, shared, n=8, m=6):
    """Small integers, which float32 holds exactly, with a P of condition near 10^decades."""

    def integers(*shape, low=-2):
        return torch.randint(low, 3, shape).double()

    roots = (integers(20_000, n, n).tril(-1) * (torch.rand(20_000, 1, 1) > torch.rand(n, n))) * 2
    roots = roots + torch.eye(n)
    distance = (2 * torch.linalg.cond(roots).log10() - decades).abs()
    roots = roots[distance.argsort()[: 1 if shared else samples]]
    P, G, A = roots @ roots.mT, integers(len(roots), m, n), integers(len(roots), 1, n)
    x, room = integers(samples, n), integers(samples, m, low=1) * (torch.rand(samples, m) < 0.8)
    q = times(A.mT, integers(samples, 1)) - times(G.mT, (room == 0).double()) - times(P, x)
    data = P.squeeze(0), q, G.squeeze(0), times(G, x) + room, A.squeeze(0), times(A, x)
    return data, x


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("decades", [2, 5, 8])
def test_a_converged_float32_answer_is_near_the_planted_one(decades, shared):
    data, x = planted(decades, 64, shared)
    solution = qp(*(t.float() for t in data), on_failure="ignore")
    error = (solution.x - x).norm(dim=-1) / x.norm(dim=-1)
    assert solution.converged.double().mean() > 0.95
    assert error[solution.converged].max() < 0.01


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("bits", "floor"), [(12, 0.95), (16, 0.5), (18, 0.05)])
def test_nearly_parallel_equalities_give_no_wrong_answer(bits, floor, shared):
    """The planted x is a solution, and every number is exact in float32."""
    A, x = torch.randint(-1, 2, (1 if shared else 48, 3, 8)).float(), torch.randint(-1, 2, (48, 8))
    A[:, :, :3], x = torch.eye(3), x.float().index_fill(-1, torch.tensor(0), 1.0)
    q = A.sum(-2) - x
    A[:, 1] = A[:, 0] + 2.0**-bits * A[:, 1]
    solution = qp(torch.eye(8), q, A=A.squeeze(0), b=times(A, x), lb=-2.0, on_failure="ignore")
    error = (solution.x - x).norm(dim=-1) / x.norm(dim=-1)
    assert solution.converged.double().mean() > floor
    assert error[solution.converged].max() < 0.01
