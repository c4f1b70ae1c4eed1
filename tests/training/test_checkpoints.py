import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from torchvi._cli import train
from torchvi.training import SparseRecovery
from torchvi.training.checkpoints import FORMAT

SMALL = "--model.steps 2 --data.columns 12 --data.batch_size 4"


def assert_same_run(path, other):
    ours, theirs = (torch.load(p, weights_only=True) for p in (path, other))
    for key in ("global_step", "state_dict", "SparseSignals"):
        torch.testing.assert_close(ours[key], theirs[key], rtol=0, atol=0)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(torchvi, environment):
    fit = f"fit {SMALL} --trainer.limit_train_batches 3 --trainer.limit_val_batches 0"
    line = f"-m torchvi {fit} --trainer.accelerator cpu --trainer.max_steps 100000"
    last, deadline = Path("lightning_logs/version_0/checkpoints/last.ckpt"), time.time() + 120
    with subprocess.Popen(
        [sys.executable, *line.split()], env=environment, stdout=subprocess.DEVNULL
    ) as process:
        while not last.exists() and process.poll() is None and time.time() < deadline:
            time.sleep(0.01)
        process.kill()
    # Far enough on that the rate had not begun to fall when the run was killed.
    end = f"--trainer.max_steps {2 * torch.load(last, weights_only=True)['global_step'] + 4}"
    assert_same_run(torchvi(f"fit --ckpt_path {last} {end}"), torchvi(f"{fit} {end}"))


@pytest.mark.filterwarnings("error:You're resuming")
def test_a_run_resumes_within_an_epoch_from_nothing_but_the_checkpoint(torchvi):
    every = "{dirpath: kept, filename: '{step}', every_n_train_steps: 2, save_top_k: -1}"
    Path("c.yaml").write_text(
        f"trainer: {{callbacks: [{{class_path: ModelCheckpoint, init_args: {every}}}]}}"
    )
    torchvi(f"fit -c c.yaml {SMALL} --data.seed 3 --trainer.max_steps 6")
    assert_same_run(torchvi("fit --ckpt_path kept/step=2.ckpt"), "kept/step=6.ckpt")


def test_a_finished_run_can_be_extended_with_its_own_command(torchvi):
    fit = "fit --model.steps 2 --data.A A.npy --data.signals x.npy"
    short = torchvi(f"{fit} --trainer.max_steps 2")
    longer = torchvi(f"{fit} --trainer.max_steps 5 --ckpt_path {short}")
    assert_same_run(longer, torchvi(f"{fit} --trainer.max_steps 5"))


def test_only_the_limits_that_the_user_gave_apply(torchvi, monkeypatch):
    def updates(line):
        path = torchvi(f"fit {SMALL} --trainer.limit_train_batches 2 {line}")
        return path, torch.load(path)["global_step"]

    monkeypatch.setitem(train._DEFAULT_LIMITS, "max_steps", 2)
    by_steps, count = updates("")
    assert count == 2
    by_epochs, count = updates("--trainer.max_epochs 2")
    assert count == 4
    assert updates(f"--ckpt_path {by_steps} --trainer.max_epochs 3")[1] == 6
    assert updates(f"--ckpt_path {by_epochs} --trainer.max_steps 7")[1] == 7


def test_the_learning_rate_can_change_on_resuming(torchvi):
    first = torchvi(f"fit {SMALL} --trainer.max_steps 1")
    path = torchvi(f"fit --ckpt_path {first} --trainer.max_steps 2 --model.learning_rate 0.5")
    assert torch.load(path)["optimizer_states"][0]["param_groups"][0]["lr"] == 0.5


def test_the_last_updates_are_saved_beside_a_users_best(torchvi):
    best = "--trainer.callbacks+=ModelCheckpoint --trainer.callbacks.monitor val_nmse"
    last = torchvi(f"fit {SMALL} {best} --trainer.limit_train_batches 2 --trainer.max_steps 3")
    assert torch.load(last)["global_step"] == 3
    assert len(list(last.parent.iterdir())) == 2


def test_the_saved_config_repeats_a_run_and_does_not_drop_the_checkpoint(torchvi):
    first = torchvi(f"fit {SMALL} --data.snr null --trainer.max_steps 2")
    config = "--config lightning_logs/version_0/config.yaml"
    assert_same_run(torchvi(f"fit {config}"), first)
    torch.save(torch.load(first) | {"SparseSignals": {"drawn": 100}}, "marked.ckpt")
    longer = torchvi(f"fit --ckpt_path marked.ckpt {config} --trainer.max_steps 3")
    assert torch.load(longer)["SparseSignals"] == {"drawn": 101}


def test_a_failed_write_leaves_the_last_checkpoint_as_it_was(torchvi, monkeypatch):
    save, saved = torch.save, []

    def fill_the_disk(checkpoint, file):
        if saved:
            file.write(b"half")
            raise OSError("No space left on device")
        saved.append(save(checkpoint, file))

    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(SystemExit, match="No space left"):
        torchvi(f"fit {SMALL} --trainer.limit_train_batches 2 --trainer.max_steps 4")
    (left,) = Path("lightning_logs/version_0/checkpoints").iterdir()
    assert torch.load(left, weights_only=True)["global_step"] == 2


def test_a_newer_or_foreign_checkpoint_is_refused(torchvi):
    checkpoint = torch.load(torchvi(f"fit {SMALL} --trainer.max_steps 1"))
    checkpoint["torchvi"]["format"] = FORMAT + 1
    torch.save(checkpoint, "newer.ckpt")
    torch.save(checkpoint["state_dict"], "foreign.ckpt")
    with pytest.raises(SystemExit, match=f"has format {FORMAT + 1}.*Upgrade torchvi"):
        torchvi("test --ckpt_path newer.ckpt")
    with pytest.raises(ValueError, match="Upgrade torchvi"):
        SparseRecovery.load_from_checkpoint("newer.ckpt")
    with pytest.raises(SystemExit, match="was not written by torchvi"):
        torchvi("test --ckpt_path foreign.ckpt")
