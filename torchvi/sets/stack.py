"""Many like sets as one tensor."""

from collections.abc import Hashable, Sequence
from typing import cast

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.devices import constant
from torchvi._core.part import Part, shallow_copy
from torchvi._core.tensors import require_count
from torchvi.sets.base import Set, as_set

_MODULE_FIELDS = frozenset(vars(Part()))


class Stack(Part):
    """Many sets of one class, held as one. A problem takes it in place of a list of sets.

    Args:
        members: one set whose *last batch dimension* counts the members. A stack of t balls is
            `Stack(Ball(radii, centers))`, with radii `(*batch, t)` and centers `(*batch, t, n)`.
        count: t, needed only where the set's tensors do not show it, as for a `LevelSet`.

    Examples:
        >>> from torchvi.sets import Ball
        >>> Stack(Ball([1.0, 2.0]))(torch.tensor([[3.0, 4.0], [3.0, 4.0]]))
        tensor([[0.6000, 0.8000],
                [1.2000, 1.6000]])
    """

    _takes_dims = 1

    def __init__(self, members: Set, count: int | None = None) -> None:
        super().__init__()
        self.members = as_set(members, "members")
        shown = batch_shape(self.members)[-1:]
        if count is None and not shown:
            raise ValueError(
                "members has no batch dimension to count the stack's members by. "
                "Give its tensors one, or pass count."
            )
        self.count = shown[0] if count is None else count
        require_count(self.count, "count")
        if shown and shown[0] not in (1, self.count):
            raise ValueError(f"count is {count}, but members' tensors hold {shown[0]} sets.")

    def forward(self, x: Tensor) -> Tensor:
        """Project row i of `x` onto member i.

        Args:
            x: a point for each of the t members, `(*batch, t, n)`.

        Returns:
            The nearest points, `(*batch, t, n)`.
        """
        return self.members.project(x)


def kind_of(member: object) -> Hashable:
    """What sets must share to be `stacked`, or None for one that cannot be."""
    if not isinstance(member, Set) or member._opaque or member._buffers.keys() - member._dims:
        return None
    inner = [kind_of(child) for child in member._modules.values()]
    if None in inner:
        return None
    kind: list[object] = [type(member), *inner]
    for name in member._dims:
        if isinstance(value := getattr(member, name), Tensor):
            kind.append((value.shape, value.dtype, value.device, name in member._adaptable))
        else:
            kind.append(value is None)
    others = sorted(vars(member).keys() - _MODULE_FIELDS - member._dims.keys())
    return (*kind, *(repr(getattr(member, name)) for name in others))


def stacked(group: Sequence[Set], like: Tensor | None = None) -> Set:
    """Sets of one kind as one set, whose last batch dimension counts them.

    It holds copies of their tensors as they are now, through which gradients reach the originals.
    Numbers that differ become a tensor like `like`, or else one in float64 on the host.
    """
    first = group[0]
    if not first._dims and not first._modules:
        return first
    buffers, adaptable = {}, set(first._adaptable)
    for name, dims in first._dims.items():
        values = [getattr(member, name) for member in group]
        if any(isinstance(value, Tensor) for value in values):
            stack = _stack_tensors(values, dims)
        elif len(set(values)) > 1:
            if like is None:
                stack = torch.tensor(values, dtype=torch.float64, device="cpu")
            else:
                stack = constant(tuple(values), like)
            adaptable.add(name)
        else:
            continue
        buffers[name] = stack[(..., *(None,) * (dims + 1 - stack.ndim))]
    twin = shallow_copy(first)
    for name in buffers:
        twin.__dict__.pop(name, None)
    twin.__dict__.update(
        _parameters={},
        _buffers=buffers,
        _adaptable=adaptable,
        _modules={
            name: stacked([cast(Set, member._modules[name]) for member in group], like)
            for name in first._modules
        },
    )
    return twin


def _stack_tensors(values: list[Tensor], dims: int) -> Tensor:
    if any(not isinstance(value, Tensor) or value.shape != values[0].shape for value in values):
        # An argument has been replaced since the sets were found alike.
        like = next(value for value in values if isinstance(value, Tensor))
        values = torch.broadcast_tensors(*(v + like.new_zeros(()) for v in values))
    return torch.stack(values, -1 - min(dims, values[0].ndim))
