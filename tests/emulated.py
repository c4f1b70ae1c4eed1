"""What an accelerator would do, emulated on the CPU by dispatch modes."""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
_PRODUCTS = {
    aten.mm, aten.bmm, aten.mv, aten.addmm, aten.baddbmm, aten.addmv, aten.matmul, aten.linear,
    aten.einsum,
}  # fmt: skip


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


class Operations(TorchDispatchMode):
    """Counts the operations that are not views: each is a kernel launch on an accelerator."""

    def __init__(self):
        super().__init__()
        self.counts, self.dtypes = Counter(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.counts[func.overloadpacket.__name__] += 1
        self.dtypes.update(tensor.dtype for tensor in _tensors(result))
        return result

    @property
    def total(self):
        return self.counts.total()


def reduced_precision_allowed():
    """Whether torch's settings let a float32 product round its inputs, on any backend."""
    backends = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return torch.get_float32_matmul_precision() != "highest"
    return any(
        b.matmul.fp32_precision in ("tf32", "bf16") for b in (backends.cuda, backends.mkldnn)
    )


class TF32(TorchDispatchMode):
    """Rounds the inputs of float32 products to 10 bits of mantissa, if torch's settings allow."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in _PRODUCTS and reduced_precision_allowed():
            args = tree_map_only(torch.Tensor, _to_tf32, args)
        return func(*args, **(kwargs or {}))


def _to_tf32(tensor):
    if tensor.dtype != torch.float32 or tensor.layout != torch.strided:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@contextmanager
def no_float64():
    """Makes the CPU a device like Apple's MPS: `has_float64` says no, and making float64 raises.

    What `.cpu()` returns stands for the host, where float64 is allowed. So do lists and NumPy
    arrays, which arrive in float64.
    """
    host = _MarkHost()
    with patch("torchvi._core.tensors._WITHOUT_FLOAT64", ("cpu",)), host, _RefuseFloat64(host):
        yield


class _MarkHost(TorchFunctionMode):
    reached = False

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func is torch.Tensor.cpu:
            result = result.clone()
            result.is_on_host = self.reached = True
        return result


class _RefuseFloat64(TorchDispatchMode):
    def __init__(self, host):
        super().__init__()
        self.host = host

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        on_host = any(_is_wide(t) or hasattr(t, "is_on_host") for t in _tensors(args, kwargs))
        # Work on the host names its dtype by an empty tensor.
        on_host |= self.host.reached and func is aten.empty.memory_format and not result.numel()
        # The backward pass of that work is on the host too, though no call shows it going there.
        on_host |= self.host.reached and torch._C._current_autograd_node() is not None
        wrapped = func is aten.scalar_tensor.default  # A Python number, in its partner's dtype.
        if not (on_host or wrapped) and any(map(_is_wide, _tensors(result))):
            raise TypeError(f"Cannot convert a tensor to float64 on this device, as {func} does.")
        for tensor in _tensors(result) if on_host else ():
            if not tensor.is_floating_point():  # A mask or an index has no dtype to tell that by.
                tensor.is_on_host = True
        return result


def _is_wide(tensor):
    return tensor.dtype in (torch.float64, torch.complex128)


@contextmanager
def matmul_precision(setting="medium"):
    """`torch.set_float32_matmul_precision` for a while, with the rounding emulated."""
    torch.set_float32_matmul_precision(setting)
    try:
        with TF32():
            yield
    finally:
        reset_matmul_precision()


def reset_matmul_precision():
    """Restore the settings with which torch starts."""
    torch.set_float32_matmul_precision("highest")
    if hasattr(torch.backends, "fp32_precision"):
        for backend in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            backend.fp32_precision = "none"
