"""UnrolledImaging, against closed forms, finite differences and its own invariances."""

import copy
import pickle
from pathlib import Path

import pytest
import skimage
import torch
from torch import nn
from torch.nn.functional import avg_pool2d
from torch.testing import assert_close

from examples.demo import mri
from torchvi import operators as ops
from torchvi._core.complex import from_pairs, to_pairs
from torchvi._core.linalg.krylov import conjugate_gradient
from torchvi.layers import UnrolledImaging
from torchvi.training.acquisitions import even_angles, fine_sinogram

GRID = (13, 10)
methods = pytest.mark.parametrize("method", ["cq", "projsm"])


def scanner(*batch, dtype=torch.cfloat):
    mask = torch.rand(*batch, *GRID) < 0.6
    return ops.MRI(mask, torch.randn(*batch, 2, *GRID, dtype=dtype))


def camera(*batch, dtype=torch.cfloat):
    return ops.Convolution(torch.rand(*batch, 3, 3, dtype=dtype.to_real()), GRID)


instruments = pytest.mark.parametrize("instrument", [scanner, camera])


def measured(A, *batch, dtype=torch.float32):
    return A(torch.rand(*batch, A.shape[1], dtype=dtype))


@methods
def test_untrained_it_improves_a_real_slice_and_undoes_a_blur(method):
    truth = mri.mri_slice()[::2, ::2]
    mask = mri.line_mask(3, torch.Generator().manual_seed(0))[64:192, 64:192]
    blur = ops.Convolution(torch.ones(5, 5) / 25, truth.shape)
    for A in (ops.MRI(mask, mri.ring_of_coils()[:, ::2, ::2]), blur):
        y = A(truth.flatten())
        y = y + 0.005 * torch.randn_like(y) * (y != 0)
        with torch.no_grad():
            image = UnrolledImaging(method=method)(y, A)
        plain = (y if A is blur else A.T(y)).view_as(truth)
        assert mri.psnr(image.abs(), truth) > mri.psnr(plain.abs(), truth) + 3


@torch.no_grad()
def test_a_regular_mask_with_little_noise_is_unfolded_whatever_the_class_of_its_operator():
    truth, place = mri.mri_slice()[::4, ::4], torch.arange(64)
    A = ops.MRI((place % 3 == 0)[None] | (place == 32), mri.ring_of_coils()[:, ::4, ::4])
    y = A(truth.flatten())
    y = y + 0.001 * torch.randn_like(y) * (y != 0)
    least_squares = conjugate_gradient(
        lambda x: to_pairs(A.T(A(from_pairs(x)))), to_pairs(A.T(y)), rtol=1e-6, max_steps=200
    )
    goal = mri.psnr(from_pairs(least_squares).abs().view(64, 64), truth)
    for operator in (A, 1.0 * A):
        assert mri.psnr(UnrolledImaging()(y, operator).abs(), truth) > goal - 0.5


@methods
@torch.no_grad()
def test_untrained_it_is_far_above_back_projection(method):
    fine = torch.tensor(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (256, 256)))
    R, truth = ops.Radon((128, 128), even_angles(30)), avg_pool2d(fine.float()[None], 2)[0]
    y = fine_sinogram(fine.float(), R) + 0.05 * torch.randn(R.shape[0])
    image = UnrolledImaging(method=method)(y, R)
    assert mri.psnr(image, truth) > mri.psnr(R.filtered_backprojection(y), truth) + 8


@torch.no_grad()
def test_the_last_solve_does_not_put_noise_back():
    truth = mri.mri_slice()[::2, ::2]
    noisy = truth + 0.1 * torch.randn(128, 128)
    image = UnrolledImaging()(noisy.flatten(), ops.Identity(128 * 128), (128, 128))
    assert mri.psnr(image, truth) > mri.psnr(noisy, truth) + 4


@methods
def test_a_state_dict_brings_its_revision_and_keeps_the_parameters(method):
    stored = torch.load(Path(__file__).parents[1] / "stored/7235353/states.pt")
    layer, A = UnrolledImaging(3, method), camera()
    y, held, new = measured(A), list(layer.parameters()), copy.deepcopy(layer)
    layer.load_state_dict(stored[f"UnrolledImaging.{method}"])
    assert all(a is b for a, b in zip(held, layer.parameters(), strict=True))
    twin = UnrolledImaging(3, method)
    for source in (layer, new):
        twin.load_state_dict(source.state_dict())
        assert_close(twin(y, A), source(y, A))


@methods
def test_with_no_prior_it_finds_the_solution_of_a_regular_system(method):
    x, layer = torch.randn(GRID, dtype=torch.cfloat), UnrolledImaging(30, method, nn.Identity())
    for A in (ops.MRI(torch.ones(GRID)), ops.Convolution([[4.0, 1], [1, 0]], GRID)):
        assert_close(layer(A(x.flatten()), A), x, rtol=0, atol=1e-2)


@methods
@instruments
def test_each_sample_is_as_if_alone_even_beside_a_nan(method, instrument):
    layer, A = UnrolledImaging(2, method), instrument(3)
    y = measured(A, 3)
    y[1] = torch.nan
    images = layer(y, A)
    one = ops.MRI(A.mask[2], A.coils[2]) if A.is_complex else ops.Convolution(A.kernel[2], GRID)
    assert_close(images[2], layer(y[2], one), rtol=0, atol=1e-4)
    assert images[1].isnan().all()
    images[[0, 2]].abs().sum().backward()
    assert all(p.grad.isfinite().all() for p in layer.parameters())


@instruments
def test_units_shapes_and_zero_data(instrument):
    layer, A = UnrolledImaging(2), instrument()
    y = measured(A, 2, 1).requires_grad_()
    images = layer(y, A)
    assert images.shape == (2, 1, *GRID)
    for unit in (1e-12, 1e12):
        assert_close(layer(unit * y, A) / unit, images, rtol=0, atol=1e-4)
    other = ops.MRI(A.mask, 1e3 * A.coils) if A.is_complex else 1e3 * A
    assert_close(1e3 * layer(y, other), images, rtol=0, atol=1e-4)
    assert_close(list(layer.iterates(y, A))[-1], images)
    assert layer(y[:0], A).shape == (0, 1, *GRID)
    zeros = layer(0 * y, A)
    assert not zeros.any()
    assert torch.autograd.grad(zeros.real.sum(), y)[0].isfinite().all()


@pytest.mark.usefixtures("float64")
@methods
def test_gradients_reach_the_measurements_and_the_coils(method):
    layer, A = UnrolledImaging(2, method), scanner(dtype=torch.cdouble)
    inputs = measured(A, dtype=torch.double).requires_grad_(), A.coils.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda y, coils: layer(y, ops.MRI(A.mask, coils)), inputs, fast_mode=True
    )


@instruments
def test_any_module_is_a_prior_and_is_trained_and_saved(instrument):
    A = instrument()
    channels, y = 2 if A.is_complex else 1, measured(A)
    first, second = (
        UnrolledImaging(2, prior=nn.Conv2d(channels, channels, 3, padding="same")) for _ in range(2)
    )
    first(y, A).abs().sum().backward()
    assert first.prior.weight.grad.any()
    assert all(p.grad is not None for p in first.parameters())  # DDP requires it.
    second.load_state_dict(first.state_dict())
    for twin in (second, copy.deepcopy(first), pickle.loads(pickle.dumps(first))):
        assert_close(twin(y, A), first(y, A))


@instruments
def test_inference_mode_autocast_and_another_device(instrument):
    layer, A = UnrolledImaging(2), instrument()
    y = measured(A)
    with torch.inference_mode(), torch.autocast("cpu"):
        image = layer(y, A)
    assert_close(image, layer(y, A))
    assert layer.to("meta")(y.to("meta"), A.to("meta")).shape == GRID


def uncentred():
    A = ops.MRI(torch.ones(32, 32))
    return UnrolledImaging()(torch.fft.fft2(1 + torch.rand(32, 32)).flatten(), A)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: UnrolledImaging()(torch.ones(2, *GRID), scanner()), r"\.flatten\(-3\)"),
        (lambda: UnrolledImaging()(scanner(), torch.ones(260)), "measurements come first"),
        (lambda: UnrolledImaging()(torch.ones(4), torch.eye(4)), r"grid=\(height, width\)"),
        (lambda: UnrolledImaging()(torch.ones(130).double(), camera()), "float64"),
        (lambda: UnrolledImaging(prior=nn.Conv2d(1, 1, 3))(torch.ones(130), camera()), "padding"),
        (lambda: UnrolledImaging(prior=torch.relu), r"must be an nn\.Module"),
        (lambda: UnrolledImaging(method="admm"), "method"),
        (uncentred, "not centred.*fftshift"),
    ],
)
def test_bad_input_is_refused(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()
