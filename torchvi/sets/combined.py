"""Sets made of other sets."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchvi._core.batching import batch_shape
from torchvi._core.tensors import require_count
from torchvi._core.vectors import divide, dot, join, norm
from torchvi.sets import search
from torchvi.sets.base import Set, as_set

_MAX_STEPS = 10_000
_PATIENCE = 2_000


class Combination(Set):
    """A set that is given by a list of sets of vectors."""

    def __init__(self, sets: Sequence[Set]) -> None:
        super().__init__()
        if not isinstance(sets, Sequence | nn.ModuleList):
            raise TypeError(f"sets must be a list of sets, but got {type(sets).__name__}.")
        if not sets:
            raise ValueError("sets must hold at least one set, but is empty.")
        self.sets = nn.ModuleList(as_set(member, f"sets[{i}]") for i, member in enumerate(sets))
        batch_shape(self)

    @property
    def members(self) -> list[Set]:
        return list(self.sets)  # type: ignore[arg-type]


class Product(Combination):
    """The product C₁ × C₂ × …: consecutive pieces of a vector, each in its own set.

    `sizes` lists the pieces' lengths. It is needed unless every set's data show its size.

    >>> from torchvi.sets import Ball, NonNegative
    >>> Product([NonNegative(), Ball(1.0)], [1, 2])(torch.tensor([-1.0, 3.0, 4.0]))
    tensor([0.0000, 0.6000, 0.8000])
    """

    def __init__(self, sets: Sequence[Set], sizes: Sequence[int] | None = None) -> None:
        super().__init__(sets)
        shown = [member.size for member in self.members] if sizes is None else list(sizes)
        if len(shown) != len(sets) or None in shown:
            raise ValueError(
                f"sizes must list the length of each of the {len(sets)} pieces, but got {sizes}."
            )
        self.sizes: list[int] = []
        for i, (member, size) in enumerate(zip(self.members, shown, strict=True)):
            require_count(size, f"sizes[{i}]")
            self.sizes.append(int(size or 0))
            member._require_size(self.sizes[i], f"sets[{i}]", "its piece")

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return all(member.convex for member in self.members)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def project(self, x: Tensor) -> Tensor:
        pieces = zip(self.members, x.split(self.sizes, -1), strict=True)
        return join([member.project(piece) for member, piece in pieces])

    def cut(self, at: Tensor, x: Tensor) -> Tensor:
        pieces = zip(self.members, at.split(self.sizes, -1), x.split(self.sizes, -1), strict=True)
        return join([member.cut(where, piece) for member, where, piece in pieces])

    def pinned(self, x: Tensor, pull: Tensor, slack: Tensor) -> Tensor:
        pieces = zip(self.members, x.split(self.sizes, -1), pull.split(self.sizes, -1), strict=True)
        return join([member.pinned(piece, force, slack) for member, piece, force in pieces])


class Intersection(Combination):
    """The intersection of convex sets. The projection is the nearest point, not just any.

    It runs Dykstra's method in its accelerated form: proximal gradient steps, with restarts, on
    the multipliers of all sets but the last. The result lies exactly in that last set.

    >>> from torchvi.sets import Ball, NonNegative
    >>> Intersection([Ball(1.0), NonNegative()])(torch.tensor([-1.0, 3.0, 4.0]))
    tensor([0.0000, 0.6000, 0.8000])
    """

    def __init__(self, sets: Sequence[Set]) -> None:
        super().__init__(sets)
        for i, member in enumerate(self.members):
            if not member.convex:
                raise ValueError(f"sets[{i}] is not convex, but an Intersection needs it to be.")
        if self.size not in (None, 1):
            self._require_size(self.size, "Intersection", "another of them")

    @property
    def size(self) -> int | None:
        return max((m.size for m in self.members if m.size is not None), default=None)

    def _require_size(self, size: int, name: str, other: str) -> None:
        for i, member in enumerate(self.members):
            member._require_size(size, f"{name}'s sets[{i}]", other)

    def project(self, x: Tensor) -> Tensor:
        *others, last = self.members
        if not others or x.shape[-1] == 0:
            return last.project(x)

        def nearest(y: Tensor) -> Tensor:
            return last.project(x - y.unflatten(-1, (len(others), -1)).mean(-2))

        def gaps(y: Tensor, point: Tensor) -> Tensor:
            pairs = zip(others, y.chunk(len(others), -1), strict=True)
            return join([point - member.project(point + part) for member, part in pairs])

        def step(state: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
            ahead, y, age = state
            point = nearest(ahead)
            gap = gaps(ahead, point)
            move = ahead + gap - y
            age = torch.where(dot(gap, move) < 0, 0.0, age + 1)
            error = divide(norm(gap), norm(x) + norm(point), norm(gap).sign())
            return (y + move + age / (age + 3) * move, y + move, age), ahead, error

        with torch.no_grad():
            y = join([torch.zeros_like(x)] * len(others))
            start: tuple[Tensor, ...] = (y, y, norm(y))
            _, y, error = search.settle(step, start, _MAX_STEPS, _PATIENCE)
        lost = search.report_unfinished(
            error, "Intersection", "Check that the sets overlap, and do not merely touch."
        )
        y = search.differentiable(lambda y: gaps(y, nearest(y)), y.expand(*error.shape[:-1], -1))
        return torch.where(lost, torch.nan, nearest(y))

    def pinned(self, x: Tensor, pull: Tensor, slack: Tensor) -> Tensor:
        return self.members[-1].pinned(x, pull, slack)
