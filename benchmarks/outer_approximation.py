"""Example 3.4 of Dong, Ke, He and Qin: the gradient method with an inexact inner projection."""

import torch

from benchmarks.harness import parser, report
from torchvi import operators, problems, sets, solvers
from torchvi.engine.run import Run

SIZE, LIMIT = 500, 50_000
EXPONENTS = (1.01, 1.1, 1.2, 1.3, 1.4, 1.5, 1.7, 1.9)
# For each ε, the paper's steps and inner steps at the first and the last exponent.
PAPER = {
    1e-4: ("4216 / 4216", "4219 / 7874"),
    1e-6: ("12454 / 12454", "12455 / 24346"),
    1e-8: ("20755 / 20755", "20755 / 40946"),
    1e-10: ("29057 / 29057", "29052 / 57540"),
    1e-12: ("37358 / 37358", "37025 / 73486"),
}


def c(x):
    return x[..., 1:].square().sum(-1) - x[..., 0]


def slope(x):
    return torch.cat([-torch.ones_like(x[..., :1]), 2 * x[..., 1:]], -1)


def main():
    flags = parser(__doc__).parse_args()
    torch.manual_seed(0)
    Z, b, x = (
        torch.rand(*shape).to(flags.device, torch.float64) for shape in ([SIZE] * 2, [SIZE], [SIZE])
    )
    Z = 1 + 99 * Z
    f = operators.Affine(Z.T @ Z, -100 * b)
    problem = problems.VI(f, sets.LevelSet(c, slope))
    step, exponents = 1 / (1.05 * f.M.norm().item()), x.new_tensor(EXPONENTS)
    solver = solvers.OuterApproximation(step, epsilon=1.0, decay=exponents, inner_steps=1000)
    run = Run(solver, problem, problem.as_iterate(x.expand(len(EXPONENTS), -1), None, "init"))

    limits, cells = x.new_tensor(list(PAPER)).unsqueeze(-1), {}
    waiting = torch.ones(len(PAPER), len(EXPONENTS), dtype=torch.bool, device=x.device)
    while waiting.any() and run.steps < LIMIT:
        x = run.state.x
        run.advance(1)
        arrived = waiting & ((run.state.x - x).norm(dim=-1) <= limits)
        for i, j in arrived.nonzero().tolist():
            cells[i, j] = f"{run.steps} / {run.state.cuts[j].item()}"
        waiting &= ~arrived

    rows = [
        [f"{limit:.0e}", *(cells.get((i, j), f"> {LIMIT}") for j in range(len(EXPONENTS))), *paper]
        for i, (limit, paper) in enumerate(PAPER.items())
    ]
    header = ["ε", *(f"s = {s}" for s in EXPONENTS), "paper, 1.01", "paper, 1.9"]
    report("outer-approximation", header, rows, flags.write)
    print(
        f"After {run.steps} steps the VI's residual is {problem.residual(run.state.x).min():.1e}."
    )


if __name__ == "__main__":
    main()
