"""Operators that act on each entry alone."""

from torch import Tensor

from torchvi._core.devices import indices_on
from torchvi._core.tensors import Array, as_point, as_tensor, require, require_count
from torchvi.operators.base import LinearOperator


class Identity(LinearOperator):
    """x ↦ scale · x.

    Args:
        size: the length of x.
        scale: a real number. For a tensor, write `scale * Identity(size)`.

    Examples:
        >>> Identity(2, scale=3)([1, 2])
        tensor([3., 6.])
    """

    def __init__(self, size: int, scale: float = 1.0) -> None:
        require_count(size, "size", least=0)
        if isinstance(scale, Tensor | complex):
            raise TypeError(
                "scale must be a real number. For any other, write scale * Identity(size)."
            )
        super().__init__((size, size))
        self.scale = float(scale)

    def matvec(self, x: Tensor) -> Tensor:
        return x if self.scale == 1 else self.scale * x

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.matvec(y)

    def _norm(self, like: Tensor) -> Tensor:
        return like.new_full((), abs(self.scale))


class Diagonal(LinearOperator):
    """x ↦ (d₁x₁, …, dₙxₙ).

    Args:
        entries: d, real or complex, `(*batch, n)`.

    Examples:
        >>> Diagonal([1, 2, 3])([1, 1, -1])
        tensor([ 1.,  2., -3.])
    """

    _unnamed = ("entries",)

    def __init__(self, entries: Array) -> None:
        tensor = as_point(entries, "entries", allow_complex=True)
        super().__init__((tensor.shape[-1], tensor.shape[-1]))
        self.hold("entries", entries, dims=1, allow_complex=True)
        self.is_complex = tensor.is_complex()

    def matvec(self, x: Tensor) -> Tensor:
        return self.read("entries", x) * x

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.read("entries", y).conj() * y

    def _norm(self, like: Tensor) -> Tensor:
        return self.read("entries", like).abs().amax(-1)


class Mask(LinearOperator):
    """x ↦ the entries of x where `mask` is true. Its adjoint puts them back among zeros.

    Args:
        mask: `(n,)`, or `(height, width)` for a flattened image. All samples share it. For one
            mask for each sample, use `Diagonal(masks)`.

    Examples:
        >>> Mask([True, False, True])([1, 2, 3])
        tensor([1., 3.])
    """

    kept: Tensor

    def __init__(self, mask: Array) -> None:
        shaped = as_tensor(mask, "mask")
        flags = shaped.flatten()
        require(
            (flags == 0) | (flags == 1),
            "mask must hold only True and False, or 0 and 1, but has other values. "
            "From indices, make it by setting mask[indices] = True.",
        )
        kept = flags.nonzero().flatten()
        super().__init__((len(kept), len(flags)))
        self.register_buffer("kept", kept)
        self.grid = tuple(shaped.shape) if shaped.ndim == 2 else None

    def matvec(self, x: Tensor) -> Tensor:
        return x.gather(-1, self._places(x))

    def rmatvec(self, y: Tensor) -> Tensor:
        return y.new_zeros(*y.shape[:-1], self.shape[1]).scatter(-1, self._places(y), y)

    def _places(self, like: Tensor) -> Tensor:
        return indices_on(self.kept, like.device).expand(*like.shape[:-1], self.shape[0])

    def _norm(self, like: Tensor) -> Tensor:
        return like.new_ones(())
