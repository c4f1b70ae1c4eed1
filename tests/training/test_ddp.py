"""Two gloo processes. They meet through a file and talk on the loopback interface only."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from torch.utils.data import DataLoader, TensorDataset

from torchvi.__main__ import main
from torchvi.training import SparseRecovery, SparseSignals
from torchvi.training.signals import Sample

TWO = {"accelerator": "cpu", "devices": 2, "strategy": "ddp", "enable_progress_bar": False}


class Witness(Callback):
    """Keeps each update's batch, weights and gradients before clipping."""

    def __init__(self):
        self.updates = []

    def on_train_batch_start(self, trainer, model, batch, index):
        weights = {name: value.clone() for name, value in model.state_dict().items()}
        self.updates.append({"batch": tuple(batch), "weights": weights})

    def on_after_backward(self, trainer, model):
        self.updates[-1]["gradients"] = [p.grad.clone() for p in model.parameters()]


def build():
    data = SparseSignals(A="A.npy", density=0.3, batch_size=3)
    return SparseRecovery(data.A, steps=3), data


def work(rank):
    store, patience = Path("store").resolve().as_uri(), timedelta(seconds=100)
    torch.distributed.init_process_group("gloo", store, patience, world_size=2, rank=rank)
    witness = Witness()
    trainer = Trainer(**TWO, max_steps=3, precision="64-true", callbacks=witness, logger=False)
    trainer.fit(*build())
    torch.save(witness.updates, f"updates{rank}.pt")

    model, x = build()[0], torch.from_numpy(np.load("x.npy")).float()
    y = x @ model.A.T
    (scores,) = Trainer(**TWO, logger=False).test(model, DataLoader(TensorDataset(x, y), 8))
    assert abs(scores["test_nmse"] - 20 * ((model(y) - x).norm() / x.norm()).log10()) < 1e-3

    two = [f"--trainer.{key}={value}" for key, value in TWO.items()]
    main(["fit", "--data.A=A.npy", "--model.steps=3", "--trainer.max_steps=2", *two])
    torch.distributed.barrier()
    (path,) = Path().glob("lightning_logs/*/checkpoints/last.ckpt")
    for name in ("y", "one"):
        files = [f"--data.measurements={name}.npy", f"--output=from_{name}.npy"]
        main(["predict", f"--ckpt_path={path}", *files, *two])
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_processes_train_and_predict_as_one_does(folder, environment):
    np.save("one", np.load("y.npy")[0])
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    processes = [
        subprocess.Popen(
            [sys.executable, __file__], env=environment | loopback | {"LOCAL_RANK": str(rank)}
        )
        for rank in range(2)
    ]
    try:
        assert [process.wait(timeout=120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()

    model = build()[0].double()
    updates = list(zip(torch.load("updates0.pt"), torch.load("updates1.pt"), strict=True))
    signals = torch.cat([seen["batch"][0] for pair in updates for seen in pair])
    assert len(signals.unique(dim=0)) == 3 * 2 * 3
    for ours, theirs in updates:
        model.load_state_dict(ours["weights"])
        batch = Sample(*map(torch.cat, zip(ours["batch"], theirs["batch"], strict=True)))
        loss = (model(model.measure(batch)) - batch[0]).square().mean().log()
        expected = torch.autograd.grad(loss, list(model.parameters()))
        for seen in (ours, theirs):
            torch.testing.assert_close(seen["gradients"], expected, rtol=1e-10, atol=1e-12)

    model = SparseRecovery.load_from_checkpoint(*Path().glob("lightning_logs/*/*/last.ckpt"))
    expected = model(torch.from_numpy(np.load("y.npy")).float()).detach()
    np.testing.assert_allclose(np.load("from_y.npy"), expected, atol=1e-5)
    np.testing.assert_allclose(np.load("from_one.npy"), expected[:1], atol=1e-5)


if __name__ == "__main__":
    work(int(os.environ["LOCAL_RANK"]))
