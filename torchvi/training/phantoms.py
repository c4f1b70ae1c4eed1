"""Drawn images, to train on where there are no real ones.

They follow the dead-leaves model: overlapping shapes whose sizes obey a power law, which gives them
the edges and the spectrum of photographs.
"""

import math

import torch
from torch import Generator, Tensor

_LEAVES = 24
# In pixels.
_SMALLEST_RADIUS = 2.0


def uniform(low: float, high: float, shape: tuple[int, ...], generator: Generator) -> Tensor:
    """Numbers spread evenly between `low` and `high`."""
    return low + (high - low) * torch.rand(shape, generator=generator)


def log_uniform(low: float, high: float, shape: tuple[int, ...], generator: Generator) -> Tensor:
    """Numbers whose logarithms are spread evenly."""
    return uniform(math.log(low), math.log(high), shape, generator).exp()


def random_field(
    count: int, grid: tuple[int, int], decay: Tensor | float, generator: Generator
) -> Tensor:
    """Gaussian fields `(count, H, W)` of unit variance, with amplitudes like frequency^−decay."""
    rows, columns = torch.fft.fftfreq(grid[0]).unsqueeze(-1), torch.fft.rfftfreq(grid[1])
    frequency = max(grid) * torch.hypot(rows, columns)
    spectrum = torch.fft.rfft2(torch.randn(count, *grid, generator=generator))
    field = torch.fft.irfft2(spectrum * (frequency > 0) * (1 + frequency) ** -decay, grid)
    return field / field.std((-2, -1), keepdim=True)


def dead_leaves(
    count: int, size: int, generator: Generator, texture: Tensor | float = 1.0
) -> Tensor:
    """Images `(count, size, size)` in [0, 1], of bent, shaded and textured ellipses and rings.

    `texture`, a number or `(count, 1, 1, 1)`, scales the shading and the roughness.
    """
    grid, each, leaves = (size, size), (count, 1, 1), (count, _LEAVES, 1, 1)
    distance, across = _ellipses(
        _bent_plane(count, size, generator),
        center=uniform(0, size, (2, *leaves), generator),
        radius=log_uniform(_SMALLEST_RADIUS, size / 2, leaves, generator).sort(1).values,
        aspect=log_uniform(0.25, 1, leaves, generator),
        generator=generator,
    )
    is_ring = torch.rand(leaves, generator=generator) < 0.25
    thickness = torch.where(is_ring, log_uniform(1, 5, leaves, generator), 1e3)
    softness = log_uniform(1, 3.5, (count, 1, 1, 1), generator)
    softness = softness * log_uniform(0.7, 2, leaves, generator)
    opacity = (torch.maximum(distance, -thickness - distance) / -softness + 0.5).clamp(0, 1)
    opacity[:, -1] = 1  # The last leaf is the background.
    clear = torch.cumprod(1 - opacity[:, :-1], 1)
    visible = torch.cat([opacity[:, :1], opacity[:, 1:] * clear], 1)

    contrast = log_uniform(0.1, 0.8, leaves, generator)
    shade = (
        uniform(-1, 1, leaves, generator) + uniform(-0.2, 0.2, leaves, generator) * across * texture
    )
    roughness = (visible * log_uniform(0.005, 0.1, leaves, generator) * texture).sum(1)
    field = random_field(count, grid, uniform(1, 2.2, each, generator), generator)
    image = 0.5 + (visible * contrast * shade).sum(1) + roughness * field
    return image.clamp(0, 1) ** log_uniform(0.8, 2, each, generator)


def body(count: int, size: int, generator: Generator) -> Tensor:
    """Masks `(count, size, size)` of one large shape, which is 1 inside and 0 outside."""
    one = (count, 1, 1, 1)
    distance, _ = _ellipses(
        _bent_plane(count, size, generator),
        center=uniform(0.4 * size, 0.6 * size, (2, *one), generator),
        radius=uniform(0.33 * size, 0.55 * size, one, generator),
        aspect=uniform(0.65, 1, one, generator),
        generator=generator,
    )
    return (0.5 - distance / log_uniform(1, 3, one, generator)).clamp(0, 1).squeeze(1)


def cross_sections(count: int, size: int, generator: Generator) -> Tensor:
    """Bodies `(count, size, size)` as CT sees them: in air, with tissues that are flat or textured,
    and often inside a dense shell. The largest value is at most 1."""
    one, each = (count, 1, 1, 1), (count, 1, 1)
    distance, _ = _ellipses(
        _bent_plane(count, size, generator),
        center=uniform(0.46 * size, 0.54 * size, (2, *one), generator),
        radius=uniform(0.35 * size, 0.5 * size, one, generator),
        aspect=uniform(0.65, 1, one, generator),
        generator=generator,
    )
    tissue = dead_leaves(count, size, generator, uniform(-1, 2, one, generator).clamp(0, 1))
    has_shell = torch.rand(each, generator=generator) < 0.6
    thickness = log_uniform(2, 8, each, generator) * has_shell
    tissue = tissue * torch.where(has_shell, uniform(0.25, 1, each, generator), 1.0)
    outer, inner = ((0.5 - distance.squeeze(1) - depth).clamp(0, 1) for depth in (0, thickness))
    return inner * tissue + (outer - inner)


def _bent_plane(count: int, size: int, generator: Generator) -> Tensor:
    """Each pixel's row and column, `(2, count, 1, size, size)`, moved by a smooth random field."""
    steps = torch.arange(float(size))
    plane = torch.stack(torch.meshgrid(steps, steps, indexing="ij")).view(2, 1, 1, size, size)
    bend = random_field(2 * count, (size, size), 3.0, generator).view(2, count, 1, size, size)
    return plane + uniform(0, 3, (count, 1, 1, 1), generator) * bend


def _ellipses(
    plane: Tensor, center: Tensor, radius: Tensor, aspect: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The rough signed distance to ellipses at random angles, and the place along each."""
    angle = uniform(0, math.pi, tuple(radius.shape), generator)
    row, column = (plane - center) / radius
    along = row * angle.cos() + column * angle.sin()
    across = (column * angle.cos() - row * angle.sin()) / aspect
    return ((along**2 + across**2).sqrt() - 1) * (radius * aspect.sqrt()), along.clamp(-2, 2)
