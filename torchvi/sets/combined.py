"""Sets made of other sets."""

from collections.abc import Hashable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchvi._core.batching import batch_shape
from torchvi._core.devices import indices_on
from torchvi._core.tensors import require_count
from torchvi._core.vectors import join
from torchvi.sets.base import Set, as_set
from torchvi.sets.dykstra import onto_intersection
from torchvi.sets.linear_intersection import onto_linear_sets
from torchvi.sets.stack import kind_of, stacked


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


class _Layout(NamedTuple):
    """A product's members in groups of like ones, and the order that makes each group adjacent."""

    members: list[Set]
    groups: list[list[int]]
    order: Tensor | None
    inverse: Tensor | None


class Product(Combination):
    """The product C₁ × C₂ × …: consecutive pieces of a vector, each in its own set.

    Sets of one class, with pieces of one length, are projected onto together as one tensor. Those
    that hold groups, a matrix, a function or a list of sets run one by one.

    Args:
        sets: the sets of vectors, in the order of their pieces.
        sizes: the length of each piece. It is needed unless every set's data show its size.

    Examples:
        >>> from torchvi.sets import Ball, NonNegative
        >>> Product([NonNegative(), Ball(1.0)], [1, 2])(torch.tensor([-1.0, 3.0, 4.0]))
        tensor([0.0000, 0.6000, 0.8000])
    """

    _layout: _Layout | None = None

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
        self._current_layout()

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return all(member.convex for member in self.members)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def project(self, x: Tensor) -> Tensor:
        return self._each("project", [x])

    def cut(self, at: Tensor, x: Tensor) -> Tensor:
        return self._each("cut", [at, x])

    def pinned(self, x: Tensor, gradient: Tensor, slack: Tensor) -> Tensor:
        return self._each("pinned", [x, gradient], slack)

    def _each(self, method: str, vectors: list[Tensor], *numbers: Tensor) -> Tensor:
        """Call a method of each group, on its pieces of `vectors` and on `numbers` whole."""
        members, groups, order, inverse = self._current_layout()
        widths = [len(group) * self.sizes[group[0]] for group in groups]
        split = (_reordered(vector, order).split(widths, -1) for vector in vectors)
        results = []
        for group, *pieces in zip(groups, *split, strict=True):
            if len(group) == 1:
                results.append(getattr(members[group[0]], method)(*pieces, *numbers))
                continue
            rows = [piece.unflatten(-1, (len(group), -1)) for piece in pieces]
            rows += [number.unsqueeze(-1) for number in numbers]
            stack = stacked([members[i] for i in group], vectors[0])
            results.append(getattr(stack, method)(*rows).flatten(-2))
        return _reordered(join(results), inverse)

    def _current_layout(self) -> _Layout:
        """The layout, which is found again when a member has been replaced."""
        members, known = self.members, self._layout
        if known is not None and all(a is b for a, b in zip(members, known.members, strict=True)):
            return known
        alike: dict[Hashable, list[int]] = {}
        for i, (member, size) in enumerate(zip(members, self.sizes, strict=True)):
            alike.setdefault((kind_of(member) or i, size), []).append(i)
        groups, starts = list(alike.values()), [0, *accumulate(self.sizes)]
        sequence = [i for group in groups for i in group]
        order = inverse = None
        if sequence != sorted(sequence):
            with torch.inference_mode(False):
                order = torch.cat([torch.arange(starts[i], starts[i + 1]) for i in sequence])
                inverse = order.argsort()
        self._layout = _Layout(members, groups, order, inverse)
        return self._layout


def _reordered(x: Tensor, order: Tensor | None) -> Tensor:
    return x if order is None else x.gather(-1, indices_on(order, x.device).expand_as(x))


class Intersection(Combination):
    """The intersection C₁ ∩ C₂ ∩ … of convex sets.

    The projection finds the nearest point, by Dykstra's method in its accelerated form. On the CPU,
    linear sets are solved together by an active-set method instead. Dykstra's method is slow where
    sets meet at a small angle.

    Args:
        sets: convex sets of vectors of one length. The result lies exactly in the last.

    Examples:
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
        members = self.members
        if len(members) == 1 or x.shape[-1] == 0:
            return members[-1].project(x)
        point = onto_linear_sets(members, x)
        return onto_intersection(members, x) if point is None else point

    def pinned(self, x: Tensor, gradient: Tensor, slack: Tensor) -> Tensor:
        return self.members[-1].pinned(x, gradient, slack)
