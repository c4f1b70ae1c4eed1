"""Total-variation image recovery.

A 256 × 256 image is recovered from an eighth of its Fourier coefficients, with no matrix in memory:

    min ½‖Fx − y‖² + weight · Σ ‖zₚ‖   subject to   Dx − z = 0,  0 ≤ x ≤ 1

F samples the Fourier transform, and zₚ is the pair of differences at pixel p.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchvi as tv
from torchvi import operators, penalties, problems, sets

SIDE, WEIGHT = 256, 0.005


def phantom():
    """Overlapping ellipses: centre, half-axes and what each adds to the grey level."""
    v, u = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
    ellipses = [
        (0.0, 0.0, 0.75, 0.9, 0.9),
        (0.0, 0.0, 0.68, 0.83, -0.55),
        (-0.25, -0.1, 0.15, 0.38, -0.25),
        (0.25, -0.1, 0.12, 0.3, -0.25),
        (0.0, 0.5, 0.25, 0.15, 0.3),
        *((0.12 * k, -0.6, 0.035, 0.035, 0.4) for k in range(-2, 3)),
    ]
    return sum(
        grey * (((u - x) / a) ** 2 + ((v - y) / b) ** 2 < 1) for x, y, a, b, grey in ellipses
    )


def main():
    torch.manual_seed(0)
    image, frequency = phantom(), torch.fft.fftfreq(SIDE)
    mask = (
        torch.rand(SIDE, SIDE) < 0.05 + (-((frequency[:, None] ** 2 + frequency**2) / 0.025)).exp()
    )
    F, D = operators.Fourier(mask), operators.FiniteDifference((SIDE, SIDE))
    y = F(image.flatten()) + 0.01 * torch.randn(F.shape[0])

    pixels = problems.Block(D, operators.Affine(F.T @ F, -F.adjoint(y)), sets.Box(0, 1))
    variation = penalties.GroupL1([2] * SIDE**2, WEIGHT)
    edges = problems.Block(operators.Identity(D.shape[0], -1), penalty=variation)
    solution = tv.solve(problems.StructuredVI([pixels, edges]), rtol=1e-3)
    print(f"{mask.float().mean():.0%} of the coefficients, {solution.steps} steps")

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
    pictures = {
        "Original": image,
        "Zero-filled": F.adjoint(y),
        "Total variation": solution.blocks[0],
    }
    for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
        picture = picture.view(SIDE, SIDE)
        if title != "Original":
            title += f", {-10 * (picture - image).square().mean().log10():.1f} dB"
            print(title)
        axis.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axis.set_title(title)
        axis.set_axis_off()
    Path("outputs").mkdir(exist_ok=True)
    figure.savefig("outputs/total_variation.png", dpi=110)


if __name__ == "__main__":
    main()
