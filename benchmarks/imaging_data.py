"""The images and instruments of the imaging benchmark. Training uses none of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.signal
import sigpy.mri
import skimage
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from benchmarks.harness import data_folder
from examples.demo.mri import line_mask, mri_slice, psnr
from torchvi.operators import MRI, Radon
from torchvi.training.acquisitions import even_angles, fine_sinogram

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
    points = sigpy.mri.poisson((256, 256), 8, (CALIBRATION,) * 2, seed=0) != 0
    for coils, sampling, mask, level in [
        (8, "1/4 of the lines", line_mask(4, _seeded()), NOISE),
        (4, "1/6 of the lines", line_mask(6, _seeded()), NOISE),
        (8, "1/8 of the points", points, NOISE),
        (4, "1/8 of the points", points, NOISE),
        (8, "every 4th line, a fifth of the noise", _regular(256, 4), NOISE / 5),
        (8, "every 3rd line, a fifth of the noise, half the size", _regular(128, 3), NOISE / 5),
        (16, "every 4th line, a fifth of the noise, half the size", _regular(128, 4), NOISE / 5),
    ]:
        truth = avg_pool2d(mri_slice()[None], 256 // len(mask))[0]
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


def sinograms() -> Iterator[tuple[str, Tensor, Radon, Tensor]]:
    """Names, 128 × 128 images, scanners, and noisy sinograms of the images at 256 × 256."""
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (256, 256))
    images = {"Shepp–Logan": torch.tensor(phantom).float(), "Head": mri_slice()}
    for name, views, level in [
        ("Shepp–Logan", 30, 0.1),
        ("Head", 30, 0.1),
        ("Head", 30, 0.6),
        ("Head", 90, 0.3),
    ]:
        R, fine = Radon((128, 128), even_angles(views)), images[name]
        y = fine_sinogram(fine, R) + level * torch.randn(R.shape[0], generator=_seeded())
        yield f"{name}, {views} views, noise {level}", avg_pool2d(fine[None], 2)[0], R, y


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


def _regular(size: int, period: int) -> Tensor:
    place = torch.arange(size)
    return ((place % period == 0) | ((place - size // 2).abs() < CALIBRATION // 2)).expand(size, -1)


def _seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)
