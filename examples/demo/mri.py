"""A whole MRI slice from a part of its k-space. The slice is real, and the coils are simulated."""

import math
import time
from typing import NamedTuple

import numpy as np
import torch
from matplotlib import cbook
from torch import Tensor

import torchvi as tv
from examples.demo.fit import DEVICE, fit
from torchvi.training import ImageRecovery, Images

SIZE, COILS, ACCELERATION, NOISE, STEPS = 256, 8, 5, 0.01, 8


class Reconstructions(NamedTuple):
    truth: Tensor
    mask: Tensor
    pictures: dict[str, Tensor]
    seconds: dict[str, float]


def run(updates: int) -> Reconstructions:
    model = ImageRecovery(STEPS)
    fit("the layer", model, Images("mri"), updates)
    trained, untrained = model.layer.to(DEVICE), tv.layers.UnrolledImaging(STEPS).to(DEVICE)

    generator = torch.Generator().manual_seed(0)
    truth, mask = mri_slice(), line_mask(ACCELERATION, generator)
    noise = NOISE * mask * torch.randn(COILS, SIZE, SIZE, dtype=torch.cfloat, generator=generator)
    A, W = tv.operators.MRI(mask, ring_of_coils()).to(DEVICE), tv.operators.Wavelet((SIZE, SIZE))
    y = A(truth.flatten().to(DEVICE)) + noise.flatten().to(DEVICE)
    W.T(W(y[: SIZE**2]))  # The first call compiles the transform.

    methods = {
        "zero filling": lambda: A.T(y),
        "tv.lasso in wavelets": lambda: W.T(tv.lasso(A @ W.T, y, penalty=2e-3, rtol=4e-4).x),
        "untrained layer": lambda: untrained(y, A),
        "trained layer": lambda: trained(y, A),
    }
    results = Reconstructions(truth, mask, {}, {})
    for name, method in methods.items():
        start = time.perf_counter()
        with torch.no_grad():
            results.pictures[name] = method().abs().view(SIZE, SIZE).cpu()
        results.seconds[name] = time.perf_counter() - start
    return results


def mri_slice() -> Tensor:
    """Matplotlib's sample of a head, with a largest value of 1."""
    with cbook.get_sample_data("s1045.ima.gz") as file:
        picture = torch.from_numpy(np.frombuffer(file.read(), ">u2").astype(np.float32))
    return picture.view(SIZE, SIZE) / picture.max()


def line_mask(acceleration: float, generator: torch.Generator) -> Tensor:
    """One column of k-space in `acceleration`: the central 19, and others at random."""
    distance = (torch.arange(SIZE) - SIZE // 2).abs()
    density = torch.where(distance < 10, 1e6, (1 - distance / (SIZE // 2 + 1)) ** 2)
    chosen = torch.multinomial(density, round(SIZE / acceleration), generator=generator)
    return torch.isin(torch.arange(SIZE), chosen).expand(SIZE, SIZE)


def ring_of_coils() -> Tensor:
    """The fields of long wires around the head, scaled so that their squares sum to 1."""
    steps = torch.linspace(-1, 1, SIZE)
    plane = torch.complex(*torch.meshgrid(steps, steps, indexing="ij"))
    wires = 1.5 * torch.exp(2j * math.pi / COILS * torch.arange(COILS))
    fields = 1 / (plane - wires.view(-1, 1, 1))
    return fields / torch.linalg.vector_norm(fields, dim=0)


def psnr(picture: Tensor, truth: Tensor) -> float:
    """In dB, for a true picture whose largest value is 1."""
    return -10 * (picture - truth).square().mean().log10().item()
