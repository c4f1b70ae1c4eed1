"""Acting on every tensor of a method's state."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from torchvi._core.batching import select, take
from torchvi._core.part import Part

S = TypeVar("S")


def select_state(state: S, batch: torch.Size, index: Tensor) -> S:
    """The samples of a state at the flat positions `index` of `batch`."""

    def pick(leaf: Any) -> Any:
        if isinstance(leaf, Tensor) and leaf.ndim > 1:
            return take(leaf, batch, index, _sample_dims(leaf, batch))
        return select(leaf, batch, index) if isinstance(leaf, Part) else leaf

    return _mapped(pick, state)


def where_state(mask: Tensor, chosen: S, other: S) -> S:
    """The state that is `chosen` for the samples in `mask`, `(*batch,)`, and `other` elsewhere."""

    def pick(a: Any, b: Any) -> Any:
        if a is b or not isinstance(a, Tensor) or not isinstance(b, Tensor):
            return b
        return torch.where(mask[(..., *(None,) * _sample_dims(b, mask.shape))], a, b)

    return _mapped(pick, chosen, other)


def _sample_dims(leaf: Tensor, batch: torch.Size) -> int:
    return max(leaf.ndim - len(batch), 1)


def _mapped(function: Any, *trees: Any) -> Any:
    first = trees[0]
    if not isinstance(first, tuple | list):
        return function(*trees)
    items = [_mapped(function, *branches) for branches in zip(*trees, strict=True)]
    return type(first)(*items) if hasattr(first, "_fields") else type(first)(items)
