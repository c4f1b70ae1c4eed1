"""Collecting each sample's result as it finishes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import take
from torchvi.engine.solution import Solution
from torchvi.engine.stopping import Termination
from torchvi.problems.base import Iterate, Problem


class Outcome(NamedTuple):
    """What a run found, before gradients are attached."""

    point: Iterate
    reference_scale: Tensor
    termination: Termination
    steps: Tensor
    history: Tensor | None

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


def joined_history(first: Outcome, second: Outcome) -> Tensor | None:
    """Each sample's residuals in one run and then in the next, with the last repeated."""
    if first.history is None or second.history is None:
        return None
    both = torch.cat([first.history, second.history, second.termination.residual[..., None]], -1)
    step = torch.arange(int((first.steps + second.steps).max()), device=both.device)
    later = step - first.steps.unsqueeze(-1)
    place = torch.where(later < 0, step, first.history.shape[-1] + later)
    return both.gather(-1, place.clamp(max=both.shape[-1] - 1)).to(first.history.dtype)


class Record:
    """Results arrive for any subset of a batch, by flat position, and leave in its order."""

    def __init__(self, batch: torch.Size) -> None:
        self.batch = batch
        self.rows: list[list[Tensor]] = []
        self.history: list[Tensor] = []

    def add(
        self,
        finished: Tensor,
        places: Tensor,
        steps: int,
        point: Iterate,
        reference_scale: Tensor,
        termination: Termination,
    ) -> None:
        """Keep the results of the `finished` samples, which stand at `places` in the batch."""
        index = finished.flatten().nonzero().squeeze(-1)
        vectors = [take(t, finished.shape, index) for t in (*point, reference_scale)]
        numbers = [take(t, finished.shape, index, dims=0) for t in (*termination, places)]
        self.rows.append([*vectors, *numbers, torch.full_like(index, steps)])

    def trace(self, residual: Tensor, places: Tensor, running: Tensor) -> None:
        """Add one step to the history, with new residuals for the `running` samples."""
        last = self.history[-1] if self.history else residual.new_zeros(self.batch.numel())
        self.history.append(last.index_put((places[running],), residual[running].detach()))

    def outcome(self, history: bool) -> Outcome:
        columns = [torch.cat(column) for column in zip(*self.rows, strict=True)]
        order = columns[-2].argsort()
        x, multiplier, reference_scale, status, residual, _, steps = (
            column[order].reshape((*self.batch, *column.shape[1:])) for column in columns
        )
        trace = None
        if history:  # Its first entry is the residual at the start.
            trace = torch.stack(self.history, -1).reshape(*self.batch, len(self.history))[..., 1:]
        return Outcome(
            Iterate(x, multiplier), reference_scale, Termination(status, residual), steps, trace
        )
