"""The weights of the problems that have many sets on each side of a matrix."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import Array, require, widened
from torchvi._core.vectors import divide, join
from torchvi.operators.base import LinearOperator
from torchvi.problems.base import Problem


class Weighted(Problem):
    """A problem with a weight for each of its conditions on x, and for each on Ax."""

    A: LinearOperator
    weights: Tensor | None

    def split_weights(self) -> tuple[Tensor, Tensor]:
        """The weights on x and those on Ax. By default they sum to 1 in the units of x."""
        like = dtype_like(self)
        like = torch.empty(0, dtype=torch.float64) if like is None else widened(like)
        if self.weights is not None:
            a, b = self.read("weights", like).split(self.counts, -1)
            return a, b
        a, b = like.new_full((sum(self.counts),), 1 / sum(self.counts)).split(self.counts, -1)
        return a, b * divide(1.0, self.A.norm(like).unsqueeze(-1) ** 2, 1.0)

    def _hold_weights(self, weights: Array | None, *counts: int) -> None:
        self.counts, total = list(counts), sum(counts)
        if not total:
            raise ValueError("C and Q must hold at least one set between them, but are empty.")
        self.hold("weights", weights, dims=1)
        if (held := self.weights) is not None:
            if (shape := getattr(held, "shape", ()))[-1:] != (total,):
                raise ValueError(
                    f"weights has shape {tuple(shape)}, but C and Q hold {total} sets. "
                    f"It must be (*batch, {total}), with those of C first."
                )
            require(~(held <= 0), "weights must be positive. Leave out a set that has no weight.")
        batch_shape(self)
        dtype_like(self)


class WeightedCopies(LinearOperator):
    """x ↦ (√a₁ x, …, √b₁ Ax, …), which applies A once and never copies it."""

    def __init__(self, A: LinearOperator, a: Tensor, b: Tensor) -> None:
        self.layouts = [(a.shape[-1], A.shape[1]), (b.shape[-1], A.shape[0])]
        self.lengths = [count * width for count, width in self.layouts]
        super().__init__((sum(self.lengths), A.shape[1]))
        self.A = A
        self.hold("a", a, dims=1)
        self.hold("b", b, dims=1)
        self._adaptable |= {"a", "b"}

    def roots(self, like: Tensor) -> Tensor:
        """The root of the weight of each entry of the output."""
        pairs = zip(self._roots(like), self.layouts, strict=True)
        return join(
            [root.expand(*root.shape[:-1], width).flatten(-2) for root, (_, width) in pairs]
        )

    def matvec(self, x: Tensor) -> Tensor:
        pairs = zip(self._roots(x), (x, self.A.matvec(x)), strict=True)
        return join([(root * z.unsqueeze(-2)).flatten(-2) for root, z in pairs])

    def rmatvec(self, y: Tensor) -> Tensor:
        pieces = zip(self._roots(y), y.split(self.lengths, -1), self.layouts, strict=True)
        u, v = ((root.mT @ z.unflatten(-1, layout))[..., 0, :] for root, z, layout in pieces)
        return u + self.A.rmatvec(v)

    def _roots(self, like: Tensor) -> list[Tensor]:
        return [self.read(name, like).sqrt().unsqueeze(-1) for name in "ab"]

    def _norm(self, like: Tensor) -> Tensor:
        a, b = (self.read(name, like).sum(-1) for name in "ab")
        return (a + b * self.A.norm(like) ** 2).sqrt()
