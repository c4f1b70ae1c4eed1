"""Many sets, or many maps, on one space. They act on `(*batch, t, n)`, with a row for each."""

from collections.abc import Hashable, Sequence
from itertools import chain, groupby
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from torchvi._core.devices import indices_on
from torchvi._core.part import Part
from torchvi.operators.maps import Map, MapLike, as_map
from torchvi.sets.base import Reals, Set, as_set
from torchvi.sets.simple import Box
from torchvi.sets.stack import Stack, kind_of, stacked

T = TypeVar("T")

Members = Sequence[Set | Stack | None]
"""A list of sets, in which a `Stack` stands for all of its members, and None for all of ℝⁿ."""


def as_list(value: Sequence[T], name: str, items: str) -> list[T]:
    """Check that an argument is a list."""
    if not isinstance(value, Sequence | nn.ModuleList) or isinstance(value, str):
        raise TypeError(
            f"{name} must be a list of {items}, but got {type(value).__name__}. "
            f"For only one, pass [{name}]."
        )
    return list(value)


def copies(x: Tensor, count: int) -> Tensor:
    """x as each of `count` rows, without copying it."""
    return x.unsqueeze(-2).expand(*x.shape[:-1], count, x.shape[-1])


class SetFamily(Set):
    """Projects row i onto set i. Like sets are stacked, so that one call projects onto all.

    Args:
        members: the sets.
        name: the argument that they came as, for messages.
        size: n, if it is known.
        sized_by: what tells n, for messages.
    """

    order: Tensor | None
    """Where the rows must go for like sets to be neighbours, if they are not."""

    def __init__(
        self, members: Members, name: str, size: int | None = None, sized_by: str = "another"
    ) -> None:
        super().__init__()
        items = [Reals() if m is None else m for m in as_list(members, name, "sets")]
        plain = [item.members if isinstance(item, Stack) else item for item in items]
        self.width = next(filter(None, map(_size, plain)), None) if size is None else size
        self.spans = [item.count if isinstance(item, Stack) else 1 for item in items]
        self.count = sum(self.spans)

        groups: dict[Hashable, list[Set | Stack]] = {}
        rows: dict[Hashable, list[int]] = {}
        first = 0
        for i, (item, member, span) in enumerate(zip(items, plain, self.spans, strict=True)):
            as_set(member, f"{name}[{i}]", self.width, sized_by)
            kind = _kind(item) or i
            groups.setdefault(kind, []).append(item)
            rows.setdefault(kind, []).extend(range(first, first := first + span))
        self.groups = nn.ModuleList(_stacked(group) for group in groups.values())
        self.counts = [len(group) for group in rows.values()]
        order = list(chain(*rows.values()))
        self.register_buffer("order", None if order == sorted(order) else torch.tensor(order))

    @property
    def size(self) -> int | None:
        return self.width

    def project(self, x: Tensor) -> Tensor:
        return self._each("project", x)

    def cut(self, at: Tensor, x: Tensor) -> Tensor:
        return self._each("cut", at, x)

    def pinned(self, x: Tensor, gradient: Tensor, slack: Tensor) -> Tensor:
        return self._each("pinned", x, gradient, slack.expand(*x.shape[:-1], 1)).bool()

    def _each(self, method: str, *points: Tensor) -> Tensor:
        if not self.count:
            return points[-1]
        order = None if self.order is None else indices_on(self.order, points[0].device)
        pieces = [(x if order is None else x[..., order, :]).split(self.counts, -2) for x in points]
        result = _join_rows(
            [
                getattr(group.members, method)(*rows)
                if isinstance(group, Stack)
                else getattr(group, method)(*(row.squeeze(-2) for row in rows)).unsqueeze(-2)
                for group, *rows in zip(self.groups, *pieces, strict=True)
            ]
        )
        return result if order is None else result[..., order.argsort(), :]


class MapFamily(Map):
    """Applies map i to the rows of item i of a `SetFamily`. None stands for zero.

    A map that goes with a `Stack` takes all of that stack's rows at once.
    """

    def __init__(
        self, maps: Sequence[MapLike | None], name: str, members: Members, size: int | None
    ) -> None:
        super().__init__()
        if len(maps := as_list(maps, name, "functions")) != len(members):
            raise ValueError(
                f"{name} lists {len(maps)} functions, but there are {len(members)} sets. "
                "Give one for each set or stack, with None where there is none."
            )
        pieces: list[_OneRow] = []
        for i, (f, item) in enumerate(zip(maps, members, strict=True)):
            checked = None if f is None else as_map(f, f"{name}[{i}]", size, "its set")
            size = checked.size if size is None and checked is not None else size
            pieces.append(
                _ManyRows(checked, item.count) if isinstance(item, Stack) else _OneRow(checked, 1)
            )
        merged: list[_OneRow] = []
        for absent, run in groupby(pieces, lambda piece: piece.f is None):
            like = list(run)
            merged += [_ManyRows(None, sum(piece.count for piece in like))] if absent else like
        self.size, self.pieces = size, cast(Sequence[_OneRow], nn.ModuleList(merged))
        self.counts = [piece.count for piece in merged]

    @property
    def is_gradient(self) -> bool:  # type: ignore[override]
        return all(piece.f is None or piece.f.is_gradient for piece in self.pieces)

    def forward(self, x: Tensor) -> Tensor:
        pairs = zip(self.pieces, x.split(self.counts, -2), strict=False)
        return _join_rows([piece(rows) for piece, rows in pairs] or [x])

    def lipschitz(self, like: Tensor) -> Tensor | None:
        """One constant a row, `(*batch, t, 1)`."""
        constants = [piece.lipschitz(like) for piece in self.pieces]
        known = [constant for constant in constants if constant is not None]
        return _join_rows(known or [like.new_zeros(0, 1)]) if len(known) == len(constants) else None


class _OneRow(Part):
    def __init__(self, f: Map | None, count: int) -> None:
        super().__init__()
        self.f, self.count = f, count

    def forward(self, x: Tensor) -> Tensor:
        if self.f is None:
            return torch.zeros_like(x)
        return self.f(x) if self._takes_dims else self.f(x.squeeze(-2)).unsqueeze(-2)

    def lipschitz(self, like: Tensor) -> Tensor | None:
        constant = like.new_zeros(1) if self.f is None else self.f.lipschitz(like)
        if constant is None:
            return None
        constant = constant if self._takes_dims else constant.unsqueeze(-2)
        return constant.expand(*constant.shape[:-2], self.count, 1)


class _ManyRows(_OneRow):
    _takes_dims = 1


def _size(member: object) -> int | None:
    """The size that a set requires. A box with one bound a sample fits any."""
    size = member.size if isinstance(member, Set) else None
    return None if isinstance(member, Box) and size == 1 else size


def _join_rows(parts: Sequence[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    batch = torch.broadcast_shapes(*(part.shape[:-2] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[-2:]) for part in parts], -2)


def _kind(item: Set | Stack) -> Hashable:
    """What sets must share to be stacked, or None for one whose tensors must not be copied."""
    tensors = chain(item._parameters.values(), item._buffers.values())
    # An optimiser changes its tensors in place.
    trained = any(
        isinstance(t, nn.Parameter) or (t is not None and t.requires_grad and t.is_leaf)
        for t in tensors
    )
    return None if trained or item._modules else kind_of(item)


def _stacked(group: list[Set | Stack]) -> Set | Stack:
    """Sets of one kind as one `Stack`."""
    return group[0] if len(group) == 1 else Stack(stacked(cast(list[Set], group)), len(group))
