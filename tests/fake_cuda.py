"""CUDA tensors without values, on a machine that has no CUDA."""

from contextlib import contextmanager

import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode

CUDA = torch.device("cuda", 0)
# A CPU build of torch cannot run these methods' device guards, even for a fake tensor.
_GUARDED = {"__getitem__", "contiguous", "__invert__"}


class _WithoutGuards(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        leaves = torch.utils._pytree.tree_leaves(args)
        on_cuda = [t for t in leaves if isinstance(t, FakeTensor) and t.fake_device.type == "cuda"]
        if getattr(func, "__name__", "") not in _GUARDED or not on_cuda:
            return func(*args, **(kwargs or {}))
        for tensor in on_cuda:
            tensor.fake_device = torch.device("cpu")
        try:
            result = func(*args, **(kwargs or {}))
        finally:
            for tensor in on_cuda:
                tensor.fake_device = CUDA
        result.fake_device = CUDA
        return result


@contextmanager
def fake_cuda():
    """Inside, mixing devices raises, and so does reading a value on the host.

    It yields a function that gives a module's copy, or a tensor's, on the fake device.
    """
    with FakeTensorMode(allow_non_fake_inputs=True), _WithoutGuards(), torch.no_grad():
        yield _moved


def _moved(thing):
    if isinstance(thing, torch.Tensor):
        return torch.empty(thing.shape, dtype=thing.dtype, device=CUDA)
    if not isinstance(thing, torch.nn.Module):
        return thing
    twin = object.__new__(type(thing))
    twin.__dict__.update(thing.__dict__)
    for kind in ("_parameters", "_buffers", "_modules"):
        twin.__dict__[kind] = {name: _moved(item) for name, item in getattr(thing, kind).items()}
    return twin
