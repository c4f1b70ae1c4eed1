"""A method at work on a batch: the one place where steps are taken."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from torchvi._core.batching import can_select, mask_samples, select
from torchvi._core.closures import calls_functions, require_reproduced
from torchvi._core.tensors import concrete, full_precision
from torchvi.engine.method import IterativeMethod
from torchvi.engine.parameters import Parameters
from torchvi.engine.states import select_state, where_state
from torchvi.problems.base import Iterate, Problem

Offsets = Callable[[int], Mapping[str, Tensor]]


class Run:
    """A method's state on a problem, and the form in which it sees that problem.

    Args:
        method: the iteration.
        problem: the user's problem. Points go in and come out in its terms.
        point: the start, with the whole batch.
        offsets: for a run of fixed depth, the learned shifts of the parameters at each step.
    """

    def __init__(
        self,
        method: IterativeMethod[Any, Any],
        problem: Problem,
        point: Iterate,
        offsets: Offsets | None = None,
    ) -> None:
        self.method, self.settings = method, method.settings
        self.problem = problem.sized(point.x.shape[-1])
        self.offsets, self.like, self.batch = offsets, point.x.new_empty(0), point.x.shape[:-1]
        self.steps = 0
        self.seen: dict[str, Tensor] | None = None
        self.form = method.pose(self.problem)
        self.state = self._start(point)

    def answer(self) -> Iterate:
        """The answer so far, in the terms of the user's problem."""
        point = self.form.recover(self.method.answer(self.form.problem, self.state))
        return Iterate(*(t.expand(*self.batch, t.shape[-1]) for t in point))

    def advance(self, count: int) -> None:
        """Take `count` steps."""
        method, problem = self.method, self.form.problem
        schedule = [self._parameters(self.steps + k) for k in range(count)]

        def steps(state: Any) -> Any:
            with full_precision(self.like.device):  # A checkpoint repeats this in backward.
                for p in schedule:
                    state = method.step(problem, state, p)
            return state

        if method.options.checkpoint and torch.is_grad_enabled():
            self.state = self._checkpointed(steps)
        else:
            self.state = steps(self.state)
        self.steps += count

    def _checkpointed(self, steps: Callable[[Any], Any]) -> Any:
        """The state after `steps`, which the backward pass runs again.

        A user's function may have changed by then, so they must reach the same x.
        """
        method, problem = self.method, self.form.problem
        if not concrete(self.like) or can_select(problem):
            return checkpoint(steps, self.state, use_reentrant=False)
        recorded: list[Tensor] = []

        def checked(state: Any) -> Any:
            state = steps(state)
            with torch.no_grad():
                x = method.answer(problem, state).x.detach()
                if recorded:
                    require_reproduced(x, recorded[0], "checkpoint=True")
            recorded[:] = [x]
            return state

        with set_checkpoint_early_stop(False):
            return checkpoint(checked, self.state, use_reentrant=False)

    @cached_property
    def can_drop(self) -> bool:
        """Whether `keep` reaches all the data that have a batch.

        A user's subclass may read a tensor that it does not hold, so it is tried on one sample.
        """
        if can_select(self.problem) or calls_functions(self.problem) or self.problem.distributed:
            return can_select(self.problem)
        point = self.answer()
        last = torch.tensor([self.batch.numel() - 1], device=point.x.device)
        problem, point = (
            select(self.problem, self.batch, last),
            select_state(point, self.batch, last),
        )
        try:
            with torch.no_grad():
                return problem.measure(point, point.x).value.shape[:-1] == (1,)
        except (RuntimeError, ValueError, IndexError):
            return False

    def adapt(self) -> None:
        """Let the method restart or retune itself."""
        self.state = self.method.adapt(self.form.problem, self.state, self._parameters(self.steps))

    def keep(self, index: Tensor) -> None:
        """Drop all samples but those at the flat positions `index`."""
        self.problem = select(self.problem, self.batch, index)
        self.settings = select(self.settings, self.batch, index)
        self.state = select_state(self.state, self.batch, index)
        self.form, self.batch = self.method.pose(self.problem), index.shape

    def neutralise(self, bad: Tensor) -> None:
        """Give samples that cannot be dropped a trivial problem, on which they cost least."""
        point = Iterate(*(torch.where(bad.unsqueeze(-1), 0.0, t) for t in self.answer()))
        self.problem = mask_samples(self.problem, bad)
        self.form = self.method.pose(self.problem)
        self.state = where_state(bad, self._start(point), self.state)

    def _start(self, point: Iterate) -> Any:
        problem, lifted = self.form.problem, self.form.lift(point)
        return self.method.start(
            problem, lifted.with_multipliers(problem.multipliers), self._parameters(0)
        )

    def _parameters(self, index: int) -> Parameters:
        unrolled, offsets = self.offsets is not None, self.offsets(index) if self.offsets else {}
        ranges = self.method.ranges
        return Parameters(self.settings, ranges, self.like, index, unrolled, offsets, self.seen)
