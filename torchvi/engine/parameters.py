"""A method's parameters: given by the user, chosen from the data, or learned."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchvi._core.part import Part
from torchvi._core.tensors import Value, concrete, on_host, require

T = TypeVar("T")

# Norms of large operators are estimates from above, so a limit derived from one may be this much
# too strict.
_LENIENCY = 1.11
# How far learning can move the logarithm, or the logit, of a parameter.
_FURTHEST = 10.0
_TRIALS = 60
# A line search that cannot read on the host whether a trial passed has to run them all.
_UNROLLED_TRIALS = 8


class Range(NamedTuple):
    """The open interval in which a solver's parameter is valid on any problem.

    A solver of your own lists one for each parameter in its `ranges`. Given values are checked
    against it, and learned ones stay inside it.

    Args:
        low: the lower end.
        high: the upper end.

    Examples:
        >>> from torchvi import solvers
        >>> low, high = solvers.ProjSM.ranges["gamma"]
        >>> low < 1.5 < high
        True
    """

    low: float = 0.0
    high: float = math.inf


class Settings(Part):
    """The values that the user gave: None, a number, one a sample, or a list with one a block."""

    def __init__(self, values: Mapping[str, Value | None], ranges: Mapping[str, Range]) -> None:
        super().__init__()
        for name, value in values.items():
            self.hold(name, value, dims=int(isinstance(value, list | tuple)))
            if (given := getattr(self, name)) is not None:
                low, high = ranges[name]
                shown = "a value outside it" if isinstance(given, Tensor) else given
                require(
                    (given > low) & (given < high),
                    f"{name} must lie in the open interval ({low:g}, {high:g}), where the method "
                    f"is proved to converge, but got {shown}. Leave it out to have it chosen.",
                )


@dataclass(frozen=True)
class Parameters:
    """What a step asks for its parameters. The call is the same whether fixed or learned."""

    settings: Settings
    ranges: Mapping[str, Range]
    like: Tensor
    index: int = 0
    """How many steps came before this one."""
    unrolled: bool = False
    offsets: Mapping[str, Tensor] = field(default_factory=dict)
    """The learned, unconstrained shift of each learned parameter."""
    seen: dict[str, Tensor] | None = None
    """If not None, receives the values that are asked for."""

    def __call__(
        self,
        name: str,
        default: Tensor | float,
        *,
        above: Tensor | None = None,
        below: Tensor | None = None,
    ) -> Tensor:
        """The value of a parameter, broadcastable to `(*batch, 1)`.

        Args:
            name: a key of the solver's `ranges`.
            default: what to use if the user gave none.
            above: a lower limit that the proof needs on this problem. Given values must keep it.
            below: an upper limit of that kind. Given and learned values both keep it.
        """
        if self.given(name):
            value = self.settings.read(name, self.like)
            if self.index == 0 and not self.unrolled:
                _require_within(name, value, above, below)
        else:
            value = default if isinstance(default, Tensor) else self.like.new_full((1,), default)
        if name in self.offsets:
            value = self._shifted(value, name, below)
        if self.seen is not None:
            self.seen[name] = value
        return value

    def given(self, name: str) -> bool:
        """Whether the user gave a value."""
        return getattr(self.settings, name) is not None

    def chosen(self, name: str) -> bool:
        """Whether the method is free to choose: the parameter is neither given nor learned."""
        return not self.given(name) and name not in self.offsets

    def can_read(self, x: Tensor) -> bool:
        """Whether a step may look at x to skip work. An unrolled step never waits for a device."""
        return on_host(x) if self.unrolled else concrete(x)

    def backtrack(
        self, value: Tensor, factor: Tensor | float, attempt: Callable[[Tensor], tuple[T, Tensor]]
    ) -> tuple[Tensor, T]:
        """Multiply each sample's `value` by `factor` until `attempt` accepts it, or trials run out.

        `attempt` returns its result and whether it accepts, `(*batch, 1)`. NaN should not pass.
        Returns the last value tried and its result.
        """
        result, accepted = attempt(value)
        readable = self.can_read(accepted)
        for _ in range((_UNROLLED_TRIALS if self.unrolled else _TRIALS) - 1):
            if readable and accepted.all():
                break
            value = torch.where(accepted, value, value * factor)
            result, accepted = attempt(value)
        return value, result

    def _shifted(self, value: Tensor, name: str, below: Tensor | None) -> Tensor:
        shift = _FURTHEST * torch.tanh(self.offsets[name].to(value.dtype) / _FURTHEST)
        low, high = self.ranges[name]
        if below is None and high == math.inf:
            return low + (value - low) * shift.exp()
        width = (high if below is None else below) - low
        return low + width * torch.sigmoid(torch.logit((value - low) / width, eps=1e-3) + shift)


def _require_within(name: str, value: Tensor, above: Tensor | None, below: Tensor | None) -> None:
    for word, limit, sign in (("above", above, -1), ("below", below, 1)):
        if limit is None or not concrete(limit):
            continue
        given, limit = torch.broadcast_tensors(value.detach(), limit.detach())
        if (outside := (given / limit) ** sign > _LENIENCY).any():
            raise ValueError(
                f"{name} is {given[outside][0]:.4g}, but on this problem the method is proved to "
                f"converge only {word} {limit[outside][0]:.4g}. Leave it out to have it chosen."
            )
