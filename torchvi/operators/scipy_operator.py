"""SciPy's `LinearOperator` as one of ours."""

from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchvi._core.complex import complexified
from torchvi._core.tensors import as_tensor, uncompiled
from torchvi._core.vectors import probe_vector
from torchvi.operators.base import LinearOperator

_EXAMPLE = scipy.sparse.linalg.aslinearoperator(np.eye(1))
_WRAPPED_MATRICES = (type(_EXAMPLE), type(_EXAMPLE.H))


class SciPyOperator(LinearOperator):
    """An operator of `scipy.sparse.linalg`. It runs on the host, and gradients reach its input."""

    def __init__(self, operator: scipy.sparse.linalg.LinearOperator, *, name: str = "A") -> None:
        super().__init__((int(operator.shape[0]), int(operator.shape[1])))
        try:
            operator.rmatvec(np.zeros(self.shape[0], operator.dtype))
        except NotImplementedError:
            raise TypeError(
                f"{name} is a SciPy LinearOperator without an adjoint, which solvers need. Pass "
                "rmatvec when you build it. If it is symmetric, that is its matvec."
            ) from None
        self.operator = operator
        self.is_complex = bool(np.issubdtype(operator.dtype, np.complexfloating))

    def matvec(self, x: Tensor) -> Tensor:
        return _product(self.operator, x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return _product(self.operator.H, y)

    def _sources(self) -> list[Tensor]:
        # What the operator reads is hidden, but a change in it shows in its response.
        probe = probe_vector(self.shape[1], torch.empty(0, dtype=torch.float64, device="cpu"))
        return [self.matvec(complexified(probe) if self.is_complex else probe)]


@uncompiled
def _product(operator: scipy.sparse.linalg.LinearOperator, x: Tensor) -> Tensor:
    return _Product.apply(operator, x)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(operator: scipy.sparse.linalg.LinearOperator, x: Tensor) -> Tensor:
        m, n = operator.shape
        if x.numel() == 0 or x.is_meta:
            return x.new_zeros(*x.shape[:-1], m)
        # These are copies, since the user's code may write to its input or reuse its output.
        rows = x.reshape(-1, n).numpy(force=True).copy()
        if type(operator) in _WRAPPED_MATRICES:  # One product takes all samples.
            images = np.array(operator.matmat(rows.T).T)
        else:  # `matmat` would hand the user's function columns (n, 1), which few expect.
            images = np.array([operator.matvec(row).copy() for row in rows])
        return as_tensor(images, "A", allow_complex=x.is_complex()).to(x).reshape(*x.shape[:-1], m)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, Tensor], output: Tensor) -> None:
        ctx.operator = inputs[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, _Product.apply(ctx.operator.H, grad)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> Tensor:
        return _Product.apply(ctx.operator, tangent)

    @staticmethod
    def vmap(_: Any, dims: tuple[None, int], operator: Any, x: Tensor) -> tuple[Tensor, int]:
        return _Product.apply(operator, x.movedim(dims[1], 0)), 0
