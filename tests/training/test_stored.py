"""What the first release wrote, every later one must read."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch


@pytest.fixture(autouse=True)
def _stored(folder):
    shutil.copytree(Path(__file__).with_name("stored"), folder, dirs_exist_ok=True)


def test_the_stored_checkpoint_predicts_what_it_did(torchvi):
    torchvi("predict --ckpt_path format1.ckpt --data.measurements y.csv --output now.npy")
    np.testing.assert_allclose(np.load("now.npy"), np.loadtxt("x.csv", delimiter=","), atol=1e-4)


def test_the_stored_checkpoint_resumes_under_the_stored_config(torchvi):
    path = torchvi("fit --config config.yaml --ckpt_path format1.ckpt --trainer.max_steps 22")
    old, new = (torch.load(p, weights_only=True) for p in ("format1.ckpt", path))
    assert new["global_step"] == new["SparseSignals"]["drawn"] == 22
    assert torch.equal(new["hyper_parameters"]["A"], old["hyper_parameters"]["A"])
