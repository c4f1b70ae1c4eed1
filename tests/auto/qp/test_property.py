"""Programs built around a known solution, Farkas vector or ray, and then badly scaled."""

import itertools

import pytest
import torch

from torchvi import Status, qp

pytestmark = pytest.mark.usefixtures("path")
INF = torch.inf
EXPECTED = {
    "solvable": Status.CONVERGED,
    "x = 0": Status.CONVERGED,
    "mostly 0": Status.CONVERGED,
    "loose": Status.CONVERGED,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "both": Status.INFEASIBLE,
}


def integers(*shape, low=-3, density=1.0):
    """Small integers, so that ties and dependent rows are common, and exact in float32."""
    return torch.randint(low, 4, shape).double() * (torch.rand(shape) < density)


def times(M, v):
    return (M @ v.unsqueeze(-1)).squeeze(-1)


def draw(kind, samples, shared, n=6, p=3, m=7):
    """The data, and the optimal value if there is one."""
    k = 1 if shared else samples
    root = integers(k, n, n, density=0.7) * (torch.rand(k, n, 1) < torch.rand(k, 1, 1) * 1.5)
    A, G = integers(k, p, n, density=0.6), integers(k, m, n, density=0.6)
    A[:, -1] = A[:, 0] - A[:, 1]
    x, room = integers(samples, n), integers(samples, m, low=0, density=0.7)
    if kind in ("x = 0", "mostly 0"):
        x = x * (torch.rand(samples, n) < 0.25) * (kind == "mostly 0")
    below, above = (integers(samples, n, low=0).where(torch.rand(n) < 0.6, INF) for _ in "lu")
    if kind in ("unbounded", "both"):
        ray = integers(k, n, density=0.6)
        ray[:, 0] = 1
        root[..., 0] -= times(root, ray)
        A[..., 0] -= times(A, ray)
        G[..., 0] -= times(G, ray) + integers(k, m, low=0, density=0.5) * (torch.arange(m) > 2)
        below, above = below.where(ray >= 0, INF), above.where(ray <= 0, INF)
    if kind in ("infeasible", "both"):
        G[:, 0] = A[:, 0] - G[:, 1] - 2 * G[:, 2]
        room[:, 0] = -room[:, 1] - 2 * room[:, 2] - 2.0 ** -integers(samples, low=0)
    P = root.mT @ root
    bound = integers(samples, n, low=0) * ((below == 0).double() - (above == 0).double())
    inequality = -integers(samples, m, low=0) * (room == 0)
    q = times(A.mT, integers(samples, p)) + times(G.mT, inequality) + bound - times(P, x)
    if kind in ("unbounded", "both"):
        q[:, 0] -= (q * ray).sum(-1) + 1
    room[:, -1] = room[:, -1].where(room[:, -1] < 3, INF)
    if kind == "loose":
        far = 10.0 ** torch.randint(6, 20, (samples, 1)).double()
        room, below, above = (t.minimum(far) for t in (room, below, above))
    data = P, q, G, times(G, x) + room, A, times(A, x), x - below, x + above
    return data, ((times(P, x) / 2 + q) * x).sum(-1)


def rescaled(data, decades):
    """The same program in other units for each variable, each row and the objective."""
    P, q, G, h, A, b, lb, ub = data
    d, g, a, c = (
        2.0 ** ((2 * torch.rand(len(P), size) - 1) * decades * 3.32).round().double()
        for size in (q.shape[-1], h.shape[-1], b.shape[-1], 1)
    )
    P, G, A = (
        (M * rows.unsqueeze(-1) * d.unsqueeze(-2)).squeeze(0)
        for M, rows in ((P, c * d), (G, g), (A, a))
    )
    return (P, q * c * d, G, h * g, A, b * a, lb / d, ub / d), d


def error(data, optimum, x):
    """The worst violation or error in the objective, in the units where all data are near 1."""
    P, q, G, h, A, b, lb, ub = data
    value = ((times(P, x) / 2 + q) * x).sum(-1)
    violation = torch.cat([times(G, x) - h, (times(A, x) - b).abs(), lb - x, x - ub], -1)
    return violation.amax(-1).maximum((value - optimum).abs() / (1 + q.abs().sum(-1)))


def trial(kind, samples, shared, decades, dtype):
    """Which samples got a false status, and which got the true one."""
    data, optimum = draw(kind, samples, shared)
    scaled, d = rescaled(data, decades)
    solution = qp(*(t.to(dtype) for t in scaled), on_failure="ignore")
    right = solution.status == EXPECTED[kind]
    if EXPECTED[kind] == Status.CONVERGED:
        right &= error(data, optimum, solution.x * d) < (1e-6 if dtype == torch.float64 else 2e-3)
    undecided = torch.isin(solution.status, torch.tensor([Status.MAX_STEPS, Status.INACCURATE]))
    return ~right & ~undecided, right


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", EXPECTED)
@pytest.mark.slow
def test_no_status_is_false_and_nearly_all_are_found(kind, dtype):
    draws = itertools.product([(100, False), (16, True)], [0, 2, 6])
    results = [trial(kind, *batch, decades, dtype) for batch, decades in draws]
    false, right = (torch.cat(column) for column in zip(*results, strict=True))
    assert not false.any()
    assert right.double().mean() > (0.99 if EXPECTED[kind] == Status.CONVERGED else 0.95)
