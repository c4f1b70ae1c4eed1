"""One operator applied to several signals, which are interleaved in one vector."""

from typing import Literal

from torch import Tensor

from torchvi.operators.base import LinearOperator


class EachSignal(LinearOperator):
    """A applied to each of some interleaved signals, which is A ⊗ I.

    If A has a batch, its last batch dimension runs over the signals.
    """

    _takes_dims = 1
    _unnamed = ("inner",)

    def __init__(self, inner: LinearOperator, signals: int) -> None:
        super().__init__((inner.shape[0] * signals, inner.shape[1] * signals))
        self.inner, self.signals, self.is_complex = inner, signals, inner.is_complex

    def matvec(self, x: Tensor) -> Tensor:
        return interleaved(self.inner._times(separated(x, self.signals)))

    def rmatvec(self, y: Tensor) -> Tensor:
        return interleaved(self.inner._adjoint_times(separated(y, self.signals)))

    def _norm(self, like: Tensor) -> Tensor:
        norms = self.inner.norm(like)
        return norms.amax(-1) if norms.ndim else norms

    def _lengths(self, of: Literal["rows", "columns"], like: Tensor) -> Tensor:
        lengths = self.inner._lengths(of, like)
        return interleaved(lengths.expand(*lengths.shape[:-2], self.signals, -1))


def interleaved(signals: Tensor) -> Tensor:
    """`(*batch, signals, n)` as `(*batch, n · signals)`."""
    return signals.mT.flatten(-2)


def separated(x: Tensor, signals: int) -> Tensor:
    """The inverse of `interleaved`."""
    return x.unflatten(-1, (x.shape[-1] // signals, signals)).mT
