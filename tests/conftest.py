import os
import signal
import threading
from pathlib import Path

import pytest
import torch

from torchvi._core.tensors import has_float64

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
# A job that a shell starts in the background ignores Ctrl-C, which some tests send.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def float64():
    """Make float64 the default dtype for one test."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    """Each real device that this machine has."""
    if request.param == "cpu":
        return torch.device("cpu")
    if not torch.accelerator.is_available():
        pytest.skip("no accelerator")
    found = torch.accelerator.current_accelerator()
    if "float64" in request.fixturenames and not has_float64(found):
        pytest.skip(f"{found.type} has no float64")
    return found


@pytest.fixture(scope="session")
def data():
    """The folder of public test data."""
    if "TORCHVI_DATA" not in os.environ:
        pytest.skip("set TORCHVI_DATA to a folder with tntp/ and maros/; see CONTRIBUTING.md")
    return Path(os.environ["TORCHVI_DATA"])
