"""The kernel on the host beside tensor methods on the data's device: python -m benchmarks.routes.

Each is timed forward and backward, copies included. The default should match the faster.
"""

from functools import partial

import torch

import torchvi as tv
from benchmarks import harness
from benchmarks import lasso_data as data

ROUTES = {"Host kernel, ms": True, "Tensor method, ms": False, "Default, ms": None}


def lasso(A, y, device, **level):
    A, y = (torch.from_numpy(array).to(device) for array in (A, y))
    return partial(tv.lasso, A, **level), y


def qp(count, n, device):
    generator = torch.Generator().manual_seed(0)
    root, G, q = (torch.randn(k, n, generator=generator).to(device) for k in (n, n, count))
    P = root.T @ root / n + torch.eye(n, device=device)
    return partial(tv.qp, P, G=G, h=torch.ones(n, device=device)), q


def works(device):
    """Each title, with a function of one tensor and that tensor. The large ones need a GPU."""
    more = device != "cpu"
    for count in [100, 2000, *[100_000] * more]:
        patches = data.cosines(), data.patches(count)
        yield f"{count:,} patches, penalty 0.1", lasso(*patches, device, penalty=0.1)
    for count in [64, *[4096] * more]:
        signals = data.noisy_signals(count, 120, 300)
        yield f"{count:,} signals, 120 × 300, `noise`", lasso(*signals, device, noise=0.05)
    for count, n in [(64, 8), (64, 100), *[(4096, 100)] * more]:
        yield f"{count:,} QPs of {n} unknowns", qp(count, n, device)


def both_ways(solve, given, compiled):
    given = given.clone().requires_grad_()
    x = solve(given, compiled=compiled).x
    x.sum().backward()
    return x.detach()


def main():
    args, rows = harness.parser(__doc__).parse_args(), []
    for title, work in works(args.device):
        runs = [partial(both_ways, *work, compiled) for compiled in ROUTES.values()]
        kernel, tensors, _ = (run() for run in runs)  # This also compiles.
        times = [f"{1e3 * harness.timed(run, budget=2.0)[0]:,.1f}" for run in runs]
        rows.append([title, *times, f"{(kernel - tensors).norm() / kernel.norm():.0e}"])
    harness.report("routes", ["Work", *ROUTES, "Difference in x"], rows, args.write)


if __name__ == "__main__":
    main()
