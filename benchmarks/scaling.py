"""How time and memory grow with batch, nonzeros and steps: python -m benchmarks.scaling.

Each measurement runs in a process of its own, since a peak of memory cannot be reset.
"""

import json
import subprocess
import sys
import time

import torch

import torchvi as tv
from benchmarks import harness
from torchvi import operators, problems, sets

FIXED = {"rtol": 0.0, "on_failure": "ignore"}


def batch(samples, device):
    """A dense LASSO, 250 × 500."""
    A, y = torch.randn(250, 500, device=device) / 16, torch.randn(samples, 250, device=device)
    return lambda steps: tv.lasso(A, y, penalty=0.02, max_steps=steps, **FIXED)


def nonzeros(count, device, n=20_000):
    """16 LASSOs with a sparse A, n/2 × n, whose nonzeros stand in random rows."""
    places = torch.stack([torch.randint(n // 2, (count,)), torch.arange(count) % n])
    A = torch.sparse_coo_tensor(places, torch.randn(count), (n // 2, n), check_invariants=True)
    A, y = A.to(device), torch.randn(16, n // 2, device=device)
    return lambda steps: tv.lasso(A, y, penalty=0.02, max_steps=steps, **FIXED)


def unknowns(n, device):
    """The same with ten nonzeros a column, so that they grow with the matrix."""
    return nonzeros(10 * n, device, n)


def growth(build, size, device):
    """Seconds a step and megabytes beyond what was resident before, set-up included."""
    before = harness.peak_megabytes()
    work = build(size, device)
    seconds, solution = harness.timed(lambda: work(50))
    return seconds / int(solution.steps.max()), harness.peak_megabytes() - before


def depth(mode, steps, device):
    """The peak of memory through a forward and a backward pass, on 64 games of 200 unknowns."""
    skew = torch.randn(200, 200, device=device) / 20
    q = torch.randn(64, 200, device=device, requires_grad=True)
    f = operators.Affine(torch.eye(200, device=device) + skew - skew.T, q)
    solver = tv.solvers.Extragradient(backward=mode, max_steps=steps, **FIXED)
    solution = solver(problems.VI(f, sets.Ball(5.0)))
    solution.x.sum().backward()
    return int(solution.steps.max()), harness.peak_megabytes()


def million(device):
    """Non-negative deblurring of 1000 × 1000 pixels, differentiated in the data and the weight."""
    blur = operators.Convolution(torch.ones(5, 5, device=device) / 25, (1000, 1000))
    y = blur(torch.randn(10**6, device=device)).requires_grad_()
    weight = torch.tensor(0.1, device=device, requires_grad=True)
    start = time.perf_counter()
    problem = problems.VI(lambda x: blur.adjoint(blur(x) - y) + weight * x, sets.NonNegative())
    solution = tv.solve(problem, torch.zeros_like(y), on_failure="raise")
    solution.x.square().sum().backward()
    return int(solution.steps), time.perf_counter() - start, harness.peak_megabytes()


JOBS = {
    "batch": lambda size, device: growth(batch, size, device),
    "nonzeros": lambda size, device: growth(nonzeros, size, device),
    "unknowns": lambda size, device: growth(unknowns, size, device),
    "depth": depth,
    "million": million,
}


def main():
    flags = harness.parser(__doc__)
    flags.add_argument("--job", help="run one measurement in this process")
    args = flags.parse_args()
    if args.job:
        torch.manual_seed(0)
        name, *given = json.loads(args.job)
        print(json.dumps(JOBS[name](*given, args.device)))
        return

    def apart(*job):
        command = [sys.executable, "-m", "benchmarks.scaling", "--device", args.device]
        return json.loads(subprocess.check_output([*command, "--job", json.dumps(job)]))

    rows = []
    for name, size in (("batch", 1000), ("nonzeros", 200_000), ("unknowns", 20_000)):
        (t, m), (t10, m10) = apart(name, size), apart(name, 10 * size)
        rows.append(
            [
                f"{name}, {size:,} → {10 * size:,}",
                f"{1e3 * t:.1f} → {1e3 * t10:.1f} (× {t10 / t:.1f})",
                f"{m:.0f} → {m10:.0f} (× {m10 / m:.1f})",
            ]
        )
    harness.report("scaling", ["What grows", "ms a step", "MB"], rows, args.write)

    rows = []
    for mode, limit in (
        ("implicit", 100),
        ("implicit", 10_000),
        ("unrolled", 100),
        ("unrolled", 1000),
    ):
        steps, peak = apart("depth", mode, limit)
        rows.append(["64 games of 200 unknowns", mode, f"{steps:,}", f"{peak:.0f}"])
    steps, seconds, peak = apart("million")
    rows.append([f"A million unknowns, in {seconds:.0f} s", "implicit", steps, f"{peak:.0f}"])
    harness.report("memory", ["Problem", "Backward", "Steps", "Peak MB"], rows, args.write)


if __name__ == "__main__":
    main()
