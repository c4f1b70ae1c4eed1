"""The forward pass of 16-step layers, beside the 32 matrix products that their steps need."""

import torch

from benchmarks.harness import parser, report, timed
from benchmarks.learned import Setting, draw, matrix
from tests.emulated import Operations
from torchvi._core.vectors import times
from torchvi.layers import UnrolledLasso
from torchvi.layers.lasso.layer import METHODS

STEPS, SIGNALS = 16, 128


@torch.no_grad()
def main():
    args = parser(__doc__).parse_args()
    A, rows = matrix(Setting(), args.device), []
    x, y = draw(A, Setting(), SIGNALS, torch.Generator().manual_seed(2))
    bare, _ = timed(lambda: [(times(A, x), times(A.T, y)) for _ in range(STEPS)], repeats=50)
    for method in METHODS:
        layer = UnrolledLasso(A, STEPS, method)
        seconds, _ = timed(lambda layer=layer: layer(y), repeats=50)
        with Operations() as seen:
            layer(y)
        figures = f"{seen.total / STEPS:.0f}", f"{1e3 * seconds:.1f}", f"{seconds / bare:.1f}"
        rows.append([f"`{method}`", *figures])
    header = ["method", "operations a step", "forward, ms", "over the bare products"]
    report("layer_overhead", header, rows, args.write)


if __name__ == "__main__":
    main()
