"""Reaching the tensors that a user's function closes over."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchvi._core.part import Part, shallow_copy, walk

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
CHANGED = (
    "{} calls f again, but f no longer gives the value that it gave during the solve. It may close "
    "over a variable that has changed since the solve, as in a loop, or keep state between calls. "
    "Bind such a variable when f is made, as in lambda x, i=i: ..., or make f an nn.Module."
)
_CASTS = {"float": torch.float32, "cfloat": torch.complex64}


class NotReproducedError(RuntimeError):
    """A user's function was called again, and gave another value."""


def require_reproduced(value: Tensor, recorded: Tensor, caller: str) -> None:
    """Raise unless each sample's `value` is the `recorded` one, to well beyond rounding."""
    if value.shape == recorded.shape:
        value, recorded = value.to(recorded.dtype).to(recorded.device), recorded.detach()
        size = recorded.abs().nan_to_num(0.0, 0.0).sum(-1)
        change = (value - recorded).abs().nan_to_num(0.0, 0.0).sum(-1)
        if (change <= torch.finfo(recorded.dtype).eps ** 0.4 * size).all():
            return
    raise NotReproducedError(CHANGED.format(caller))


def calls_functions(part: Part) -> bool:
    """Whether a part, or one inside it, calls a user's function."""
    return any(isinstance(inner, Closure) for inner, _, _ in walk(part))


class Closure(Part):
    """A part that calls a user's function, through `call`."""

    conversions: tuple[Conversion, ...] = ()
    bad: Tensor | None = None
    """The samples for which the part gives zeros."""

    calls: list[tuple[str, Tensor, Tensor]] | None = None
    """If not None, receives the name, the input and the value of each call."""

    def call(self, name: str, x: Tensor) -> Any:
        """Call the attribute `name`. Each torch function in it has its arguments converted."""
        with _Converting(self.conversions) if self.conversions else nullcontext():
            value = getattr(self, name)(x)
            if self.conversions and isinstance(value, Tensor):
                value = value.view_as(value)  # A constant that is returned as it is.
        if self.calls is not None and isinstance(value, Tensor):
            self.calls.append((name, x, value.clone()))
        return value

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
        # Each tensor is converted once, so that what the function writes into it is read back.
        self.copies: dict[int, tuple[Tensor, Tensor]] = {}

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
        if id(given) in self.copies:
            value = self.copies[id(given)][1]
        else:
            for convert in self.conversions:
                value = convert(value)
        if value is given or not isinstance(value, Tensor):
            return value
        self.copies[id(given)] = given, value
        if value.requires_grad and self.recording and not torch.is_grad_enabled():
            raise RuntimeError(UNSEEN)  # A custom Function has already taken the old tensor.
        return value
