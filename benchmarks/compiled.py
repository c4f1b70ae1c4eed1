"""The default UnrolledLasso under torch.compile, beside the same layer run eagerly."""

import os
import tempfile
from functools import partial

import torch

from benchmarks.harness import parser, report, timed
from benchmarks.learned import Setting, draw, matrix, nmse
from torchvi.layers import UnrolledLasso


@torch.no_grad()
def predict(layer, x, y):
    return layer(y)


def train(layer, x, y):
    estimate = layer(y)
    (estimate - x).square().sum().log().backward()
    return estimate.detach()


def measure(device):
    A, rows = matrix(Setting(), device), []
    eager = UnrolledLasso(A).to(device)
    compiled = torch.compile(eager, fullgraph=True, dynamic=False)
    for name, work, count in (("forward and backward", train, 128), ("forward", predict, 1000)):
        x, y = draw(A, Setting(), count, torch.Generator().manual_seed(2))
        build, _ = timed(partial(work, compiled, x, y), repeats=1)
        (slow, first), (fast, second) = (
            timed(partial(work, layer, x, y), repeats=10, budget=2) for layer in (eager, compiled)
        )
        times = [f"{build:.0f}", f"{1e3 * slow:.0f}", f"{1e3 * fast:.0f}", f"{slow / fast:.2f}"]
        rows.append([name, count, *times, f"{nmse(first, x)}, {nmse(second, x)}"])
    return rows


def main():
    args = parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty_cache
        rows = measure(args.device)
    times = ["build, s", "eager, ms", "compiled, ms", "speed-up"]
    report("compiled", ["pass", "signals", *times, "NMSE of each, dB"], rows, args.write)


if __name__ == "__main__":
    main()
