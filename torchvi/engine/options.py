"""The options that every solver takes."""

import difflib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Literal, TypedDict

import torch
from torch import Tensor

from torchvi._core.errors import name_samples
from torchvi._core.tensors import require_choice, require_count


class Options(TypedDict, total=False):
    """Keyword arguments of every solver, and of `solve`, `lasso` and `qp`."""

    rtol: float | None
    """A sample has converged when each residual is at most atol + rtol · scale. The default is
    1e-5 in float32 and 1e-8 in float64."""
    atol: float
    """In the user's units. The default is 0, which favours no scale of the data."""
    max_steps: int
    """The default is 10,000."""
    on_failure: Literal["warn", "raise", "ignore"]
    """What to do if a sample fails, forward or backward. The default is one warning."""
    backward: Literal["implicit", "unrolled", "one_step"] | None
    """The default is "implicit", but "unrolled" for a feasibility problem."""
    checkpoint: bool
    """Whether unrolled steps are recomputed in the backward pass, to save memory."""
    history: bool
    """Whether to record the residual after every step."""
    progress: bool
    """Whether to show a progress bar."""
    compiled: bool | None
    """True uses a compiled kernel on the host, or says why none fits. False keeps to tensor
    operations. The default chooses whichever is likely to be faster."""


@dataclass(frozen=True)
class ResolvedOptions:
    """`Options`, checked and with the defaults filled in."""

    rtol: float | None = None
    atol: float = 0.0
    max_steps: int = 10_000
    on_failure: str = "warn"
    backward: str | None = None
    checkpoint: bool = False
    history: bool = False
    progress: bool = False
    compiled: bool | None = None
    in_batch: Callable[[Tensor], Tensor] | None = field(default=None, compare=False, repr=False)
    """For a solve of some samples, puts a mask of those in its place in the caller's batch."""

    @staticmethod
    def of(options: Options) -> "ResolvedOptions":
        if not options:
            return _DEFAULTS
        known = list(Options.__annotations__)
        for name in options.keys() - known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"They are {', '.join(known)}."
            raise TypeError(f"{name!r} is not one of the options. {hint}")
        return ResolvedOptions(**options)

    def __post_init__(self) -> None:
        if self.rtol is not None and not (isinstance(self.rtol, Real) and 0 <= self.rtol < 1):
            raise ValueError(f"rtol must be a number in [0, 1), but got {self.rtol!r}.")
        if not (isinstance(self.atol, Real) and 0 <= self.atol < math.inf):
            raise ValueError(f"atol must be a finite number of at least 0, but got {self.atol!r}.")
        require_count(self.max_steps, "max_steps", least=0)
        object.__setattr__(self, "max_steps", int(self.max_steps))  # It may be NumPy's.
        require_choice(self.on_failure, "on_failure", ("warn", "raise", "ignore"))
        require_choice(self.backward, "backward", (None, "implicit", "unrolled", "one_step"))
        require_choice(self.compiled, "compiled", (None, True, False))

    def name_samples(self, mask: Tensor) -> str:
        """Say which of the caller's samples a mask picks."""
        return name_samples(mask if self.in_batch is None else self.in_batch(mask))

    def mode(self, unique: bool) -> str:
        """backward, or the default for a problem whose solution is or is not locally unique."""
        return self.backward or ("implicit" if unique else "unrolled")

    def relative(self, dtype: torch.dtype) -> float:
        """rtol, or the default for `dtype`."""
        default = 1e-8 if dtype == torch.float64 else 1e-5
        return default if self.rtol is None else self.rtol


_DEFAULTS = ResolvedOptions()
