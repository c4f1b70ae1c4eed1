"""The default UnrolledLasso under torch.compile, beside the same layer run eagerly."""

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


def main():
    args = parser(__doc__).parse_args()
    A, rows = matrix(Setting(), args.device), []
    eager = UnrolledLasso(A).to(args.device)
    compiled = torch.compile(eager, fullgraph=True, dynamic=False)
    for name, work, count in (("forward", predict, 1000), ("forward and backward", train, 128)):
        x, y = draw(A, Setting(), count, torch.Generator().manual_seed(2))
        work(compiled, x, y)
        (slow, first), (fast, second) = (
            timed(partial(work, layer, x, y), repeats=10, budget=2) for layer in (eager, compiled)
        )
        times = [f"{1e3 * slow:.0f}", f"{1e3 * fast:.0f}", f"{slow / fast:.2f}"]
        rows.append([name, count, *times, f"{nmse(first, x)}, {nmse(second, x)}"])
    header = ["pass", "signals", "eager, ms", "compiled, ms", "speed-up", "NMSE of each, dB"]
    report("compiled", header, rows, args.write)


if __name__ == "__main__":
    main()
