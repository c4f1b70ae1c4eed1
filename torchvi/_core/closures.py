"""Reaching the tensors that a user's function closes over."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchvi._core.part import Part, shallow_copy

Conversion = Callable[[Any], Any]
"""Maps a tensor or a dtype to the one that takes its place, and anything else to itself."""

MEND = (
    "Make f an nn.Module that holds its tensors, or pass them to a torchvi part such as "
    "operators.Affine(M, q). Plain torch.autograd.grad works too."
)
UNSEEN = (
    "f, or a set of your own, closes over a tensor that torch.func cannot see, such as one that "
    f"goes straight into a custom autograd.Function. {MEND}"
)
_CASTS = {"float": torch.float32, "cfloat": torch.complex64}


class Closure(Part):
    """A part that calls a user's function. The call goes inside `with self.converting():`."""

    conversions: tuple[Conversion, ...] = ()
    bad: Tensor | None = None
    """The samples for which the part gives zeros."""

    def converting(self) -> AbstractContextManager[Any]:
        """A context in which each torch function has its arguments and results converted."""
        return _Converting(self.conversions) if self.conversions else nullcontext()

    @property
    def _opaque(self) -> bool:
        return True

    def _with_masked_samples(self, bad: Tensor) -> Self:
        twin = shallow_copy(self)
        twin.bad = bad if self.bad is None else self.bad | bad
        return twin


class _Converting(TorchFunctionMode):
    def __init__(self, conversions: tuple[Conversion, ...]) -> None:
        super().__init__()
        self.conversions, self.recording = conversions, torch.is_grad_enabled()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if dtype := _CASTS.get(getattr(function, "__name__", "")):
            function, args = Tensor.to, (*args, dtype)
        result = function(*self._converted(args), **self._converted(kwargs or {}))
        return self._converted(result) if isinstance(result, Tensor) else result

    def _converted(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(self._converted, value))
        if type(value) is dict:
            return {name: self._converted(item) for name, item in value.items()}
        given = value
        for convert in self.conversions:
            value = convert(value)
        tracked = value is not given and isinstance(value, Tensor) and value.requires_grad
        if tracked and self.recording and not torch.is_grad_enabled():
            raise RuntimeError(UNSEEN)  # A custom Function has already taken the old tensor.
        return value
