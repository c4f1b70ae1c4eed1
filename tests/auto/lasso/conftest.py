import pytest


@pytest.fixture(params=["compiled", "tensors"])
def path(request, monkeypatch):
    """Run a test on the compiled path, and on the one that serves every other device."""
    if request.param == "tensors":
        monkeypatch.setattr("torchvi._kernels.availability.has_numba", lambda: False)
    return request.param
