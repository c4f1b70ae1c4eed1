"""Table 2 of Dong, Ke, He and Qin: the steps that relaxed CQ needs to come within 0.1 of x*."""

import torch

import torchvi as tv
from benchmarks.harness import parser, report
from torchvi import problems, sets, solvers

# The paper's steps with the cut at the trial point and at the iterate, for k times (90, 320, 10).
PAPER = [
    (131, 288),
    (134, 299),
    (144, 342),
    (160, 350),
    (175, 391),
    (205, 448),
    (249, 540),
    (290, 613),
]
SIGNALS, RHO, ERROR, LIMIT = 9, 3.0, 0.1, 3000


def draw(m, n, k, device):
    """A Gaussian matrix, and signals with k entries that are uniform on [−2, 2]."""
    places = torch.rand(SIGNALS, n).argsort(-1)[:, :k]
    signals = torch.zeros(SIGNALS, n).scatter(-1, places, 4 * torch.rand(SIGNALS, k) - 2)
    return torch.randn(m, n).to(device), signals.to(device)


def median_steps(cut, problem, signals):
    """The step at which more than half of the signals have come within ERROR."""
    arrived = torch.zeros_like(signals[:, 0], dtype=torch.bool)
    layer = tv.Unrolled(solvers.RelaxedCQ(RHO, cut), LIMIT)
    for step, x in enumerate(layer.iterates(problem), 1):
        arrived |= (x - signals).norm(dim=-1) <= ERROR
        if arrived.sum() > SIGNALS // 2:
            return step
    return f"> {LIMIT}"


def row(scale, paper, device):
    size = (90 * scale, 320 * scale, 10 * scale)
    A, signals = draw(*size, device)
    radius, target = signals.abs().sum(-1), sets.Point(signals @ A.T)
    level_set = sets.LevelSet(lambda x: x.abs().sum(-1) - radius, torch.sign)
    relaxed, exact = (
        problems.SplitFeasibility(A, C, target) for C in (level_set, sets.L1Ball(radius))
    )
    trial, iterate = (median_steps(cut, relaxed, signals) for cut in ("trial", "iterate"))
    return [
        ", ".join(map(str, size)),
        trial,
        paper[0],
        iterate,
        paper[1],
        median_steps("trial", exact, signals),
    ]


def main():
    flags = parser(__doc__).parse_args()
    torch.manual_seed(0)
    rows = [row(scale, paper, flags.device) for scale, paper in enumerate(PAPER, 1)]
    header = [
        "m, n, K",
        "cut at trial point",
        "paper",
        "cut at iterate",
        "paper",
        "exact projection",
    ]
    report("relaxed-cq", header, rows, flags.write)


if __name__ == "__main__":
    main()
