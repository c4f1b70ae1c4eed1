"""Random instruments: the masks and coils of MRI, the views of CT, and the blurs of cameras."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchvi.operators import Convolution, LinearOperator, Mask, Radon
from torchvi.training.phantoms import dead_leaves, log_uniform, random_field, uniform

# The fraction of each side of k-space that is always sampled, around its centre.
_CALIBRATION = 0.09
_SHAKE_POINTS = 64


def column_mask(grid: tuple[int, int], acceleration: float, generator: Generator) -> Tensor:
    """One column in `acceleration`, centred: all those near the centre, and others at random."""
    place = _centred(grid[1]).abs()
    central = place <= min(_CALIBRATION, 0.6 / acceleration)
    return _sampled(place, central, acceleration, generator).expand(grid)


def point_mask(grid: tuple[int, int], acceleration: float, generator: Generator) -> Tensor:
    """One point in `acceleration`, centred: a whole central block, and others at random."""
    radius = torch.hypot(_centred(grid[0]).unsqueeze(-1), _centred(grid[1]))
    return _sampled(radius, central_block(grid), acceleration, generator)


def central_block(grid: Sequence[int]) -> Tensor:
    """The middle of k-space, which scanners sample in full."""
    rows, columns = (_centred(size).abs() <= _CALIBRATION for size in grid)
    return rows.unsqueeze(-1) & columns


def coil_maps(count: int, coils: int, grid: tuple[int, int], generator: Generator) -> Tensor:
    """Sensitivities `(count, coils, H, W)` of coils on a ring. Their squares sum to 1."""
    each = (count, coils, 1, 1)
    plane = torch.complex(*torch.meshgrid(_centred(grid[0]), _centred(grid[1]), indexing="ij"))
    turns = torch.arange(coils).view(-1, 1, 1) + uniform(-0.3, 0.3, each, generator)
    turns = turns / coils + uniform(0, 1, (count, 1, 1, 1), generator)
    offset = plane - torch.polar(uniform(1.45, 1.9, each, generator), 2 * math.pi * turns)
    # A long wire's field falls as 1/distance, and a small loop's as its cube.
    size = offset.abs() ** -uniform(1, 3, (count, 1, 1, 1), generator)
    phase = (
        uniform(0, 1.5, (count, 1, 1, 1), generator) * (offset * (plane - offset).conj()).angle()
    )
    size = size / size.square().sum(1, keepdim=True).sqrt()
    return torch.polar(size, phase + uniform(0, 2 * math.pi, each, generator))


def image_phase(count: int, size: int, generator: Generator) -> Tensor:
    """Complex numbers `(count, size, size)` of modulus 1. Their angle varies slowly, as the main
    field makes it, and has faint or strong detail, as tissues give it."""
    each, grid = (count, 1, 1), (size, size)
    smooth = uniform(0, 0.7, each, generator) * random_field(count, grid, 4.0, generator)
    detail = dead_leaves(1, size, generator) + 0.3 * random_field(count, grid, 1.5, generator)
    angle = smooth + log_uniform(0.01, 1, each, generator) * detail
    return torch.polar(torch.ones_like(angle), angle)


def even_angles(views: int) -> Tensor:
    """Views that are spread evenly over half a turn, from 0."""
    return torch.arange(views) * (math.pi / views)


def fine_sinogram(image: Tensor, A: Radon) -> Tensor:
    """What A measures of an image `(count, 2H, 2W)` that has twice its resolution.

    Measurements by A itself would be free of the error that pixels make, unlike any real ones.
    """
    fine = Radon((2 * A.grid[0], 2 * A.grid[1]), A.angles, 2 * A.detectors)
    # Two narrow detectors make one, and the lengths are in pixels of half the size.
    return fine(image.flatten(-2)).unflatten(-1, (-1, 2)).mean(-1) / 2


def camera(kernel: Tensor, grid: Sequence[int]) -> LinearOperator:
    """The blur of a photograph of shape `grid`. Light reaches it from beyond its frame, so the
    unknown image is wider by the kernel's reach on every side."""
    reach = max(kernel.shape[-2:]) // 2
    frame = pad(torch.ones(*grid, dtype=torch.bool), (reach,) * 4)
    return Mask(frame) @ Convolution(kernel, tuple(frame.shape), "periodic")


def blur_kernels(count: int, size: int, generator: Generator) -> Tensor:
    """Kernels `(count, size, size)` that sum to 1: Gaussians, discs and paths of camera shake."""
    each, reach = (count, 1, 1), (size - 1) / 2
    steps = torch.arange(size) - reach
    plane = torch.complex(*torch.meshgrid(steps, steps, indexing="ij"))
    gaussian = (-0.5 * (plane.abs() / log_uniform(0.7, reach / 2.5, each, generator)) ** 2).exp()
    disc = (uniform(1.5, reach / 1.5, each, generator) + 0.5 - plane.abs()).clamp(0, 1)

    turns = torch.randn(count, _SHAKE_POINTS, generator=generator)
    heading = (turns * uniform(0, 0.5, (count, 1), generator)).cumsum(-1) + math.pi * turns[:, :1]
    path = torch.polar(torch.ones_like(heading), heading).cumsum(-1)
    path = path - path.mean(-1, keepdim=True)
    path = path / path.abs().amax(-1, keepdim=True) * uniform(2, reach, (count, 1), generator)
    shake = (1 - (plane.unsqueeze(-1) - path.view(*each, -1)).abs()).relu().sum(-1)

    kind = torch.randint(3, each, generator=generator)
    kernels = torch.where(kind == 0, gaussian, torch.where(kind == 1, disc, shake))
    return kernels / kernels.sum((-2, -1), keepdim=True)


def _centred(size: int) -> Tensor:
    """Coordinates from −1 to 1, with 0 where `fftshift` puts the zero frequency."""
    return (torch.arange(size) - size // 2) / (size / 2)


def _sampled(radius: Tensor, central: Tensor, acceleration: float, generator: Generator) -> Tensor:
    """The `central` places, and others whose density falls with `radius` at a random rate."""
    density = (radius + 0.1) ** -uniform(0.3, 2.5, (), generator)
    priority = density / torch.rand(radius.shape, generator=generator)
    priority = priority.masked_fill(central, torch.inf)
    count = max(round(radius.numel() / acceleration), 1)
    return priority >= priority.flatten().topk(count).values[-1]
