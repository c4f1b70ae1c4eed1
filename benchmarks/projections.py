"""The ℓ1 ball and the simplex beside sorting, and a product of cones beside a loop over them."""

import functools

import torch

from benchmarks.harness import parser, report, timed
from torchvi import sets

SHAPE = (1024, 4096)


def simplex_by_sorting(x, total):
    """Held, Wolfe and Crowder's method, with its gradient left to autograd."""
    ordered = x.sort(descending=True).values
    ranks = torch.arange(1, x.shape[-1] + 1, device=x.device)
    thresholds = (ordered.cumsum(-1) - total) / ranks
    count = (ordered > thresholds).sum(-1, keepdim=True)
    return torch.relu(x - thresholds.gather(-1, count - 1))


def ball_by_sorting(x, total):
    """The same on |x|. Every point of the benchmark lies outside the ball."""
    return x.sign() * simplex_by_sorting(x.abs(), total)


def measure(project, x, truth):
    """Forward and backward seconds, and the largest error."""
    forward, point = timed(lambda: project(x), repeats=5, budget=1)
    grad = torch.ones_like(x).cumsum(-1).cos()
    backward, _ = timed(lambda: torch.autograd.grad(point, x, grad, retain_graph=True), 5, 1)
    return forward, backward, (point - truth).abs().max().item()


def products(device):
    """A product of 52 cones, the same cones as a batch, and a loop over them."""
    cone, count, size = sets.SecondOrderCone(), 52, 3
    ways = (
        sets.Product([sets.SecondOrderCone() for _ in range(count)], [size] * count),
        lambda x: cone(x.unflatten(-1, (count, size))).flatten(-2),
        lambda x: torch.cat([cone(piece) for piece in x.split(size, -1)], -1),
    )
    for batch in (1, 128, 1024):
        x = torch.randn(batch, count * size, generator=torch.Generator().manual_seed(0)).to(device)
        times = (timed(functools.partial(way, x), repeats=50, budget=1)[0] for way in ways)
        yield [batch, *(f"{1e3 * time:.2f} ms" for time in times)]


def main():
    flags = parser(__doc__).parse_args()
    x = torch.randn(SHAPE, generator=torch.Generator().manual_seed(0)).to(flags.device)
    sets.L1Ball(1.0)(x)  # The first call loads the kernel.
    rows = []
    for kind, by_sorting in ((sets.L1Ball, ball_by_sorting), (sets.Simplex, simplex_by_sorting)):
        for size in (1.0, 30.0, 1000.0):
            truth = by_sorting(x.double(), size)
            point = x.clone().requires_grad_()
            ours = measure(kind(size), point, truth)
            peer = measure(functools.partial(by_sorting, total=size), point, truth)
            rows.append(
                [
                    f"`{kind.__name__}({size:g})`",
                    f"{(truth != 0).double().mean():.1%}",
                    *(
                        f"{1e3 * ours[i]:.0f} / {1e3 * peer[i]:.0f} ms ({peer[i] / ours[i]:.1f}×)"
                        for i in (0, 1)
                    ),
                    f"{ours[2]:.0e} / {peer[2]:.0e}",
                ]
            )
    header = ["Set", "Nonzero", "Forward, torchvi / sorting", "Backward", "Largest error"]
    report("projections", header, rows, flags.write)
    header = ["Batch", "`Product`", "Reshaped by hand", "A loop over the cones"]
    report("products", header, list(products(flags.device)), flags.write)


if __name__ == "__main__":
    main()
