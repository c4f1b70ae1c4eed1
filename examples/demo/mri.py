"""Compressed sensing of a picture, whose 16 × 16 patches are nearly sparse in a DCT basis."""

import tempfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib import cbook, image
from torch import Tensor

import torchvi as tv
from examples.demo.fit import fit
from torchvi.io import write_array
from torchvi.training import SparseRecovery, SparseSignals

PATCH = 16
DCT = tv.operators.DCT((PATCH, PATCH))


def run(updates: int) -> tuple[Tensor, dict[str, Tensor]]:
    """The slice, and each method's picture of it. The layer never sees the slice in training."""
    with tempfile.TemporaryDirectory() as folder:
        signals = Path(folder, "patches.npy")
        write_array(signals, torch.cat([encode(p, stride=4) for p in other_pictures()]))
        data = SparseSignals(signals, snr=None)
        model = SparseRecovery(data.A)
        fit("for MRI", model, data, updates)

    truth, A = mri_slice(), data.A
    y = encode(truth, stride=PATCH) @ A.T
    estimates = {
        "pseudo-inverse": y @ torch.linalg.pinv(A).T,
        "tv.lasso": tv.lasso(A, y, penalty=0.002, rtol=1e-4).x,
        "trained layer": model(y).detach(),
    }
    return truth, {name: decode(x, truth.shape) for name, x in estimates.items()}


def mri_slice() -> Tensor:
    with cbook.get_sample_data("s1045.ima.gz") as file:
        return _to_unit_range(np.frombuffer(file.read(), ">u2").reshape(256, 256))


def other_pictures() -> list[Tensor]:
    """A portrait and a relief map."""
    portrait = image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)).mean(-1)
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as relief:
        return [_to_unit_range(portrait), _to_unit_range(relief["elevation"])]


def encode(picture: Tensor, stride: int) -> Tensor:
    """The DCT coefficients of each patch, one patch a row."""
    return DCT(F.unfold(picture[None], PATCH, stride=stride).T)


def decode(coefficients: Tensor, shape: torch.Size) -> Tensor:
    return F.fold(DCT.adjoint(coefficients).T, shape, PATCH, stride=PATCH)[0]


def psnr(picture: Tensor, truth: Tensor) -> float:
    return -10 * (picture - truth).square().mean().log10().item()


def _to_unit_range(array: np.ndarray) -> Tensor:
    picture = torch.from_numpy(array.astype(np.float32))
    return (picture - picture.min()) / (picture.max() - picture.min())
