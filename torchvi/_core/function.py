"""A user's callable as a part, with its output checked."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchvi._core.part import Part, require_alike, shallow_copy


class Function(Part):
    """Wraps a function or module of a batch of vectors.

    Args:
        function: takes `(*batch, n)`. It may close over batched tensors, so that its result has
            more batch dimensions than its input.
        name: the argument that it came as, for messages.
        scalar: whether it returns `(*batch,)` and not `(*batch, n)`. The wrapper then returns
            `(*batch, 1)`.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], name: str, scalar: bool = False):
        super().__init__()
        if not callable(function):
            raise TypeError(
                f"{name} must be a function or a module, but got {type(function).__name__}. "
                "For x ↦ Mx + q, pass operators.Affine(M, q)."
            )
        self.function, self.name, self.scalar = function, name, scalar
        self.bad: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        value = self.function(x)
        if not isinstance(value, Tensor):
            raise TypeError(f"{self.name} must return a tensor, but gave {type(value).__name__}.")
        result = value.unsqueeze(-1) if self.scalar else value
        if result.shape != (wanted := (*x.shape[:-1], 1 if self.scalar else x.shape[-1])):
            self._require_wider(x, value, result.shape, wanted)
        if result.dtype != x.dtype or result.device != x.device:
            require_alike(f"the value of {self.name}", result, "its input", x)
            result = result.to(x.dtype)
        return result if self.bad is None else torch.where(self.bad.unsqueeze(-1), 0.0, result)

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of a scalar function for each sample. It works in inference mode too."""
        value, pull = torch.func.vjp(self, x)[:2]
        if value.shape[:-1] != x.shape[:-1]:  # Or the gradients of several samples would add up.
            return self.gradient(x.expand(*value.shape[:-1], x.shape[-1]))
        return pull(torch.ones_like(value))[0]

    def _require_wider(
        self, x: Tensor, value: Tensor, shape: torch.Size, wanted: tuple[int, ...]
    ) -> None:
        """Let a result differ from the shape wanted only by a batch that broadcasts over it."""
        pairs = zip(shape[-2::-1], wanted[-2::-1], strict=False)
        if (
            len(shape) < len(wanted)
            or shape[-1] != wanted[-1]
            or any(w not in (1, s) for s, w in pairs)
        ):
            needs = "one number a sample" if self.scalar else "a vector of the same size"
            shown = wanted[:-1] if self.scalar else wanted
            raise ValueError(
                f"{self.name} returned shape {tuple(value.shape)} for an input of shape "
                f"{tuple(x.shape)}, but must return {needs}, {shown}. "
                "Index and reduce along the last dimension: x[..., i], x.sum(-1)."
            )

    @property
    def _opaque(self) -> bool:
        return True

    def _blanked(self, bad: Tensor) -> Self:
        twin = shallow_copy(self)
        twin.bad = bad if self.bad is None else self.bad | bad
        return twin
