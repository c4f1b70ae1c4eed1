"""Operators made of operators: transposes, multiples, products, sums and stacks."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import Value
from torchvi._core.vectors import join
from torchvi.operators.base import LinearOperator
from torchvi.operators.convert import Matrix, as_operator


class Transpose(LinearOperator):
    """Aᵀ, written `A.T`."""

    def __init__(self, inner: LinearOperator) -> None:
        super().__init__((inner.shape[1], inner.shape[0]))
        self.inner = inner

    @property
    def T(self) -> LinearOperator:
        return self.inner

    def matvec(self, x: Tensor) -> Tensor:
        return self.inner.rmatvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner.matvec(y)

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        return self.inner.to_dense(like).mT

    def _norm(self, like: Tensor) -> Tensor:
        return self.inner.norm(like)


class Multiple(LinearOperator):
    """cA for a number c, or one for each sample, written `c * A`."""

    def __init__(self, factor: Value, inner: LinearOperator) -> None:
        if isinstance(factor, LinearOperator):
            raise TypeError("An operator's factor must be a number. Compose operators with A @ B.")
        super().__init__(inner.shape)
        self.inner = inner
        self.hold("factor", factor, dims=0)
        _require_joinable(self)

    def matvec(self, x: Tensor) -> Tensor:
        return self.read("factor", x) * self.inner.matvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner.rmatvec(self.read("factor", y) * y)

    def _norm(self, like: Tensor) -> Tensor:
        return self.read("factor", like).squeeze(-1).abs() * self.inner.norm(like)


class Composition(LinearOperator):
    """x ↦ A(Bx), written `A @ B`."""

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        _require_operator(right, "@")
        if left.shape[1] != right.shape[0]:
            raise ValueError(
                f"In A @ B, A must have as many columns as B has rows, but their shapes are "
                f"{left.shape} and {right.shape}."
            )
        super().__init__((left.shape[0], right.shape[1]))
        self.left, self.right = left, right
        _require_joinable(self)

    def matvec(self, x: Tensor) -> Tensor:
        return self.left.matvec(self.right.matvec(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.right.rmatvec(self.left.rmatvec(y))


class Sum(LinearOperator):
    """x ↦ Ax + Bx, written `A + B`."""

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        _require_operator(right, "+")
        if left.shape != right.shape:
            raise ValueError(
                f"In A + B, the shapes must be equal, but are {left.shape} and {right.shape}."
            )
        super().__init__(left.shape)
        self.left, self.right = left, right
        _require_joinable(self)

    def matvec(self, x: Tensor) -> Tensor:
        return self.left.matvec(x) + self.right.matvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.left.rmatvec(y) + self.right.rmatvec(y)


class _Stack(LinearOperator):
    def __init__(self, blocks: list[LinearOperator]) -> None:
        heights = [block.shape[0] for block in blocks]
        super().__init__((sum(heights), blocks[0].shape[1]))
        self.blocks, self.heights = nn.ModuleList(blocks), heights
        _require_joinable(self)

    def matvec(self, x: Tensor) -> Tensor:
        return join([block.matvec(x) for block in self.blocks])  # type: ignore[operator]

    def rmatvec(self, y: Tensor) -> Tensor:
        pairs = zip(self.blocks, y.split(self.heights, -1), strict=True)
        first, *rest = [block.rmatvec(part) for block, part in pairs]  # type: ignore[operator]
        return sum(rest, first)


def vstack(blocks: Sequence[Matrix]) -> LinearOperator:
    """[A₁; A₂; …], which maps x to (A₁x, A₂x, …).

    >>> from torchvi.operators import Identity
    >>> vstack([Identity(2), 2 * Identity(2)]).adjoint([1, 2, 10, 20])
    tensor([21., 42.])
    """
    return _Stack(_blocks(blocks, 1))


def hstack(blocks: Sequence[Matrix]) -> LinearOperator:
    """[A₁, A₂, …], which maps (x₁, x₂, …) to A₁x₁ + A₂x₂ + …"""
    return _Stack([block.T for block in _blocks(blocks, 0)]).T


def _blocks(blocks: Sequence[Matrix], shared: int) -> list[LinearOperator]:
    """`blocks` as operators whose shapes agree in the dimension `shared`."""
    if not isinstance(blocks, Sequence) or not blocks:
        raise ValueError(f"blocks must be a list of at least one operator, but got {blocks!r}.")
    operators = [as_operator(block, f"blocks[{k}]") for k, block in enumerate(blocks)]
    shapes = [operator.shape for operator in operators]
    if any(shape[shared] != shapes[0][shared] for shape in shapes):
        raise ValueError(
            f"blocks must have equally many {('rows', 'columns')[shared]}, "
            f"but their shapes are {shapes}."
        )
    return operators


def _require_operator(operand: object, sign: str) -> None:
    # An array here may be meant as a batch of vectors, so it is not taken for a matrix.
    if not isinstance(operand, LinearOperator):
        raise TypeError(
            f"In A {sign} B, B must be an operator, but is a {type(operand).__name__}. "
            "Apply A to vectors as A(x), and wrap a matrix as as_operator(B)."
        )


def _require_joinable(operator: LinearOperator) -> None:
    """Raise unless the parts of `operator` agree in batch shape, dtype and device."""
    batch_shape(operator)
    dtype_like(operator)
