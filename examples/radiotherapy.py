"""Planning a radiation treatment.

This is multiple-set split feasibility on a generated phantom. x holds the beamlets' intensities
and Ax the dose in each voxel. The target curls around an organ that must be spared, and each
prescription is one set. The dose model is a toy.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchvi import problems, sets, solvers

SIDE, BEAMS, BEAMLETS = 48, 9, 24
# The least and the greatest dose of each structure, and the organ's greatest mean, in Gy.
LIMITS = {"target": (60.0, 68.0), "organ": (0.0, 24.0), "other tissue": (0.0, 64.0)}
ORGAN_MEAN = 17.0


def phantom():
    """Which pixels are in the body, where those voxels are, and which belong to each structure."""
    axis = torch.linspace(-1, 1, SIDE)
    points = torch.cartesian_prod(axis, axis)
    body = points.norm(dim=-1) <= 1
    voxels = points[body]
    radius = voxels.norm(dim=-1)
    target, organ = (radius > 0.28) & (radius < 0.5) & (voxels[:, 0] < 0.1), radius < 0.14
    return body, voxels, {"target": target, "organ": organ, "other tissue": ~(target | organ)}


def dose_matrix(voxels):
    """The dose from each beamlet: a Gaussian across its line, which fades with depth."""
    angles = torch.arange(BEAMS) * 2 * torch.pi / BEAMS
    along = voxels @ torch.stack([angles.cos(), angles.sin()])
    across = voxels @ torch.stack([-angles.sin(), angles.cos()])
    depth = along + (1 - across**2).clamp(min=0).sqrt()
    offsets = across.unsqueeze(-1) - torch.linspace(-0.6, 0.6, BEAMLETS)
    return ((-0.5 * depth).exp().unsqueeze(-1) * (-((offsets / 0.05) ** 2)).exp()).flatten(1)


def plan(A, structures):
    """Intensities that the machine can deliver, and whose dose meets every prescription."""
    prescriptions = [
        sets.Box(
            torch.where(mask, LIMITS[name][0], -torch.inf),
            torch.where(mask, LIMITS[name][1], torch.inf),
        )
        for name, mask in structures.items()
    ]
    organ = structures["organ"]
    prescriptions.append(sets.HalfSpace(organ / organ.sum(), ORGAN_MEAN))
    problem = problems.MultipleSetSplitFeasibility(
        A, [sets.Box(None, 60.0)], prescriptions, domain=sets.NonNegative()
    )
    return solvers.ProjectedGradient(accelerate=True, rtol=1e-4)(problem)


def main():
    body, voxels, structures = phantom()
    A = dose_matrix(voxels)
    solution = plan(A, structures)
    dose = A @ solution.x
    print(f"{A.shape[1]} beamlets, {A.shape[0]} voxels, {solution.steps} steps")

    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)

    def image(values, outside):
        return torch.full((SIDE**2,), outside).masked_scatter(body, values.float()).view(SIDE, SIDE)

    figure.colorbar(left.imshow(image(dose, torch.nan), cmap="magma"), label="dose (Gy)")
    left.set_axis_off()
    levels = torch.linspace(0, 75, 301)
    for name, mask in structures.items():
        received = dose[mask]
        print(
            f"{name}: {received.min():.1f} to {received.max():.1f} Gy, mean {received.mean():.1f}"
        )
        (line,) = right.plot(
            levels, 100 * (received >= levels[:, None]).float().mean(-1), label=name
        )
        for limit in filter(None, LIMITS[name]):
            right.axvline(limit, color=line.get_color(), linestyle=":")
        if name != "other tissue":
            left.contour(image(mask, 0.0), [0.5], colors=line.get_color())
    right.set(xlabel="dose (Gy)", ylabel="% of the volume with at least that dose")
    right.legend(title="dotted: limits", loc=(0.42, 0.55))
    picture = Path("outputs/radiotherapy.png")
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=130)
    print(f"wrote {picture}")


if __name__ == "__main__":
    main()
