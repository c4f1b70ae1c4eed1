"""Operators made of operators: transposes, multiples, products, sums and stacks."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchvi._core.batching import batch_shape, dtype_like, held
from torchvi._core.complex import from_pairs, to_pairs
from torchvi._core.tensors import Value
from torchvi._core.vectors import join
from torchvi.operators.base import LinearOperator
from torchvi.operators.convert import Matrix, as_operator


class Transpose(LinearOperator):
    """The adjoint of A, written `A.T`."""

    def __init__(self, inner: LinearOperator) -> None:
        super().__init__((inner.shape[1], inner.shape[0]))
        self.inner, self.is_complex, self._unitary = inner, inner.is_complex, inner._unitary

    @property
    def T(self) -> LinearOperator:
        return self.inner

    def matvec(self, x: Tensor) -> Tensor:
        return self.inner.rmatvec(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner.matvec(y)

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        return self.inner.to_dense(like).mH

    def _norm(self, like: Tensor) -> Tensor:
        return self.inner.norm(like)


class Multiple(LinearOperator):
    """cA for a number c, or one for each sample, written `c * A`."""

    def __init__(self, factor: Value, inner: LinearOperator) -> None:
        if isinstance(factor, LinearOperator):
            raise TypeError("An operator's factor must be a number. Compose operators with A @ B.")
        super().__init__(inner.shape)
        self.inner, self.grid = inner, inner.grid
        self.hold("factor", factor, dims=0, allow_complex=True)
        _check_parts(self)

    def matvec(self, x: Tensor) -> Tensor:
        return self.read("factor", x) * self.inner._times(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.inner._adjoint_times(self.read("factor", y).conj() * y)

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
        self.left, self.right, self.grid = left, right, right.grid
        _check_parts(self)

    def matvec(self, x: Tensor) -> Tensor:
        return self.left._times(self.right._times(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.right._adjoint_times(self.left._adjoint_times(y))

    def _require_measurements(self, y: Tensor) -> None:
        self.left._require_measurements(y)

    def _reduced(self, y: Tensor) -> tuple[LinearOperator, Tensor]:
        left, y = self.left._reduced(y)
        return self if left is self.left else left @ self.right, y

    def _norm(self, like: Tensor) -> Tensor:
        if self.right._unitary:
            return self.left.norm(like)
        return self.right.norm(like) if self.left._unitary else super()._norm(like)


class Sum(LinearOperator):
    """x ↦ Ax + Bx, written `A + B`."""

    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        _require_operator(right, "+")
        if left.shape != right.shape:
            raise ValueError(
                f"In A + B, the shapes must be equal, but are {left.shape} and {right.shape}."
            )
        super().__init__(left.shape)
        self.left, self.right, self.grid = left, right, left.grid or right.grid
        _check_parts(self)

    def matvec(self, x: Tensor) -> Tensor:
        return self.left._times(x) + self.right._times(x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.left._adjoint_times(y) + self.right._adjoint_times(y)


class _Stack(LinearOperator):
    def __init__(self, blocks: list[LinearOperator]) -> None:
        heights = [block.shape[0] for block in blocks]
        super().__init__((sum(heights), blocks[0].shape[1]))
        self.blocks, self.heights = nn.ModuleList(blocks), heights
        self.grid = next((block.grid for block in blocks if block.grid), None)
        _check_parts(self)

    def matvec(self, x: Tensor) -> Tensor:
        return join([block._times(x) for block in self.blocks])  # type: ignore[operator]

    def rmatvec(self, y: Tensor) -> Tensor:
        pairs = zip(self.blocks, y.split(self.heights, -1), strict=True)
        first, *rest = [block._adjoint_times(part) for block, part in pairs]  # type: ignore[operator]
        return sum(rest, first)


class RealForm(LinearOperator):
    """A on complex vectors, as a real operator of twice the size on their pairs (Re, Im)."""

    _unnamed = ("inner",)

    def __init__(self, inner: LinearOperator) -> None:
        inner._require_complex_linear()
        super().__init__((2 * inner.shape[0], 2 * inner.shape[1]))
        self.inner = inner

    def matvec(self, x: Tensor) -> Tensor:
        return to_pairs(self.inner._times(from_pairs(x)))

    def rmatvec(self, y: Tensor) -> Tensor:
        return to_pairs(self.inner._adjoint_times(from_pairs(y)))

    def _reduced(self, y: Tensor) -> tuple[LinearOperator, Tensor]:
        inner, z = self.inner._reduced(from_pairs(y))
        return self if inner is self.inner else RealForm(inner), to_pairs(z)

    def _norm(self, like: Tensor) -> Tensor:
        return self.inner.norm(like)


def vstack(blocks: Sequence[Matrix]) -> LinearOperator:
    """[A₁; A₂; …], which maps x to (A₁x, A₂x, …).

    Args:
        blocks: matrices or operators of shapes (m₁, n), (m₂, n), …

    Returns:
        An operator of shape (m₁ + m₂ + …, n). No matrix is formed.

    Examples:
        >>> from torchvi.operators import Identity
        >>> vstack([Identity(2), 2 * Identity(2)]).adjoint([1, 2, 10, 20])
        tensor([21., 42.])
    """
    return _Stack(_blocks(blocks, 1))


def hstack(blocks: Sequence[Matrix]) -> LinearOperator:
    """[A₁, A₂, …], which maps (x₁, x₂, …) to A₁x₁ + A₂x₂ + …

    Args:
        blocks: matrices or operators of shapes (m, n₁), (m, n₂), …

    Returns:
        An operator of shape (m, n₁ + n₂ + …). No matrix is formed.

    Examples:
        >>> from torchvi.operators import Identity
        >>> hstack([Identity(2), 2 * Identity(2)])([1, 2, 10, 20])
        tensor([21., 42.])
    """
    return _Stack([block.T for block in _blocks(blocks, 0)]).T


def _blocks(blocks: Sequence[Matrix], shared: int) -> list[LinearOperator]:
    """`blocks` as operators whose shapes agree in the dimension `shared`."""
    if not isinstance(blocks, Sequence) or not blocks:
        raise ValueError(f"blocks must be a list of at least one operator, but got {blocks!r}.")
    operators = [as_operator(block, f"blocks[{k}]", True) for k, block in enumerate(blocks)]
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
            "Apply A to vectors as A(x), and wrap a matrix as operators.Dense(B) or Sparse(B)."
        )


def _check_parts(operator: LinearOperator) -> None:
    """Check that the parts agree in batch shape, precision and device. Any may be complex."""
    batch_shape(operator)
    dtype_like(operator)
    parts = (part for part in operator.modules() if isinstance(part, LinearOperator))
    operator.is_complex = any(part.is_complex for part in parts) or any(
        item.tensor.is_complex() for item in held(operator)
    )
