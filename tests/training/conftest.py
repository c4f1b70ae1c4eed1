import os
import sys
from pathlib import Path

import numpy as np
import pytest

from torchvi.__main__ import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder, which is given a user's matrix, signals and measurements."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(12, 20)), rng.normal(size=(50, 20)) * (rng.random((50, 20)) < 0.15)
    for name, array in {"A": A, "x": x, "y": x[:7] @ A.T}.items():
        np.save(name, array)
    return tmp_path


@pytest.fixture
def torchvi(folder):
    """Run a command line in this process. Returns the newest checkpoint, if there is one."""

    def run(line):
        main([*line.split(), "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"])
        written = folder.glob("lightning_logs/*/checkpoints/last.ckpt")
        return max((path.relative_to(folder) for path in written), default=None)

    return run


@pytest.fixture
def environment():
    """The variables for another Python process, with this torchvi and one thread."""
    path = os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])
    return os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
