"""The MRI operator against NumPy's FFT, and its coils against known ones and a real scan."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.operators.test_complex import centred_fft, draw
from torchvi import operators as ops

MASKS = {
    "points": lambda h, w: torch.rand(2, h, w) < 0.4,
    "columns": lambda h, w: torch.arange(w).expand(1, w) % 3 == 0,
    "rows": lambda h, w: (torch.arange(h) % 2 == 0)[:, None].expand(h, w),
    "weights": lambda h, w: torch.rand(h, w).sub(0.3).relu(),
}


def scan(size=48, count=4):
    """A disc, coils whose squares sum to 1, and their fully sampled k-space."""
    plane = torch.complex(*torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij"))
    places = 1.5 * torch.exp(2j * torch.pi * torch.arange(count) / count)
    coils = 1 / (plane - places.view(-1, 1, 1))
    coils, image = coils / coils.norm(dim=0), (plane.abs() < 0.7) * (2 + plane.real)
    return image, coils, ops.MRI(torch.ones(size, size), coils)(image.flatten()).view_as(coils)


@pytest.mark.parametrize("grid", [(4, 6), (5, 7), (6, 17)])
@pytest.mark.parametrize("kind", MASKS)
def test_it_is_the_centred_transform_and_so_is_its_reduced_form(grid, kind):
    mask, coils, x = MASKS[kind](*grid), draw(3, *grid), draw(2, *grid)
    A = ops.MRI(mask, coils)
    wanted = mask.unsqueeze(-3) * torch.tensor(centred_fft((coils * x[:, None]).numpy()))
    x, y = x.flatten(-2), draw(2, A.shape[0])
    assert_close(A(x), wanted.flatten(-3))
    B, z = A._reduced(y)
    assert B.shape[0] < A.shape[0]
    assert_close(B.T(B(x) - z), A.T(A(x) - y))
    assert_close((B(x) * z.conj()).sum(-1), (A(x) * y.conj()).sum(-1))


def test_one_coil_at_full_sampling_is_unitary():
    A, x = ops.MRI(np.ones((5, 4), bool)), draw(20)
    assert_close(A.T(A(x)), x)
    assert A.norm() == 1


def test_from_kspace_finds_the_mask_and_the_coils():
    image, coils, kspace = scan()
    mask = (torch.arange(48) % 3 == 0) | ((torch.arange(48) - 24).abs() <= 8)
    A = ops.MRI.from_kspace(torch.stack([kspace * mask, 1e-12 * kspace]))
    assert_close(A.mask, torch.stack([mask.expand(48, 48), torch.ones(48, 48)]))
    alignment = (A.coils * coils.conj()).sum(-3).abs()
    assert alignment[:, image > 0].min() > 0.999
    assert ops.MRI.from_kspace(kspace[0]).shape == (48 * 48, 48 * 48)


@pytest.mark.parametrize("shift", [(0, 12), (-12, 0), (7, -20)])
def test_an_echo_off_centre_gives_the_same_image(shift):
    image, _, kspace = scan(96)
    lines = (torch.arange(96) % 2 == 0) | ((torch.arange(96) - 48).abs() <= 12)
    pair = torch.stack([kspace * lines, (kspace * lines).roll(shift, (1, 2))])
    A = ops.MRI.from_kspace(pair)
    centred, shifted = A.T(pair.flatten(1))
    assert A.coils[1].norm(dim=0)[image > 0].min() > 0.999
    assert_close(shifted.abs(), centred.abs(), rtol=0, atol=1e-3)
    assert_close(shifted * (shifted.conj() @ centred).sgn(), centred, rtol=0, atol=1e-3)


def test_an_echo_must_lie_within_the_fully_sampled_lines():
    image, coils, kspace = scan(96)
    lines = (torch.arange(96) % 2 == 0) | ((torch.arange(96) - 48).abs() <= 12)
    found = ops.MRI.from_kspace(kspace.roll(9, 2) * lines).coils
    assert (found * coils.conj()).sum(0).abs()[image > 0].min() > 0.99
    with pytest.raises(ValueError, match="around its peak"):
        ops.MRI.from_kspace(kspace.roll(17, 2) * lines)


def test_the_coils_of_a_real_scan_explain_its_centre(data):
    kspace = torch.tensor(np.load(data / "mri" / "brain_8_coils.npz")["kspace"])
    A = ops.MRI.from_kspace(kspace)
    assert A.mask.mean() == pytest.approx(0.124, abs=1e-3)
    window = torch.zeros(230, 180)
    window[103:127, 78:102] = torch.outer(*[torch.hann_window(24)] * 2)
    y, full = (kspace * window).flatten(), ops.MRI(torch.ones(230, 180), A.coils)
    assert (full(full.T(y)) - y).norm() < 0.1 * y.norm()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda k: ops.MRI(torch.zeros(4, 4)), "mask is empty"),
        (lambda k: ops.MRI(torch.ones(4)), r"must be \(\*batch, H, W\)"),
        (lambda k: ops.MRI(255 * torch.ones(4, 4)), "mask != 0"),
        (lambda k: ops.MRI(torch.ones(48, 48), k.movedim(0, -1)), "If the coils come last"),
        (lambda k: ops.MRI(torch.ones(2, 48, 48), k.expand(3, -1, -1, -1)), "does not broadcast"),
        (lambda k: ops.MRI.from_kspace(0 * k), "kspace is empty"),
        (lambda k: ops.MRI.from_kspace(k * torch.nan), "NaN"),
        (lambda k: ops.MRI.from_kspace(k.movedim(0, -1)), "movedim"),
        (lambda k: ops.MRI.from_kspace(torch.view_as_real(k)), "view_as_complex"),
        (lambda k: ops.MRI.from_kspace(torch.fft.ifftshift(k, (1, 2))), "not centred.*fftshift"),
        (lambda k: ops.MRI.from_kspace(torch.fft.ifftshift(k, 2)), "not centred"),
        (lambda k: ops.MRI.from_kspace(k * (torch.arange(48) % 2)), "no fully sampled block"),
    ],
)
def test_bad_input_is_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action(scan()[-1])
