"""Steps to a residual of 1e-4 with ProjSM's β learned, beside the best single β on a grid.

It trains configs/beta.yaml. The grid is searched on the test problems themselves, which favours it.
Steps are counted in float64, so that rounding holds no method back.
"""

import tempfile
from pathlib import Path

import torch
from torch import Tensor

import torchvi as tv
from benchmarks.harness import parser, report
from torchvi.__main__ import main as command
from torchvi.problems import Problem
from torchvi.solvers import ProjSM
from torchvi.training import Allocations, LearnedSolver

CONFIG = Path(__file__).parent.parent / "configs" / "beta.yaml"
TOLERANCE, PROBLEMS, MOST_STEPS = 1e-4, 200, 600
STATISTICS = {"median": 0.5, "9 in 10": 0.9, "all": 1.0}


def train(device: str) -> tuple[LearnedSolver, Allocations]:
    with tempfile.TemporaryDirectory() as folder:
        trainer = [f"--trainer.default_root_dir={folder}", f"--trainer.accelerator={device}"]
        command(["fit", f"--config={CONFIG}", *trainer])
        (path,) = Path(folder).rglob("last.ckpt")
        model = LearnedSolver.load_from_checkpoint(path, map_location="cpu")
        return model, Allocations.load_from_checkpoint(path)


@torch.no_grad()
def steps_needed(layer: tv.Unrolled, problem: Problem) -> Tensor:
    """The quantiles, over the problems, of the first step whose residual meets the tolerance.

    A layer shorter than MOST_STEPS runs again from its own answer.
    """
    solutions = [layer(problem)]
    while len(solutions) * layer.steps < MOST_STEPS:
        solutions.append(layer(problem, init=solutions[-1]))
    met = torch.cat([solution.history for solution in solutions], -1) <= TOLERANCE
    steps = torch.where(met.any(-1), met.int().argmax(-1) + 1, torch.inf).sort(-1).values
    return steps[..., [round(share * PROBLEMS) - 1 for share in STATISTICS.values()]]


def best_single(problem: Problem) -> tuple[Tensor, Tensor]:
    """For each statistic, the best β and its steps: a wide grid, then one with 5% spacing."""
    betas = torch.logspace(-3, 1, 13, dtype=torch.float64)
    for _ in range(2):
        layer = tv.Unrolled(ProjSM(beta=betas[:, None], history=True), MOST_STEPS)
        steps, index = steps_needed(layer, problem).min(0)
        best = betas[index]
        betas = best[0] * 1.05 ** torch.arange(-15, 16, dtype=torch.float64)
    return best, steps


def main() -> None:
    args = parser(__doc__).parse_args()
    model, data = train(args.device)
    problem = data.draw(PROBLEMS, torch.Generator().manual_seed(0))[0].double()

    learned = tv.Unrolled(ProjSM(history=True), model.layer.steps, learn=("beta",))
    learned.load_state_dict(model.layer.state_dict())
    ours, (betas, theirs) = steps_needed(learned, problem), best_single(problem)

    rows = [
        [name, f"{b:.0f} (β = {beta:.3f})", f"{a:.0f}", f"{a / b:.2f}"]
        for name, a, b, beta in zip(STATISTICS, ours, theirs, betas, strict=True)
    ]
    header = [f"Steps, of {PROBLEMS} problems", "Best single β", "Learned β", "Ratio"]
    report("learned_beta", header, rows, args.write)


if __name__ == "__main__":
    main()
