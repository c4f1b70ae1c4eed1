"""Many like sets as one tensor."""

from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.part import Part
from torchvi._core.tensors import require_count
from torchvi.sets.base import Set, as_set


class Stack(Part):
    """Like sets that are projected onto at once, for any list of sets that a problem takes.

    Args:
        members: one set whose *last batch dimension* counts the members. A stack of t balls is
            `Stack(Ball(radii, centers))`, with radii `(*batch, t)` and centers `(*batch, t, n)`.
        count: t, needed only where the set's tensors do not show it, as for a `LevelSet`.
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
        """Project row i of `x`, `(*batch, t, n)`, onto member i."""
        return self.members.project(x)
