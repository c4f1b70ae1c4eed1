"""Monotone maps, to be the f of a variational inequality."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

from torch import Tensor

from torchvi._core.function import Function
from torchvi._core.part import Part
from torchvi._core.tensors import Value
from torchvi.operators.convert import Matrix, as_operator

MapLike: TypeAlias = Callable[[Tensor], Tensor]
"""Any function or module from `(*batch, n)` to the same shape."""


class Map(Part):
    """A map from ℝⁿ to ℝⁿ that can tell solvers about itself."""

    size: int | None = None
    """n, where it is fixed."""

    is_gradient: ClassVar[bool] = False
    """Whether the map is known to be a convex function's gradient, which allows momentum."""

    def lipschitz(self, like: Tensor) -> Tensor | None:
        """A Lipschitz constant, `(*batch, 1)`, or None if a line search has to find one."""
        return None


class Affine(Map):
    """x ↦ Mx + q. It is monotone if M + Mᵀ is positive semidefinite.

    Args:
        M: a square matrix `(*batch, n, n)`, a sparse matrix or an operator.
        q: a number or `(*batch, n)`. None means 0.

    Examples:
        >>> import torch
        >>> Affine(torch.eye(2), torch.tensor([1.0, -1.0]))(torch.zeros(2))
        tensor([ 1., -1.])
    """

    def __init__(self, M: Matrix, q: Value | None = None) -> None:
        super().__init__()
        self.M = as_operator(M, "M")
        self.hold("q", 0.0 if q is None else q, dims=1)
        rows, self.size = self.M.shape
        if rows != self.size:
            raise ValueError(f"M must be square, but has shape {self.M.shape}.")
        if isinstance(self.q, Tensor) and self.q.shape[-1:] not in ((), (rows,)):
            raise ValueError(
                f"q has shape {tuple(self.q.shape)}, but M is {rows} × {rows}. "
                f"Samples are rows: (*batch, {rows})."
            )

    def forward(self, x: Tensor) -> Tensor:
        return self.M._times(x) + self.read("q", x)

    def lipschitz(self, like: Tensor) -> Tensor:
        return self.M.norm(like).unsqueeze(-1)


class Gradient(Map):
    """x ↦ ∇g(x), by autograd, for a convex g.

    It works in inference mode, and gradients reach whatever g reads.

    Args:
        function: g, a function or a module from `(*batch, n)` to `(*batch,)`.

    Examples:
        >>> import torch
        >>> Gradient(lambda x: x.square().sum(-1))(torch.tensor([1.0, 2.0]))
        tensor([2., 4.])
    """

    is_gradient = True

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = Function(function, "the function given to Gradient", scalar=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.function.gradient(x)


class _Callable(Map):
    def __init__(self, function: MapLike, name: str) -> None:
        super().__init__()
        self.function = Function(function, name)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


def as_map(f: MapLike, name: str, size: int | None = None, other: str = "") -> Map:
    """Return `f` as a `Map`, and check that it takes vectors of `size`."""
    result = f if isinstance(f, Map) else _Callable(f, name)
    if size is not None and result.size not in (None, size):
        raise ValueError(f"{name} acts on vectors of size {result.size}, but {other} has {size}.")
    return result
