"""The images and instruments of the imaging benchmark. Training uses none of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.signal
import sigpy.mri
import skimage
import torch
from torch import Tensor

from benchmarks.harness import data_folder
from examples.demo.mri import line_mask, mri_slice, psnr
from torchvi.operators import MRI

NOISE = 0.01
# The side of the real scan's fully sampled centre.
CALIBRATION = 24


class Scan(NamedTuple):
    name: str
    kspace: Tensor
    A: MRI
    truth: Tensor | None = None
    left_out: Tensor | None = None
    """Without a true image, the part of k-space that no method is shown."""

    def score(self, image) -> float:
        """The PSNR of the modulus, or ‖y‖ / ‖Ax − y‖ on the samples left out, in dB."""
        image = torch.as_tensor(image).cpu().cfloat().reshape(self.A.grid)
        if self.truth is not None:
            return psnr(image.abs(), self.truth)
        y, A = self.left_out.flatten(), MRI(self.left_out.ne(0).any(0), self.A.coils)
        return 20 * (y.norm() / (A(image.flatten()) - y).norm()).log10().item()


def simulated_scans() -> Iterator[Scan]:
    truth, place = mri_slice(), torch.arange(256)
    points = sigpy.mri.poisson(truth.shape, 8, (CALIBRATION,) * 2, seed=0) != 0
    regular = ((place % 4 == 0) | ((place - 128).abs() < CALIBRATION // 2)).expand(256, 256)
    for coils, sampling, mask, level in [
        (8, "1/4 of the lines", line_mask(4, _seeded()), NOISE),
        (4, "1/6 of the lines", line_mask(6, _seeded()), NOISE),
        (8, "1/8 of the points", points, NOISE),
        (4, "1/8 of the points", points, NOISE),
        (8, "every 4th line, a fifth of the noise", regular, NOISE / 5),
    ]:
        A = MRI(mask, sigpy.mri.birdcage_maps((coils, *truth.shape), dtype=np.complex64))
        noise = level * torch.randn(A.coils.shape, dtype=torch.cfloat, generator=_seeded())
        kspace = A(truth.flatten()).view_as(noise) + noise * A.mask
        yield Scan(f"{coils} coils, {sampling}", kspace, A, truth)


def real_scan() -> Scan:
    kspace = torch.from_numpy(np.load(data_folder() / "mri" / "brain_8_coils.npz")["kspace"])
    kspace = kspace / kspace.abs().max() * 16  # The image's largest value is then near 1.
    left_out = torch.rand(kspace.shape[1:], generator=_seeded()) < 0.1
    rows, columns = (slice((n - CALIBRATION) // 2, (n + CALIBRATION) // 2) for n in left_out.shape)
    left_out[rows, columns] = False
    shown = kspace * ~left_out
    return Scan("Real scan, 8 coils", shown, MRI.from_kspace(shown), left_out=kspace * left_out)


def blurred_photographs() -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Names, photographs, kernels and blurred photographs. The blur wraps around the frame, as
    scikit-image's Wiener filter assumes."""
    steps = np.arange(-7, 8)
    radius = np.hypot(*np.meshgrid(steps, steps))
    kernels = {
        "Gaussian of deviation 2": np.exp(-(radius**2) / 8),
        "disc of radius 4": radius <= 4,
        "diagonal streak of 9 pixels": np.pad(np.eye(9), 3),
    }
    names = ("camera", "astronaut", "coffee")
    for name, (blur, kernel) in zip(names, kernels.items(), strict=True):
        image = skimage.img_as_float(getattr(skimage.data, name)())
        image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
        kernel = kernel / kernel.sum()
        blurred = scipy.signal.fftconvolve(np.pad(image, 7, "wrap"), kernel, "valid")
        blurred += NOISE * np.random.default_rng(0).standard_normal(image.shape)
        yield f"`{name}`, {blur}", *(a.astype(np.float32) for a in (image, kernel, blurred))


def _seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)
