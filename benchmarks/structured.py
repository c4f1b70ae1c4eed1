"""Recovery problems whose matrices are far from random, on scikit-image's photographs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import skimage.data
import torch
from torch import Tensor
from torch.nn import functional

import torchvi as tv
from torchvi import operators

TRAINING_PHOTOGRAPHS, TEST_PHOTOGRAPHS = ("camera", "coins", "brick"), ("astronaut", "chelsea")


class Task(NamedTuple):
    A: Tensor | operators.LinearOperator
    draw: Callable[[int, tuple[str, ...], torch.Generator], tuple[Tensor, Tensor]]
    """Gives so many signals and their measurements, from the photographs named."""


def crops(side, count, photographs, generator):
    """Squares of grey pixels in [0, 1], at random places, as rows."""
    images = [torch.from_numpy(getattr(skimage.data, name)()) / 255 for name in photographs]
    images = [image.mean(-1) if image.ndim == 3 else image for image in images]
    found = []
    for k, place in enumerate(torch.rand(count, 2, generator=generator)):
        image = images[k % len(images)]
        top, left = (place * (torch.tensor(image.shape) - side)).int().tolist()
        found.append(image[top : top + side, left : left + side].flatten())
    return torch.stack(found)


def patches():
    """8 × 8 patches less their means, in 256 cosines. x is the LASSO's answer at penalty 0.1."""
    waves = torch.cos(torch.arange(8.0)[:, None] * torch.arange(16.0) * math.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves = functional.normalize(waves, dim=0)
    A = torch.kron(waves, waves)

    def draw(count, photographs, generator):
        y = crops(8, count, photographs, generator)
        y = y - y.mean(-1, keepdim=True)
        return tv.lasso(A.double(), y.double(), penalty=0.1, rtol=1e-5).x.float(), y

    return Task(A, draw)


def blur(width=2.0, snr=30, size=200):
    """Spikes at one place in 20, under a Gaussian blur whose deviation is `width`."""
    places = torch.arange(float(size))
    A = functional.normalize(torch.exp(-(((places[:, None] - places) / width) ** 2) / 2), dim=0)

    def draw(count, _, generator):
        x, noise = torch.randn(2, count, size, generator=generator)
        x = x * (torch.rand(x.shape, generator=generator) < 0.05)
        y = x @ A.T
        return x, y + y.std(-1, keepdim=True) * 10 ** (-snr / 20) * noise

    return Task(A, draw)


def fourier(side=32):
    """The cosine coefficients of a crop, from Fourier samples that thin out as 1 / frequency²."""
    frequencies = torch.fft.fftfreq(side)
    density = (torch.hypot(frequencies[:, None], frequencies) + 0.03) ** -2
    chance = torch.rand(side, side, generator=torch.Generator().manual_seed(0))
    DCT = operators.DCT((side, side))
    A = operators.Fourier(chance < 0.4 * density / density.mean()) @ DCT.T

    def draw(count, photographs, generator):
        x = DCT(crops(side, count, photographs, generator))
        return x, A(x)

    return Task(A, draw)
