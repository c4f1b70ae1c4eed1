import os
from pathlib import Path

import pytest
import torch

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def float64():
    """Make float64 the default dtype for one test."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    """Each real device that this machine has."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data():
    """The folder of public test data."""
    if "TORCHVI_DATA" not in os.environ:
        pytest.skip("set TORCHVI_DATA to a folder with tntp/ and maros/; see CONTRIBUTING.md")
    return Path(os.environ["TORCHVI_DATA"])
