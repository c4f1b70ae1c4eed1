"""Users' files of images, k-space, sinograms and blurs, read and checked for training."""

import os
from pathlib import Path

import torch
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor

from torchvi._core.tensors import cast_like, require
from torchvi.io import read_array
from torchvi.io._images import IMAGE_SUFFIXES, image_files
from torchvi.operators import MRI, Radon
from torchvi.training.acquisitions import even_angles


def absolute(path: str | Path | None) -> str | None:
    """The path as a checkpoint keeps it."""
    if not isinstance(path, str | Path | None):
        raise TypeError(
            f"Data must be given as the path of a file, but got {type(path).__name__}. "
            "Save the array with torchvi.io.write_array."
        )
    return None if path is None else os.path.abspath(os.path.expanduser(path))


def read_images(path: str, side: int, allow_complex: bool) -> list[Tensor]:
    """Grey images `(H, W)`, each scaled to a largest value of 1. Blank ones are dropped."""
    images = [image.mean(0) if image.ndim == 3 else image for image in _pictures(path, "images")]
    for image in images:
        require(
            min(image.shape) >= side,
            f"images: {path} has an image of shape {tuple(image.shape)}, but training takes "
            f"patches of {side} × {side}. Lower size, and stack the images as (N, H, W).",
        )
        require(allow_complex or not image.is_complex(), f"images: {path} is complex. Take .abs().")
    images = [image / image.abs().max() for image in images if image.any()]
    require(bool(images), f"images: {path} holds only zeros, so there is nothing to recover.")
    return images


def read_blurred(path: str | Path, name: str) -> list[Tensor]:
    """Batches of one image, `(1, H, W)` or in colour `(1, 3, H, W)`."""
    images = _pictures(path, name)
    require(
        not images[0].is_complex(),
        f"{name}: {path} is complex, but this model is for blurred images. For k-space, train "
        "one with configs/mri.yaml.",
    )
    return [image.unsqueeze(0) for image in images]


def read_scans(path: str | Path, name: str) -> list[tuple[Tensor, MRI]]:
    """Each scan's y and operator, from k-space `(N, coils, H, W)`, `(coils, H, W)` or `(H, W)`."""
    kspace = _read(path, name, key="kspace")
    require(
        kspace.is_complex() and kspace.ndim <= 4,
        f"{name}: {path} holds {kspace.dtype} of shape {tuple(kspace.shape)}, but k-space must be "
        "complex, and (coils, H, W) or (N, coils, H, W). Join real and imaginary parts as "
        "re + 1j * im.",
    )
    if kspace.ndim == 3 and len(kspace) > 1:
        count, height, width = kspace.shape
        rank_zero_only(print)(
            f"{name}: {path} is read as one slice from {count} coils. If it is {count} slices "
            f"from one coil, save it with the shape ({count}, 1, {height}, {width})."
        )
    scans = kspace[(None,) * (4 - kspace.ndim)].split(1)
    try:
        return [(scan.flatten(-3), MRI.from_kspace(scan)) for scan in scans]
    except ValueError as error:
        raise ValueError(f"{name}: cannot use {path}: {error}") from None


def read_sinograms(path: str | Path, name: str, angles: str | None) -> list[tuple[Tensor, Radon]]:
    """Each sinogram's y and operator, from `(N, views, detectors)` or `(views, detectors)`.

    The image is as wide as the detector, so that it holds all that was measured.
    """
    array = _read(path, name, key="sinogram")
    require(
        array.ndim in (2, 3) and not array.is_complex(),
        f"{name}: {path} holds {array.dtype} of shape {tuple(array.shape)}, but sinograms must be "
        "real, and (views, detectors) or (N, views, detectors).",
    )
    views, detectors = array.shape[-2:]
    radians = even_angles(views) if angles is None else _read(angles, "angles", "angles").flatten()
    require(
        len(radians) == views and not radians.is_complex(),
        f"angles: {angles} holds {len(radians)} numbers, but {path} has {views} rows, and each "
        "needs one real angle. If its views are columns, as in scikit-image, transpose it.",
    )
    if angles is None:
        rank_zero_only(print)(
            f"{name}: {path} is read as {views} even views over half a turn, with {detectors} "
            "detectors. For other views, pass --data.angles FILE, in radians."
        )
    A = Radon((detectors, detectors), radians, detectors)
    return [(y, A) for y in array.reshape(-1, views * detectors).split(1)]


def read_kernel(path: str) -> Tensor:
    """A blur `(h, w)`, scaled to sum to 1."""
    kernel = _read(path, "kernel", key="kernel")
    kernel = kernel.mean(0) if kernel.ndim == 3 and len(kernel) == 3 else kernel
    require(
        kernel.ndim == 2 and not kernel.is_complex() and bool(kernel.sum() > 0),
        f"kernel: {path} holds {kernel.dtype} of shape {tuple(kernel.shape)}, but must be one real "
        "matrix with a positive sum.",
    )
    return kernel / kernel.sum()


def _pictures(path: str | Path, name: str) -> list[Tensor]:
    """The images of a folder or a file, each `(H, W)` or `(3, H, W)`. Their sizes may differ."""
    folder = Path(path).expanduser()
    if folder.is_dir() and (files := image_files(folder)):
        return [image for file in files for image in _pictures(file, name)]
    array = _read(path, name, key="x")
    in_colour = array.shape[:-2] == (3,) and folder.suffix.lower() in IMAGE_SUFFIXES
    if array.ndim == 2 or in_colour:
        return [array]
    require(
        array.ndim == 3 or array.shape[1:-2] in ((1,), (3,)),
        f"{name}: {path} has shape {tuple(array.shape)}, but must be (H, W), (N, H, W) or "
        "(N, 3, H, W).",
    )
    return list(array)


def _read(path: str | Path, name: str, key: str) -> Tensor:
    return cast_like(read_array(path, name=name, key=key), torch.empty(0))
