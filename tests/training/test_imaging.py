"""ImageRecovery, its data and `task: imaging`."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import torch
from lightning.pytorch import Trainer
from PIL import Image
from torch import nn
from torch.testing import assert_close

from tests.stored.catalogue import task_output
from torchvi.operators import MRI, Radon
from torchvi.training import ImageRecovery, Images
from torchvi.training.imaging import _split

SHORT = "--task imaging --model.steps 2 --trainer.max_steps 2 --trainer.limit_val_batches 0"


def trainer(steps):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(accelerator="cpu", max_steps=steps, limit_val_batches=0, **quiet)


def save_scans(name, count):
    data = Images(size=48, coils=(3, 3), acceleration=(2, 2))
    y = data.draw(count, torch.Generator().manual_seed(1)).y
    np.save(name, 1e-6 * y.view(count, 3, 48, 48).numpy())
    return 1e-6 * y


@pytest.mark.parametrize("modality", ["mri", "blur"])
def test_drawn_data_follow_the_seed_and_fit_their_operator(modality):
    data = Images(modality, size=24, noise=(0, 0), acceleration=(4, 4))
    (y, A, x), again = (data.draw(3, torch.Generator().manual_seed(5)) for _ in range(2))
    assert torch.equal(y, again.y)
    assert x.shape == (3, 24, 24)
    if modality == "mri":
        assert_close(y, A(x.flatten(-2)))
        assert_close(A.mask.mean((1, 2)), torch.full((3,), 0.25), rtol=0, atol=0.02)
    else:
        inner = scipy.signal.convolve(x[0], A.right.kernel[0], "valid")
        assert_close(y[0].view(24, 24)[7:-7, 7:-7], torch.tensor(inner))


@pytest.mark.slow
@pytest.mark.parametrize(("supervised", "share"), [(True, 0.95), (False, 0.99)])
def test_training_lowers_the_error_against_the_true_images(supervised, share):
    data = Images(size=32, coils=(4, 4), acceleration=(3, 4), noise=(0.005, 0.005), batch_size=4)
    batches = [data.draw(4, torch.Generator().manual_seed(k)) for k in range(31)]
    (y, A, x), model = batches.pop(), ImageRecovery(steps=2, learning_rate=0.02)
    before = (model(y, A) - x).norm()
    trainer(30).fit(model, iter(batch if supervised else batch[:2] for batch in batches))
    assert (model(y, A) - x).norm() < share * before


@pytest.mark.parametrize("modality", ["mri", "ct", "blur"])
def test_the_measurements_left_out_are_hidden_from_the_layer(modality):
    y, A, _ = Images(modality, size=32).draw(2, torch.Generator().manual_seed(0))
    shown, left_out = _split(A, y, torch.Generator().manual_seed(0))
    x = torch.rand(A.shape[1])
    assert left_out.any()
    assert_close(shown(x), A(x) * ~left_out)


def test_images_are_split_between_the_stages(folder):
    np.save("stack", 1 + np.eye(10).repeat(40, 1).reshape(10, 20, 20))
    stages = Images(images="stack.npy", size=16)._images
    rows = {name: {int(x.argmax()) for x in images} for name, images in stages.items()}
    assert [len(rows[name]) for name in ("train", "validate", "test")] == [8, 1, 1]
    assert len(set.union(*rows.values())) == 10


def test_ct_is_measured_on_a_finer_grid():
    y, A, x = Images("ct", size=32, noise=(0, 0)).draw(3, torch.Generator().manual_seed(0))
    assert 0.001 < (A(x.flatten(-2)) - y).norm() / y.norm() < 0.05


def test_fit_ct_and_predict_from_a_sinogram(torchvi):
    path = torchvi(f"fit {SHORT} --data.modality ct --data.size 16")
    place, angles = torch.arange(24) - 11.5, 3 * torch.rand(40)
    disc = ((place[:, None] - 2) ** 2 + (place + 3) ** 2 < 36).float()
    np.save("sinogram", Radon((24, 24), angles, 24)(disc.flatten()).view(40, 24))
    np.save("angles", angles)
    data = "--data.measurements sinogram.npy --data.angles angles.npy"
    torchvi(f"predict --ckpt_path {path} {data} --output x.npy")
    assert (torch.tensor(np.load("x.npy")) - disc).norm() < 0.2 * disc.norm()


def test_a_checkpoint_of_format_1_resumes_with_its_own_method(torchvi):
    old = shutil.copy(Path(__file__).parents[1] / "stored/7235353/imaging.ckpt", "old.ckpt")
    steps = torch.load(old, weights_only=True)["global_step"] + 1
    options = "--model.learning_rate 1e-9 --trainer.default_root_dir resumed"
    torchvi(f"fit --ckpt_path {old} --trainer.max_steps {steps} {options}")
    (new,) = Path().glob("**/last.ckpt")
    assert torch.load(new, weights_only=True)["torchvi"]["format"] == 2
    assert_close(task_output("imaging", new), task_output("imaging", old), rtol=0, atol=1e-4)


def test_three_dimensions_of_kspace_are_said_to_be_coils(folder, capsys):
    np.save("kspace", save_scans("kspace", 1).view(3, 48, 48))
    Images(measurements="kspace.npy").setup("predict")
    assert re.search(r"one slice from 3 coils.*\(3, 1, 48, 48\)", capsys.readouterr().out)


def test_fit_on_scans_alone_and_predict_from_kspace(torchvi):
    y = save_scans("scans", 2)
    path = torchvi(f"fit {SHORT} --data.scans scans.npy")
    Path("scans.npy").rename("kspace.npy")
    for output in ("x.npy", "x.png"):
        torchvi(f"predict --ckpt_path {path} --data.measurements kspace.npy --output {output}")
    layer = ImageRecovery.load_from_checkpoint(path, weights_only=True).layer
    image = layer(y[1], MRI.from_kspace(y[1].view(3, 48, 48))).detach()
    assert_close(torch.tensor(np.load("x.npy")[1]), image, rtol=0, atol=1e-9)
    pixels = torch.tensor(np.array(Image.open("x-2.png"))) / 255
    assert_close(pixels, image.abs() / image.abs().max(), rtol=0, atol=1 / 255)


def test_fit_on_a_folder_and_deblur_a_colour_photograph(torchvi):
    Path("photos").mkdir()
    rng = np.random.default_rng(0)
    for name, shape in {"a": (30, 25, 3), "b": (24, 40)}.items():
        Image.fromarray(rng.integers(256, size=shape, dtype=np.uint8)).save(f"photos/{name}.png")
    np.save("kernel", np.ones((3, 3)))
    data = "--data.modality blur --data.images photos --data.kernel kernel.npy --data.size 16"
    predict = f"predict --ckpt_path {torchvi(f'fit {SHORT} {data}')} --data.measurements photos"
    torchvi(f"{predict} --output sharp.png")
    assert [np.array(Image.open(f"sharp-{k}.png")).shape for k in (1, 2)] == [(30, 25, 3), (24, 40)]
    for mistake in ("--output sharp.npy", "--data.measurements sharp-1.png --output sharp-1.png"):
        with pytest.raises(SystemExit, match=r"differ in shape|would destroy the measurements"):
            torchvi(f"{predict} {mistake}")


def test_a_prior_of_ones_own_is_saved_and_must_be_passed_again(torchvi):
    def prior():
        return nn.Conv2d(2, 2, 1)

    model, fitting = ImageRecovery(steps=1, prior=prior()), trainer(1)
    start = model.layer.prior.weight.clone()
    fitting.fit(model, Images(size=16))
    fitting.save_checkpoint("own.ckpt")
    loaded = ImageRecovery.load_from_checkpoint("own.ckpt", prior=prior(), weights_only=True)
    assert torch.equal(loaded.layer.prior.weight, model.layer.prior.weight)
    assert not torch.equal(loaded.layer.prior.weight, start)
    with pytest.raises(ValueError, match=r"prior=Conv2d\("):
        ImageRecovery.load_from_checkpoint("own.ckpt", weights_only=True)
    with pytest.raises(SystemExit, match="cannot rebuild"):
        torchvi("test --ckpt_path own.ckpt")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"modality": "pet"}, "modality"),
        ({"angles": "x.npy"}, "angles needs modality: ct"),
        ({"modality": "ct", "scans": "x.npy", "angles": "x.npy"}, "transpose it"),
        ({"coils": (8, 2)}, r"coils must be a pair \[least, most\]"),
        ({"images": "x.npy", "scans": "y.npy"}, "not both"),
        ({"images": "x.npy"}, "Lower size"),
        ({"scans": "x.npy"}, "k-space must be complex"),
        ({"scans": "x.npy", "modality": "blur"}, "their blur is needed"),
    ],
)
def test_bad_data_are_refused(folder, arguments, message):
    with pytest.raises(ValueError, match=message):
        Images(**arguments).setup("fit")


@pytest.mark.parametrize("count", [1, 4, 7])
def test_three_processes_share_the_measurements_in_order(folder, monkeypatch, count):
    np.save("blurred", np.arange(float(count)).reshape(-1, 1, 1) * np.ones((2, 2)))
    np.save("kernel", np.ones((1, 1)))
    data, shares = Images("blur", kernel="kernel.npy", measurements="blurred.npy"), []
    for rank in range(3):
        monkeypatch.setattr(data, "_place", lambda rank=rank: (rank, 3))
        shares.append([int(batch.y[0, 0]) for batch in data.predict_dataloader()])
    assert all(shares)
    assert [k for share in shares for k in share][:count] == list(range(count))
