"""Matrix products that are fast on the CPU, and exact in every pass whatever torch's settings."""

from typing import Any

import torch
from torch import Tensor

from torchvi._core import compat
from torchvi._core.precision import exact_backward, rounding_requested
from torchvi._core.tensors import compiling, full_precision, on_host

# Multiplications below which a product gains nothing from oneDNN. On AMD processors it is twice as
# fast as the default BLAS with AVX-512, and a tenth faster with AVX2 alone.
_SMALL_PRODUCT = 2**26 if torch.backends.cpu.get_cpu_capability() == "AVX2" else 2**22
# A compiled graph, whose batch may vary, tries oneDNN for a matrix with at least so many entries.
_LARGE_MATRIX = 2**14


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """The product of a matrix `(*batch, m, n)` with each vector of `x`, `(*batch, n)`."""
    if x.dtype != matrix.dtype or x.dtype not in (torch.float32, torch.complex64):
        return _plain(matrix, x)
    if torch.compiler.is_compiling():
        large = x.is_cpu and matrix.ndim == 2 and matrix.numel() >= _LARGE_MATRIX
        opaque = compiling() and (large or rounding_requested())
        return _compiled_product(matrix, x) if opaque else _plain(matrix, x)
    if rounding_requested() or _suits_onednn(matrix, x):
        return _Product.apply(matrix, x)
    return _plain(matrix, x)


def _plain(matrix: Tensor, x: Tensor) -> Tensor:
    return torch.einsum("...mn,...n->...m", matrix, x) if matrix.ndim > 2 else x @ matrix.t()


def _exact(matrix: Tensor, x: Tensor) -> Tensor:
    with full_precision(x.device, convolutions=False):
        if not _suits_onednn(matrix, x):
            return _plain(matrix, x).contiguous()
        if not (matrix.is_contiguous() or matrix.mT.is_contiguous()):
            matrix = matrix.contiguous()
        return compat.onednn_product(x.contiguous(), matrix)


def _suits_onednn(matrix: Tensor, x: Tensor) -> bool:
    return (
        x.dtype == torch.float32
        and matrix.ndim == 2
        and x.ndim > 1
        and x.numel() * matrix.shape[0] > _SMALL_PRODUCT
        and on_host(x)
        and on_host(matrix)
        and compat.has_onednn()
        and not compat.dispatch_mode_active()  # A FLOP counter would miss the product.
    )


@exact_backward()
def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
    (matrix, x), for_matrix, for_x = ctx.saved_tensors, None, None
    if ctx.needs_input_grad[0] and matrix.ndim == 2:
        for_matrix = times(_columns(x).conj(), _columns(grad))
    elif ctx.needs_input_grad[0]:
        for_matrix = (grad.unsqueeze(-1) * x.conj().unsqueeze(-2)).sum_to_size(matrix.shape)
    if ctx.needs_input_grad[1]:
        for_x = times(matrix.mH, grad).sum_to_size(x.shape)
    return for_matrix, for_x


def _columns(vectors: Tensor) -> Tensor:
    return vectors.reshape(vectors.shape[:-1].numel(), vectors.shape[-1]).mT


class _Product(torch.autograd.Function):
    """Autograd's own product would run its backward pass under the user's settings."""

    generate_vmap_rule = True
    forward = staticmethod(_exact)
    backward = staticmethod(_gradients)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, matrix_tangent: Tensor, x_tangent: Tensor) -> Tensor:
        matrix, x = ctx.saved_tensors
        return times(matrix_tangent, x) + times(matrix, x_tangent)


# A compiled graph can neither change a setting nor choose oneDNN, so it calls this instead.
_compiled_product = torch.library.custom_op("torchvi::product", _exact, mutates_args=())
_compiled_product.register_fake(lambda matrix, x: _plain(matrix, x).contiguous())
_compiled_product.register_autograd(
    _gradients, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs)
)
