import pytest

from torchvi._kernels import availability
from torchvi.solvers.qp.active_set import DualActiveSet
from torchvi.solvers.qp.interior_point import InteriorPoint


@pytest.fixture
def tensors(monkeypatch):
    """Solve as on an accelerator, with no compiled kernel."""
    monkeypatch.setattr(availability, "has_numba", lambda: False)


@pytest.fixture
def sparse(monkeypatch):
    """Solve by the compiled interior-point method, with no other method before or after it."""
    for method in (DualActiveSet, InteriorPoint):
        monkeypatch.setattr(method, "obstacle", lambda *_: "the test rules it out")


@pytest.fixture(params=["compiled", "sparse", "tensors"])
def path(request):
    """Run a test with each method that factors."""
    if request.param != "compiled":
        request.getfixturevalue(request.param)
    return request.param
