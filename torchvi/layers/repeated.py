"""Letting `torch.compile` build a layer's step once, and not again at every depth."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchvi._core.tensors import compiling

S = TypeVar("S")

# Earlier releases lack nested regions, or have not been tried with them.
_HAS_REGIONS = torch.__version__ >= "2.13"


def repeated_step(step: Callable[[S], S], state: S) -> S:
    """step(state). The state is made of named tuples, and only its tensors may change.

    No two tensors that the step reads may share memory. The compiler counts `M.mT` as a second
    such tensor, and `M.t()` not, so the step must not run a user's operator.
    """
    if not (_HAS_REGIONS and compiling()):
        return step(state)
    return _updated(state, iter(_region(step, state)))


def _changed_tensors(step: Callable[[S], S], state: S) -> list[Tensor | None]:
    """A region may return neither its inputs nor views of them, so these are copies or None."""
    pairs = zip(_tensors(state), _tensors(step(state)), strict=True)
    return [None if new is old else new.clone() for old, new in pairs]


_region = (
    torch.compiler.nested_compile_region(_changed_tensors) if _HAS_REGIONS else _changed_tensors
)


def _tensors(state: Any) -> list[Tensor]:
    if isinstance(state, Tensor):
        return [state]
    return [t for field in state for t in _tensors(field)] if hasattr(state, "_fields") else []


def _updated(state: Any, changed: Any) -> Any:
    if isinstance(state, Tensor):
        return state if (new := next(changed)) is None else new
    if hasattr(state, "_fields"):
        return type(state)(*[_updated(field, changed) for field in state])
    return state
