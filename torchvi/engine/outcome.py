"""What a method found, and joining that to what the next method found for some of the samples."""

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchvi._core.batching import select, take
from torchvi._core.tensors import cast
from torchvi.engine.solution import Solution
from torchvi.engine.stopping import Termination
from torchvi.problems.base import Iterate, Problem

M = TypeVar("M", bound=nn.Module)


class Outcome(NamedTuple):
    """What a method found, with the status that the driver gave it."""

    point: Iterate
    reference_scale: Tensor | None
    """None if the method had no use for one."""
    termination: Termination
    steps: Tensor
    history: Tensor | None

    def with_status(self, status: Tensor) -> "Outcome":
        return self._replace(termination=self.termination._replace(status=status))

    def reference(self, problem: Problem) -> Tensor:
        """The reference scale, or else the problem's default start."""
        if self.reference_scale is not None:
            return self.reference_scale
        return problem.project(torch.zeros_like(self.point.x)).detach()

    def to(self, like: Tensor) -> "Outcome":
        """The outcome in the dtype and on the device of `like`."""
        if self.point.x.dtype == like.dtype and self.point.x.device == like.device:
            return self

        def moved(t: Any) -> Any:
            return t if t is None else cast(t, like)

        point, termination = (
            Iterate(*map(moved, self.point)),
            Termination(*map(moved, self.termination)),
        )
        return Outcome(
            point, moved(self.reference_scale), termination, moved(self.steps), moved(self.history)
        )

    def solution(self, problem: Problem, dtype: torch.dtype) -> Solution:
        x, multiplier = (t.to(dtype) for t in self.point)
        return Solution(
            x=problem.for_user(x),
            blocks=tuple(map(problem.for_user, problem.split(x))),
            multiplier=problem.for_user(multiplier)
            if multiplier.shape[-1] or problem.multipliers
            else None,
            status=self.termination.status,
            steps=self.steps,
            residual=self.termination.residual,
            history=self.history,
        )


class Subset:
    """Some samples of a batch, on their way to another method and back.

    Args:
        mask: which they are, `(*batch,)`.
        droppable: whether the others can be dropped. If not, they go along and are set aside.
    """

    def __init__(self, mask: Tensor, droppable: bool) -> None:
        whole = bool(mask.all())
        self.mask, self.batch = mask, mask.shape
        self.index = mask.flatten().nonzero().squeeze(-1) if droppable and not whole else None
        self.aside = None if droppable or whole else ~mask

    def select(self, module: M) -> M:
        """These samples of a problem or a method."""
        return module if self.index is None else select(module, self.batch, self.index)

    def take(self, vectors: Tensor) -> Tensor:
        return vectors if self.index is None else take(vectors, self.batch, self.index)

    def spread(self, values: Tensor) -> Tensor:
        """Values of these samples in their places in the batch, with zeros for the others."""
        if self.index is None:
            if self.aside is None:
                return values
            return values.masked_fill(
                self.aside[(..., *(None,) * (values.ndim - self.aside.ndim))], 0
            )
        whole = values.new_zeros(self.batch.numel(), *values.shape[1:])
        return whole.index_copy(0, self.index, values).view((*self.batch, *values.shape[1:]))

    def merge(self, first: Outcome, later: Outcome, replaced: Tensor) -> Outcome:
        """`first`, with the `later` answers where `replaced`, `(*batch,)`, and all their steps."""

        def choose(old: Tensor, new: Tensor) -> Tensor:
            mask = replaced if old.ndim == replaced.ndim else replaced.unsqueeze(-1)
            return torch.where(mask, self.spread(new), old)

        # Methods that work on different forms of a problem may differ in their multipliers.
        point = first.point.with_multipliers(later.point.multiplier.shape[-1])
        termination = Termination(*map(choose, first.termination, later.termination))
        steps, history = first.steps + self.spread(later.steps), None
        if first.history is not None and later.history is not None:
            parts = [first.history, self.spread(later.history), termination.residual[..., None]]
            history = _joined(torch.cat(parts, -1), first.history.shape[-1], first.steps, steps)
        return Outcome(Iterate(*map(choose, point, later.point)), None, termination, steps, history)


def _joined(table: Tensor, split: int, first_steps: Tensor, steps: Tensor) -> Tensor:
    """Each sample's residuals in one run and then in the next, with the last repeated.

    The `table` has the first run's before `split`, then the next's, and last the final residual.
    """
    step = torch.arange(int(steps.max()), device=table.device)
    later = step - first_steps.unsqueeze(-1)
    place = torch.where(later < 0, step, split + later)
    return table.gather(-1, place.where(step < steps.unsqueeze(-1), table.shape[-1] - 1))
