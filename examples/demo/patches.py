"""Denoising a photograph by sparse coding. On the CPU, `tv.lasso` runs a compiled active set."""

import math
import time
from typing import NamedTuple

import torch
import torch.nn.functional as F
from matplotlib import cbook, image
from torch import Tensor

import torchvi as tv

PATCH, FREQUENCIES, NOISE = 8, 16, 0.08


class Denoising(NamedTuple):
    truth: Tensor
    noisy: Tensor
    denoised: Tensor
    count: int
    """The number of patches."""
    seconds: float


def run(stride: int, device: str | torch.device = "cpu") -> Denoising:
    portrait = image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    truth = torch.tensor(portrait[70:326, 130:386]).float().mean(-1) / 255
    noisy = truth + NOISE * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    patches, D = F.unfold(noisy[None], PATCH, stride=stride).T, cosines()
    means = patches.mean(-1, keepdim=True)

    atoms, centred = D.to(device), (patches - means).to(device)
    tv.lasso(atoms, centred[:2], penalty=NOISE)  # The first call ever compiles the kernel.
    start = time.perf_counter()
    codes = tv.lasso(atoms, centred, penalty=1.7 * NOISE).x.cpu()
    seconds = time.perf_counter() - start

    def overlaid(rows: Tensor) -> Tensor:
        return F.fold(rows.T, truth.shape, PATCH, stride=stride)[0]

    denoised = overlaid(codes @ D.T + means) / overlaid(torch.ones_like(patches))
    return Denoising(truth, noisy, denoised, len(patches), seconds)


def cosines() -> Tensor:
    """An overcomplete dictionary, 64 × 256, with columns of length 1."""
    waves = torch.outer(torch.arange(PATCH) + 0.5, torch.arange(FREQUENCIES) / FREQUENCIES)
    waves = F.normalize((math.pi * waves).cos(), dim=0)
    return torch.kron(waves, waves)
