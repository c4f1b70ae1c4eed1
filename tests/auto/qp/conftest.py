import pytest

from torchvi._kernels import availability


@pytest.fixture
def tensors(monkeypatch):
    """Solve as on an accelerator, with no compiled kernel."""
    monkeypatch.setattr(availability, "has_numba", lambda: False)


@pytest.fixture(params=["compiled", "tensors"])
def path(request):
    """Run a test with the compiled kernel, and again without."""
    if request.param == "tensors":
        request.getfixturevalue("tensors")
    return request.param
