"""Kou, Li and Wang's multiple-set experiment for each criterion, and the cost of a step."""

import torch

from benchmarks.harness import parser, report, timed
from torchvi import problems, sets, solvers
from torchvi.engine.run import Run

CRITERIA = ("tao", "zhang", "kou")
PRINTED = {"beta": 0.0002, "gamma": 1.2, "nu": 0.95, "mu": 1.8, "r": 1.0}
# Their Table 1, in the order of CRITERIA, for (t, n).
PAPER = {(500, 20): (30, 26, 11), (500, 100): (27, 20, 19), (1000, 60): (28, 25, 20)}
SHARE, LIMIT = 1e-4, 500


def draw(t, n, weight, device):
    """t balls in ℝⁿ, and t boxes for Ax, with A symmetric and its eigenvalues in (10, 20)."""
    generator = torch.Generator().manual_seed(0)

    def uniform(low, high, *shape):
        values = torch.rand(shape, generator=generator, dtype=torch.float64)
        return (low + (high - low) * values).to(device)

    basis = torch.linalg.qr(uniform(-1, 1, n, n)).Q
    return problems.MultipleSetSplitFeasibility(
        basis * uniform(10, 20, n) @ basis.T,
        [sets.Stack(sets.Ball(uniform(40, 50, t), uniform(0, 10, t, n)))],
        [sets.Stack(sets.Box(uniform(10, 30, t, n), uniform(40, 80, t, n)))],
        weights=[weight] * (2 * t),
        domain=sets.NonNegative(),
    )


def begin(solver, problem):
    """The solver on form (48), at the paper's start: x = 0 and y = λ = 1."""
    form, ones = problem.posed_as(problems.StructuredVI).problem, torch.ones(problem.size)
    return Run(
        solver, form, form.as_iterate([0] * len(ones) + ones.tolist(), ones.tolist(), "init")
    )


def outcome(solver, problem):
    """The steps until the proximity has fallen to SHARE of that at the start."""
    run, goal = begin(solver, problem), SHARE * problem.proximity([0] * problem.size)
    while run.steps < LIMIT:
        run.advance(1)
        if problem.proximity(run.answer().x[: problem.size]) <= goal:
            return run.steps
    return f"> {LIMIT}"


def steps_table(device):
    rows = []
    for t, n in PAPER:
        rows.append([f"{t}, {n}", "the paper's figures", *PAPER[t, n]])
        for label, weight, parameters in (
            ("printed, weights summing to 1", 1 / (2 * t), PRINTED),
            ("printed, weights of 1", 1.0, PRINTED),
            ("chosen by the solver, weights summing to 1", 1 / (2 * t), {}),
        ):
            problem = draw(t, n, weight, device)
            methods = (solvers.InexactPSALM(criterion, **parameters) for criterion in CRITERIA)
            rows.append([f"{t}, {n}", label, *(outcome(method, problem) for method in methods)])
    return ["t, n", "parameters", "Tao and Yuan (7)", "Zhang (9)", "Kou (17)"], rows


def cost_table(device):
    rows, steps = [], 20
    for t in (500, 1000, 5000, 10_000):
        problem = draw(t, 100, 1 / (2 * t), device)
        seconds, _ = timed(lambda p=problem: begin(solvers.InexactPSALM(), p).advance(steps))
        rows.append(
            [f"{t:,} + {t:,}", f"{1e3 * seconds / steps:.1f}", f"{5e5 * seconds / steps / t:.2f}"]
        )
    return ["sets", "ms a step", "µs a step and set"], rows


def main():
    tables = {"steps": steps_table, "cost": cost_table}
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=tables, help="make one of the two tables")
    flags = arguments.parse_args()
    for name in [flags.only] if flags.only else tables:
        report(f"multiple-sets-{name}", *tables[name](flags.device), flags.write)


if __name__ == "__main__":
    main()
