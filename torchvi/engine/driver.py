"""The one way through a solve: run each method on the samples still unsolved, and give the status.

A sample has converged when its residual is within the tolerance and its estimated error is small.
The others go on, from where they stand:

- One that a method left unsolved goes to the next method of the list.
- One that passes only the first test goes through the list again, in float64.
- One that has converged, but is too inexact for its gradient, goes through it again too.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import can_select, on_device
from torchvi._core.tensors import Array, full_precision
from torchvi.engine import stopping
from torchvi.engine.attempt import GRADIENT_RTOL, Attempt, Methods, Task, next_attempt
from torchvi.engine.failure import describe, report
from torchvi.engine.functional import solve_transformed, transforms_at_work
from torchvi.engine.initial_state import Start, given_dtype
from torchvi.engine.method import Method
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome, Subset
from torchvi.engine.placement import widest
from torchvi.engine.solution import Solution, Status, has_no_answer
from torchvi.engine.stopping import RUNNING
from torchvi.problems.base import Iterate, Problem

# Finishing aims at these residuals in turn. They suffice for condition numbers of 10⁸ and 10¹².
_FINISHING_RTOLS = 1e-11, 2e-15
# Each time it may take four times as many steps as the solve did, and at least so many.
_FEWEST_FINISHING_STEPS = 1000
_CONVERGED, _INACCURATE = Status.CONVERGED.value, Status.INACCURATE.value
_TOO_ROUGH = (
    "The gradient may be far off for {}. The tolerance was met, but a gradient needs a more exact "
    "x there, which was not reached. Raise max_steps, or pass backward='unrolled'. If no gradient "
    "is needed, solve under torch.no_grad()."
)


def drive(
    methods: Methods, problem: Problem, init: Array | Solution | None, options: ResolvedOptions
) -> Solution:
    """Solve a batch of problems, and report the samples that fail as the options ask."""
    remarks: list[str] = []

    def solve(methods: Methods, problem: Problem, init: Array | Solution | None) -> Solution:
        like = given_dtype(problem, init)
        if like.is_meta:
            raise ValueError(
                "problem is on the meta device, which has no values to test for convergence. "
                "Use tv.Unrolled(solver, steps) for a fixed number of steps."
            )
        problem, own = on_device(problem, like), options
        if options.rtol is None and problem.rtol is not None:
            own = replace(options, rtol=problem.rtol)
        with full_precision(like.device, convolutions=not like.is_cpu):
            task = Task(methods, problem, Start.of(problem, init, like), own, remarks)
            outcome = _solve(task, insist=options.compiled is True)
            return _confirmed(task, outcome).solution(problem, like.dtype)

    def report_failures(solution: Solution) -> None:
        name = type(methods).__name__ if isinstance(methods, Method) else "The solve"
        if solution.status.any() and options.on_failure != "ignore":
            remarks.extend(problem.advice(solution.x))
        if message := describe(solution, name, remarks):
            report(options.on_failure, message, solution)

    if transforms_at_work():
        return solve_transformed(solve, report_failures, methods, problem, init, options)
    solution = solve(methods, problem, init)
    report_failures(solution)
    return solution


def _solve(task: Task, insist: bool = False) -> Outcome:
    """Run the task's methods in turn. If `insist`, the first must be a kernel."""
    methods, problem = task.methods, task.problem
    queue = iter(
        [methods] if isinstance(methods, Method) else methods(problem, task.start, task.options)
    )
    first = next_attempt(task, queue, insist)
    assert first is not None, "The last method of a list must take every problem."
    return _completed(task, first, queue)


class _Sequel(NamedTuple):
    """What became of some samples after an attempt."""

    samples: Subset
    outcome: Outcome
    better: Tensor
    """Where in the whole batch this outcome replaces the attempt's."""


def _completed(task: Task, attempt: Attempt, queue: Iterator[Method[Any]]) -> Outcome:
    """An attempt's outcome, with better answers for the samples that need them."""
    like, rough = task.start.like, attempt.too_rough_for_gradient()
    if rough is None and not attempt.outcome.termination.status.any():
        return attempt.differentiable(None, like)
    outcome = attempt.outcome.to(like)
    found = [_handed_on(task, outcome, queue)]
    if not attempt.method.ends_exactly:
        found.append(_finished(task, outcome))
    if rough is not None:
        found.append(_tightened(task, outcome, rough.to(like.device)))
    sequels = [sequel for sequel in found if sequel is not None]
    replaced = torch.stack([sequel.better for sequel in sequels]).any(0) if sequels else None
    outcome = attempt.differentiable(replaced, like)
    for samples, later, better in sequels:
        outcome = samples.merge(outcome, later, better)
    return outcome


def _handed_on(task: Task, outcome: Outcome, queue: Iterator[Method[Any]]) -> _Sequel | None:
    """Give the unsolved samples to the next method."""
    unsolved = (outcome.termination.status == RUNNING) & (outcome.steps < task.options.max_steps)
    if not unsolved.any():
        return None
    samples, rest = task.subset(unsolved, outcome)
    attempt = next_attempt(rest, queue)
    return attempt and _Sequel(samples, _completed(rest, attempt, queue), unsolved)


def _finished(task: Task, outcome: Outcome) -> _Sequel | None:
    """Solve the inaccurate samples further, in float64."""
    if not (doubtful := outcome.termination.status == _INACCURATE).any():
        return None
    like, options, start = task.start.like, task.options, outcome
    rtol = options.relative(like.dtype)
    aims = [aim for aim in _FINISHING_RTOLS if aim < rtol]
    if not aims and like.dtype == torch.float64:
        return None
    if options.mode(task.problem.unique) == "unrolled":
        # Steps that are to be differentiated must run from the user's start.
        x = outcome.reference(task.problem)
        first = task.start.point or Iterate(x, torch.zeros_like(outcome.point.multiplier))
        point = Iterate(*(t.expand(*doubtful.shape, -1) for t in first))
        start = outcome._replace(point=point, steps=torch.zeros_like(outcome.steps))
    samples, rest = task.subset(doubtful, start)
    later = _in_float64(rest, max(aims, default=rtol), int(outcome.steps[doubtful].max()))
    if later is None:
        return None
    status = torch.where(later.termination.status == _CONVERGED, _CONVERGED, _INACCURATE)
    return _Sequel(samples, later.with_status(status), _improved(samples, outcome, later))


def _tightened(task: Task, outcome: Outcome, rough: Tensor) -> _Sequel | None:
    """Solve further the samples at which a gradient could be far off, or say that it may be."""
    like, (samples, rest) = task.start.like, task.subset(rough, outcome)
    if stopping.checks_error(task.problem, task.options, like):
        later = _in_float64(rest, GRADIENT_RTOL, int(outcome.steps[rough].max()))
        if later is None:
            return None
    else:
        rtol = min(task.options.relative(like.dtype), stopping.CHECKED_UP_TO)
        later = _solve(replace(rest, options=replace(rest.options, rtol=rtol, atol=0.0)))
        if (unsure := samples.spread(later.termination.status != _CONVERGED)).any():
            report(task.options.on_failure, _TOO_ROUGH.format(task.options.name_samples(unsure)))
    status = torch.zeros_like(later.termination.status)
    return _Sequel(samples, later.with_status(status), _improved(samples, outcome, later))


def _in_float64(task: Task, rtol: float, steps: int) -> Outcome | None:
    """Aim at a smaller `rtol` in float64, after a solve that took so many `steps`."""
    like, options = task.start.like, task.options
    limit = min(max(4 * steps, _FEWEST_FINISHING_STEPS), options.max_steps)
    accepted = options.relative(like.dtype) if task.accepted_rtol is None else task.accepted_rtol
    aim = replace(options, rtol=rtol, max_steps=limit)
    try:
        return _solve(replace(task.to(widest(like)), options=aim, accepted_rtol=accepted)).to(like)
    except (RuntimeError, TypeError) as error:
        if can_select(task.problem):
            raise
        task.remarks.append(f"Float64 might have helped, but f failed in it: {error}")
        return None


def _improved(samples: Subset, outcome: Outcome, later: Outcome) -> Tensor:
    """Where `later` is the better. A method that stalls may end in a worse place than it began."""
    status, residual = later.termination
    closer = samples.spread(residual) <= outcome.termination.residual
    return samples.spread(status == _CONVERGED) | (closer & samples.spread(~has_no_answer(status)))


def _confirmed(task: Task, outcome: Outcome) -> Outcome:
    """A ray proves a sample unbounded only if it has a feasible point. Look for one if need be."""
    status = outcome.termination.status
    if not status.any() or not (unbounded := status == Status.UNBOUNDED.value).any():
        return outcome
    with torch.no_grad():
        samples, rest = task.subset(unbounded, outcome)
        if (problem := rest.problem.feasibility(task.start.like)) is None:
            return outcome
        start, options = (
            Start(task.start.like, aside=samples.aside),
            replace(task.options, history=False),
        )
        search = _solve(replace(rest, problem=problem, start=start, options=options))
    found = samples.spread(search.termination.status)
    return outcome.with_status(found.where(has_no_answer(found) | (found == RUNNING), status))
