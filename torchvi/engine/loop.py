"""Solving to a tolerance. Each sample stops by itself, and then stops costing time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import mask_samples, take
from torchvi._core.vectors import square
from torchvi.engine.initial_state import InitialState
from torchvi.engine.method import IterativeMethod
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.run import Run
from torchvi.engine.solution import Status
from torchvi.engine.states import select_state, where_state
from torchvi.engine.stopping import (
    RUNNING,
    Termination,
    check_convergence,
    check_infeasibility,
    update_reference_scale,
)
from torchvi.problems.base import Iterate, Problem

# Finished samples are dropped once they are this fraction of the batch: copying has a price too.
_DROP_AT = 0.1
# Certificates are sought at this step, and then each time the count has grown by half.
_FIRST_CERTIFICATE = 40


class TerminationState(NamedTuple):
    """What the stopping test remembers of each sample."""

    reference_scale: Tensor
    peak: Tensor
    """The longest x so far."""
    earlier: Iterate
    """The point at which certificates were last sought."""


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


def iterate(method: IterativeMethod[Any, Any], problem: Problem, initial: InitialState) -> Outcome:
    """Run `method` until every sample has a status."""
    options, termination, bad = method.options, initial.termination, initial.bad
    if bad.any():
        run = Run(method, mask_samples(problem, bad), initial.without(bad))
    else:
        run = Run(method, problem, initial.point)
    point = _first_point(run, initial)
    memory = TerminationState(
        initial.reference_scale, point.x.detach(), Iterate(*(t.detach() for t in point))
    )
    record = Record(run.batch)
    places = torch.arange(bad.numel(), device=bad.device).reshape(run.batch)
    running = torch.ones_like(bad)
    certify_at = _FIRST_CERTIFICATE
    if options.history:
        record.trace(termination.residual, places, running)

    with progress_bar(method, options, bad.numel()) as show:
        while True:
            finished = running & (
                (termination.status != RUNNING) | (run.steps == options.max_steps)
            )
            running = running & ~finished
            count, left = torch.stack([finished.sum(), running.sum()]).tolist()
            if count or not left:
                record.add(finished, places, run.steps, point, memory.reference_scale, termination)
            show(run.steps, left)
            if not left:
                return record.outcome(options.history)

            broken = finished & (termination.status == Status.DIVERGED) if count else None
            if left <= (1 - _DROP_AT) * running.numel() and run.can_drop:
                index = running.flatten().nonzero().squeeze(-1)
                memory, places = select_state(memory, run.batch, index), places.flatten()[index]
                run.keep(index)
                running = running.new_ones(left)
            elif broken is not None and broken.any():
                run.neutralise(broken)

            before = run.state
            memory = _advance(run, memory, record, places, running)
            if left < running.numel():  # Finished samples that are still in the batch do not move.
                run.state = where_state(~running, before, run.state)
            point = run.answer()
            certify = run.steps >= min(certify_at, options.max_steps)
            termination, memory = _test(run, point, memory, certify)
            certify_at = run.steps * 3 // 2 if certify else certify_at
            if options.history:
                record.trace(termination.residual, places, running)


def _first_point(run: Run, initial: InitialState) -> Iterate:
    """The start as the user gave it, with the multipliers of the method's own form."""
    x = torch.where(initial.bad.unsqueeze(-1), torch.nan, initial.point.x)
    return Iterate(x, run.answer().multiplier)


def _advance(
    run: Run, memory: TerminationState, record: Record, places: Tensor, running: Tensor
) -> TerminationState:
    """Step on to the next stopping test."""
    method, options = run.method, run.method.options
    while True:
        first, count = (
            run.steps == 0,
            min(method.steps_between_tests(run.state), options.max_steps - run.steps),
        )
        for _ in range(count - 1 if options.history else 0):
            run.advance(1)
            with torch.no_grad():
                residual = run.problem.measure(run.answer(), memory.reference_scale).value.amax(-1)
            record.trace(residual, places, running)
        run.advance(1 if options.history else count)
        run.adapt()
        due = options.history or run.steps == options.max_steps
        if due or method.worth_testing(run.form.problem, run.state, run.steps):
            return memory
        if first:  # Its x is the scale for a solution at zero, so it must be seen.
            memory = memory._replace(peak=_longer(run.problem, run.answer().x, memory.peak))


def _longer(problem: Problem, x: Tensor, peak: Tensor) -> Tensor:
    x = x.detach()
    return torch.where(problem.total(square(x)) > problem.total(square(peak)), x, peak)


@torch.no_grad()
def _test(
    run: Run, point: Iterate, memory: TerminationState, certify: bool
) -> tuple[Termination, TerminationState]:
    problem, options = run.problem, run.method.options
    size, peak, reference = (
        problem.total(square(t)) for t in (point.x, memory.peak, memory.reference_scale)
    )
    vanishing = (size < 1e-6 * peak) & (reference == 0)
    reference_scale = memory.reference_scale
    if vanishing.any():
        reference_scale = update_reference_scale(
            problem, reference_scale, point.multiplier, memory.peak, vanishing, options
        )
    termination = check_convergence(problem, point, reference_scale, options)
    memory = TerminationState(
        reference_scale, torch.where(size > peak, point.x, memory.peak), memory.earlier
    )
    if certify and (termination.status == RUNNING).any():
        termination = termination._replace(
            status=check_infeasibility(problem, point, memory.earlier, termination.status)
        )
        memory = memory._replace(earlier=Iterate(*(t.detach() for t in point)))
    return termination, memory


@contextmanager
def progress_bar(
    method: object, options: ResolvedOptions, samples: int
) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows the step count and how many samples are left."""
    if not options.progress:
        yield lambda steps, left: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: run `pip install tqdm`.") from error

    with tqdm(total=samples, desc=type(method).__name__, unit="sample") as bar:

        def show(steps: int, left: int) -> None:
            bar.set_postfix(step=steps, refresh=False)
            bar.update(samples - left - bar.n)

        yield show
