"""Products with a sparse matrix whose entries are a plain vector."""

import copy
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchvi._core.compat import has_derivative, is_vectorised
from torchvi._core.tensors import concrete, full_precision

# The most entries of a temporary (nonzeros × samples) array in the gradient to the values.
_CHUNK = 2**22
# The fewest nonzeros for which a product gains from threads.
_LARGE = 2**18


class Compressed(NamedTuple):
    """A pattern in compressed rows. `order` sorts the values to match, unless they already do."""

    starts: Tensor
    indices: Tensor
    order: Tensor | None


class Pattern(NamedTuple):
    """Where the nonzeros are: as coordinates, and compressed for the matrix and its transpose."""

    rows: Tensor
    columns: Tensor
    by_row: Compressed
    by_column: Compressed

    @property
    def transposed(self) -> "Pattern":
        return Pattern(self.columns, self.rows, self.by_column, self.by_row)


def multiply(pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
    """Ax for each vector of `x`, where A has `values`, `(*batch, nonzeros)`, at `pattern`."""
    if values.ndim == 1 and concrete(values) and concrete(x) and values.numel() * x.numel() > 0:
        if has_derivative(values) or has_derivative(x):
            return _Product.apply(pattern, values, x)
        return _compressed_product(pattern, values, x)
    terms = values * x.index_select(-1, pattern.columns)
    zeros = terms.new_zeros(*terms.shape[:-1], len(pattern.by_row.starts) - 1)
    return zeros.index_add(-1, pattern.rows, terms)


@functools.cache
def silence_beta_notice() -> None:
    """Use up the warning that torch gives once, for the first compressed tensor of a process."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.ones(1, 1, device="cpu").to_sparse_csr()


def _compressed_product(pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
    (starts, indices, order), values, x = pattern.by_row, values.resolve_conj(), x.resolve_conj()
    m, n = len(starts) - 1, x.shape[-1]
    # Torch must reorder the values for a transpose, which costs several products. On the CPU its
    # one advantage is that it spreads a large product with a vector over threads.
    threaded = order is None and x.numel() == n and len(values) > _LARGE
    if x.is_cpu and not (threaded and torch.get_num_threads() > 1) and not _is_recorded(x):
        return _scipy_product(pattern, values, x)
    silence_beta_notice()
    values = values.contiguous() if order is None else values.index_select(0, order)
    matrix = torch.sparse_csr_tensor(starts, indices, values, (m, n), check_invariants=False)
    if x.numel() == n:
        return (matrix @ x.reshape(n)).view(*x.shape[:-1], m)
    return (matrix @ x.reshape(-1, n).T.contiguous()).T.contiguous().view(*x.shape[:-1], m)


def _is_recorded(x: Tensor) -> bool:
    """Whether torch must see the product of this tensor, though it has a value."""
    return torch.jit.is_tracing() or is_vectorised(x)  # type: ignore[attr-defined]


def _scipy_product(pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
    """The product on shared memory, in the layout whose order the values have."""
    shape, by_row = (len(pattern.by_row.starts) - 1, x.shape[-1]), pattern.by_row.order is None
    starts, indices, _ = pattern.by_row if by_row else pattern.by_column
    matrix = copy.copy(_blank(shape, by_row))
    matrix.indptr, matrix.indices = starts.numpy(), indices.numpy()
    matrix.data = values.numpy(force=True)
    result = matrix @ x.numpy(force=True).reshape(-1, shape[1]).T
    return torch.from_numpy(np.ascontiguousarray(result.T).reshape(*x.shape[:-1], shape[0]))


@functools.lru_cache(maxsize=16)
def _blank(shape: tuple[int, int], by_row: bool) -> Any:
    """A SciPy matrix to copy and fill. Its constructor's checks cost more than a small product."""
    return (scipy.sparse.csr_array if by_row else scipy.sparse.csc_array)(shape)


class _Product(torch.autograd.Function):
    """The compressed product. Torch's own gradient to the values would be a dense matrix."""

    @staticmethod
    def forward(ctx: Any, pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
        ctx.pattern = pattern
        ctx.save_for_backward(values, x if ctx.needs_input_grad[1] else None)
        ctx.save_for_forward(values, x)
        return _compressed_product(pattern, values.detach(), x.detach()).detach()

    @staticmethod
    def jvp(ctx: Any, _: None, of_values: Tensor, of_x: Tensor) -> Tensor:
        values, x = ctx.saved_tensors
        return multiply(ctx.pattern, of_values, x) + multiply(ctx.pattern, values, of_x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        pattern, (values, x) = ctx.pattern, ctx.saved_tensors
        with full_precision(grad.device):
            return (
                None,
                None if x is None else _sampled_outer(pattern, grad, x.conj()),
                multiply(pattern.transposed, values.conj(), grad)
                if ctx.needs_input_grad[2]
                else None,
            )


def _sampled_outer(pattern: Pattern, y: Tensor, x: Tensor) -> Tensor:
    """The entries of Σ y xᵀ, summed over the samples, at the pattern."""
    step = max(_CHUNK // len(pattern.rows), 1)
    left, right = (v.reshape(-1, v.shape[-1]).split(step) for v in (y, x))
    total = x.new_zeros(())
    for u, v in zip(left, right, strict=True):
        total = total + (u.T[pattern.rows] * v.T[pattern.columns]).sum(-1)
    return total
