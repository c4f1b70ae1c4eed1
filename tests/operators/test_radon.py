"""The Radon transform against the closed form for ellipses, and against scikit-image."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
import skimage.transform
import torch
from torch.autograd import forward_ad
from torch.testing import assert_close

from torchvi import _kernels
from torchvi import operators as ops
from torchvi.operators import radon

# Density, centre, half axes and tilt, with lengths in pixels.
ELLIPSES = [(1.0, 2, -1, 24, 17, 0.4), (-0.5, 8, 5, 7, 3, 2.0)]


def even(views, arc=math.pi):
    return torch.arange(views, dtype=torch.float64) * arc / views


def phantom(height, width, fine=8):
    down, x = ((torch.arange(n * fine).double() + 0.5) / fine - n / 2 for n in (height, width))
    y, image = -down.unsqueeze(-1), 0
    for density, x0, y0, a, b, tilt in ELLIPSES:
        cos, sin = math.cos(tilt), math.sin(tilt)
        u, v = (x - x0) * cos + (y - y0) * sin, (y - y0) * cos - (x - x0) * sin
        image = image + density * ((u / a) ** 2 + (v / b) ** 2 < 1).double()
    return image.view(height, fine, width, fine).mean((1, 3))


def chords(angles, detectors):
    s, angles, total = torch.arange(detectors) - (detectors - 1) / 2, angles.unsqueeze(-1), 0
    for density, x0, y0, a, b, tilt in ELLIPSES:
        reach = (a * (angles - tilt).cos()) ** 2 + (b * (angles - tilt).sin()) ** 2
        offset = s - x0 * angles.cos() - y0 * angles.sin()
        total = total + 2 * density * a * b * (reach - offset**2).relu().sqrt() / reach
    return total.flatten()


def error(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("grid", "detectors"), [((64, 64), None), ((51, 70), 30), ((64, 57), 131)])
def test_ellipses(grid, detectors, dtype):
    angles = even(24, 2 * math.pi) - 1
    R = ops.Radon(grid, angles.numpy(), detectors)
    assert error(R(phantom(*grid).flatten().to(dtype)), chords(angles, R.detectors)) < 0.015


@pytest.mark.parametrize(
    "angles",
    [
        even(120),
        even(240, 2 * math.pi),
        torch.cat([even(150, math.pi / 2), even(60, math.pi / 2) + math.pi / 2]).flip(0),
    ],
    ids=["half turn", "whole turn", "uneven"],
)
def test_filtered_backprojection_inverts(angles):
    R = ops.Radon((60, 64), angles)
    assert error(R.filtered_backprojection(chords(angles, R.detectors)), phantom(60, 64)) < 0.06


def test_scikit_image():
    image, angles = phantom(65, 65), even(40)  # At an odd size both turn about the same point.
    R, degrees = ops.Radon((65, 65), angles, 65), np.rad2deg(angles.numpy())
    sinogram = skimage.transform.radon(image.numpy(), degrees)
    y = torch.tensor(sinogram.T).flatten()
    assert error(R(image.flatten()), y) < 0.003
    theirs = torch.tensor(skimage.transform.iradon(sinogram, degrees))
    inside = (torch.arange(-32, 33) ** 2).unsqueeze(-1) + torch.arange(-32, 33) ** 2 < 32**2
    assert_close(R.filtered_backprojection(y)[inside], theirs[inside])


@pytest.mark.parametrize(("grid", "detectors"), [((1, 1), 1), ((40, 7), None), ((9, 37), 20)])
def test_the_kernel_is_the_tensor_path(grid, detectors, monkeypatch):
    R = ops.Radon(grid, torch.stack([even(8, 2 * math.pi), 3 * torch.randn(8)]), detectors)
    y, x = (torch.randn(3, 1, size, dtype=torch.float64) for size in R.shape)
    compiled = R(x), R.adjoint(y), R.filtered_backprojection(y)
    monkeypatch.setattr(_kernels, "serves", lambda *_: False)
    monkeypatch.setattr(radon, "_CHUNK", 5000)
    assert_close(compiled, (R(x), R.adjoint(y), R.filtered_backprojection(y)))


def test_derivatives_keep_no_weights():
    R = ops.Radon((4, 5), even(3))
    y, x = (torch.randn(size, dtype=torch.float64, requires_grad=True) for size in R.shape)
    assert torch.autograd.gradcheck(R.filtered_backprojection, y)
    with forward_ad.dual_level():
        assert_close(forward_ad.unpack_dual(R(forward_ad.make_dual(x, 2 * x))).tangent, 2 * R(x))
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        R.adjoint(R(x))
    assert not saved


def test_gradients_reach_the_angles_of_many_views(monkeypatch):
    monkeypatch.setattr(radon, "_CHUNK", 40)
    x, angles = torch.randn(20, dtype=torch.float64), (even(5) + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(lambda a: (R := ops.Radon((4, 5), a)).T(R(x)), angles)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_kernel_keeps_within_its_arrays_and_a_clinical_size_within_memory(tmp_path):
    code = r"""
import re, torch, torchvi
for grid, detectors in [((1, 1), 1), ((3, 40), 2), ((17, 5), 90)]:
    R = torchvi.operators.Radon(grid, torch.arange(32) * torch.pi / 16, detectors)
    R.filtered_backprojection(R(R.T(torch.ones(2, R.shape[0]))))
R = torchvi.operators.Radon((512, 512), torch.arange(720) * torch.pi / 720)
R(torch.ones(512**2, requires_grad=True)).sum().backward()
assert int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1]) < 2**20
"""
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | checked)


def test_bad_input():
    with pytest.warns(UserWarning, match="deg2rad"):
        ops.Radon((4, 4), np.arange(0, 180, 6))
    for arguments, cause in [
        ((4, [0.0]), "height, width"),
        (((4, 4), 30), "For 30 even views"),
        (((4, 4), [0.0], 0), "detectors"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ops.Radon(*arguments)
