"""What the parts ask of a device: no factorisation that MPS lacks, and no copy a second time."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.test_devices import OneDevice
from torchvi import operators, penalties, problems, sets
from torchvi._core.devices import indices_on

MISSING_ON_MPS = ("eigh", "eigvalsh", "svd", "svdvals", "qr", "pinv")


class Factorisations(TorchFunctionMode):
    """Records whether each factorisation ran on the host: on what `.cpu()` returned."""

    def __init__(self):
        super().__init__()
        self.on_host = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if any(func is getattr(torch.linalg, name) for name in MISSING_ON_MPS):
            self.on_host.append(hasattr(args[0], "is_on_host"))
        result = func(*args, **(kwargs or {}))
        if func is torch.Tensor.cpu:
            result = result.clone()
            result.is_on_host = True
        return result


FACTORED = {
    "norm": lambda x: operators.Dense(x).norm(),
    "estimated norm": lambda x: (operators.Dense(x) @ operators.DCT(4) + operators.DCT(4)).norm(),
    "cone": sets.PositiveSemidefiniteCone(),
    "nuclear ball": sets.NuclearBall(1.0),
    "nuclear norm": penalties.NuclearNorm(),
    "affine": lambda x: sets.Affine(x[:2], x[2, :2])(x[3]),
    "transport": sets.TransportPolytope([1.0] * 4, [1.0] * 4),
}


@pytest.mark.parametrize("name", FACTORED)
def test_factorisations_run_on_the_host(name):
    x = torch.randn(4, 4, requires_grad=True)
    (expected,) = torch.autograd.grad(FACTORED[name](x).square().sum(), x)
    with Factorisations() as seen:
        (found,) = torch.autograd.grad(FACTORED[name](x).square().sum(), x)
    assert set(seen.on_host) == {True}
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


def mixed():
    return [sets.Ball(1.0), sets.NonNegative(), sets.Ball(2.0)]


HELD_AS_LISTS = {
    "simplices": lambda: sets.Simplices([1, 3, 2]),
    "group ball": lambda: sets.GroupBall([1, 3, 2], 1.0),
    "group norm": lambda: penalties.GroupL1([1, 3, 2]).prox,
    "product": lambda: sets.Product(mixed(), [2, 2, 2]),
    "mask": lambda: operators.Mask([1, 0, 1, 1, 0, 1]),
    "family": lambda: problems.ConvexFeasibility([sets.Ball(1.0), *mixed()[1::-1]]).residual,
}


@pytest.mark.parametrize("name", HELD_AS_LISTS)
def test_sizes_go_to_the_device_once(name, monkeypatch):
    monkeypatch.setattr("torchvi._core.devices.concrete", lambda _: True)  # As on a real device.
    call, x = HELD_AS_LISTS[name](), torch.empty(2, 6, device="meta")
    call(x)
    with OneDevice() as seen:
        call(x)
    assert seen.transfers == 0


def test_indices_that_have_changed_are_copied_again():
    indices, device = torch.arange(3), torch.device("meta")
    first = indices_on(indices, device)
    assert indices_on(indices, device) is first
    indices += 1
    assert indices_on(indices, device) is not first
