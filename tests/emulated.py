"""What an accelerator would do, emulated on the CPU by dispatch modes."""

from collections import Counter

import torch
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
