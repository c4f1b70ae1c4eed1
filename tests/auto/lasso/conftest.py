import pytest

from torchvi import _kernels


@pytest.fixture(params=["compiled", "tensors"])
def path(request, monkeypatch):
    """Run a test on the compiled path, and on the one that serves every other device."""
    if request.param == "tensors":
        monkeypatch.setattr(_kernels, "has_numba", lambda: False)
    return request.param
