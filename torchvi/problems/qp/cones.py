"""A product of second-order cones, with all of them handled in each tensor operation."""

from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral

import torch
from torch import Tensor

from torchvi._core.devices import indices_on
from torchvi._core.vectors import divide, join
from torchvi.sets.base import Set


class Cones(Set):
    """Cones {(t, v) : ‖v‖ ≤ t} of these sizes, one after another. t is a cone's head, v its tail.

    A number that belongs to a cone is repeated for each of its entries, so that it broadcasts.
    """

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        self.sizes, self.rows = tuple(sizes), sum(sizes)

    def indices(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The cone of each entry, the head of each cone, and which entries are heads."""
        owners, heads, is_head = (indices_on(t, like.device) for t in _indices(self.sizes))
        return owners, heads, is_head

    def of(self, v: Tensor) -> Tensor:
        """The entries of a longer vector that belong to the cones, which are its last."""
        return v[..., v.shape[-1] - self.rows :]

    def into(self, v: Tensor, own: Tensor) -> Tensor:
        """v with `own` in place of those entries."""
        return join([v[..., : v.shape[-1] - self.rows], own])

    def head(self, v: Tensor) -> Tensor:
        owners, heads, _ = self.indices(v)
        return v[..., heads[owners]]

    def tail(self, v: Tensor) -> Tensor:
        """v with zeros for the heads."""
        return v.masked_fill(self.indices(v)[2], 0.0)

    def joined(self, head: Tensor, tail: Tensor) -> Tensor:
        return head.where(self.indices(head)[2], tail)

    def total(self, v: Tensor) -> Tensor:
        owners = self.indices(v)[0]
        return v.new_zeros(*v.shape[:-1], len(self.sizes)).index_add(-1, owners, v)[..., owners]

    def largest(self, v: Tensor) -> Tensor:
        """For v ≥ 0."""
        owners, zeros = self.indices(v)[0], v.new_zeros(*v.shape[:-1], len(self.sizes))
        return zeros.scatter_reduce(-1, owners.expand_as(v), v, "amax")[..., owners]

    def tail_norm(self, v: Tensor) -> Tensor:
        """Its gradient is 0 where it vanishes."""
        squares = self.total(self.tail(v).square())
        return squares.masked_fill(squares == 0, 1.0).sqrt() * (squares != 0)

    def project(self, x: Tensor) -> Tensor:
        head, length = self.head(x), self.tail_norm(x)
        height = (head + length).relu() / 2
        return x.where(length <= head, self.joined(height, divide(height, length) * x))

    def extra_repr(self) -> str:
        return f"sizes={self.sizes}"


def checked_sizes(cones: Sequence[int] | None, rows: int) -> tuple[int, ...]:
    """The argument `cones`, for a G with so many rows."""
    if cones is None:
        return ()
    sizes = cones.tolist() if hasattr(cones, "tolist") else cones
    if not isinstance(sizes, Sequence) or not all(isinstance(k, Integral) for k in sizes):
        raise TypeError(
            f"cones must be a list of sizes, such as [3] for one cone of 3 rows, but is {cones!r}."
        )
    if min(sizes, default=1) < 1:
        raise ValueError(
            f"cones has the size {min(sizes)}, but each must be at least 1. A size counts the "
            "bound's row and those under the norm."
        )
    if sum(sizes) > rows:
        raise ValueError(
            f"cones has {sum(sizes)} rows in all, but G has only {rows}. The cones are the last "
            "rows of h - Gx, each with its bound first."
        )
    return tuple(map(int, sizes))


@lru_cache(maxsize=32)
def _indices(sizes: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    with torch.inference_mode(False):  # So that autograd can save them later.
        counts = torch.tensor(sizes, device="cpu")
        owners, heads = torch.repeat_interleave(counts), counts.cumsum(0) - counts
        return owners, heads, heads[owners] == torch.arange(len(owners), device="cpu")
