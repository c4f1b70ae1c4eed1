"""The one way through a solve: run each method on the samples still unsolved, and give the status.

A sample has converged when its residual is within the tolerance and its estimated error is small.
One that passes only the first test is solved further in float64, by the same list of methods.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchvi._core.batching import can_select, on_device
from torchvi._core.closures import NotReproducedError
from torchvi._core.substitution import cast_module
from torchvi._core.tensors import Array, cast, full_precision
from torchvi._core.vectors import divide
from torchvi.engine import stopping
from torchvi.engine.adjoints import Adjoint, adjoint_for, needs_gradient
from torchvi.engine.failure import describe, report
from torchvi.engine.functional import solve_transformed, transforms_at_work
from torchvi.engine.initial_state import Start, given_dtype, initialise
from torchvi.engine.loop import progress_bar
from torchvi.engine.method import DirectMethod, IterativeMethod, Kernel, Method, UnsuitableError
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome, Subset
from torchvi.engine.placement import obstacle, widest, workplace
from torchvi.engine.solution import Solution, Status, has_no_answer
from torchvi.engine.stopping import MOST_ERROR, RUNNING
from torchvi.problems.base import Form, Iterate, Problem
from torchvi.problems.error_bound import Accuracy

Methods: TypeAlias = Method[Any] | Callable[[Any, Start, ResolvedOptions], Iterable[Method[Any]]]
"""One method, or a function that lists those for a problem, in order. It may yield them lazily."""

# Finishing aims at this residual, which is enough for condition numbers up to 10⁸.
_FINISHING_RTOL, _ROUNDING = 1e-11, 1e-15
# The error estimate may take twice as many products as the solve took steps, and finishing four
# times as many steps. Each may take at least this many.
_FEWEST_PRODUCTS, _FEWEST_FINISHING_STEPS = 200, 1000
_CONVERGED, _INACCURATE = Status.CONVERGED.value, Status.INACCURATE.value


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
        with full_precision(like.device):
            task = _Task(methods, problem, Start.of(problem, init, like), own, remarks)
            return _confirmed(task, _solve(task)).solution(problem, like.dtype)

    def report_failures(solution: Solution) -> None:
        name = type(methods).__name__ if isinstance(methods, Method) else "The solve"
        if message := describe(solution, name, remarks):
            report(options.on_failure, message, solution)

    if transforms_at_work():
        return solve_transformed(solve, report_failures, methods, problem, init, options)
    solution = solve(methods, problem, init)
    report_failures(solution)
    return solution


@dataclass(frozen=True)
class _Task:
    """Samples to solve, with the methods for them."""

    methods: Methods
    problem: Problem
    start: Start
    options: ResolvedOptions
    remarks: list[str]
    """Sentences to add to the report of a failure."""
    accepted_rtol: float | None = None
    """While finishing, the caller's rtol. That of the options is then only an aim."""

    def subset(self, samples: Subset, outcome: Outcome, max_steps: int) -> "_Task":
        """The task for some samples, from where `outcome` left them."""
        like, reference = self.start.like, outcome.reference_scale
        unrolled = self.options.mode(self.problem.unique) == "unrolled"
        point = Iterate(*(samples.take(t if unrolled else t.detach()) for t in outcome.point))
        start = Start(
            like, point, None if reference is None else samples.take(reference), samples.aside
        )
        methods = samples.select(self.methods) if isinstance(self.methods, Method) else self.methods
        return replace(
            self,
            methods=methods,
            problem=samples.select(self.problem),
            start=start,
            options=replace(self.options, max_steps=max_steps),
        )

    def to(self, like: Tensor) -> "_Task":
        """The task in the dtype and on the device of `like`, with the same tolerance."""
        old, point, reference, aside = self.start
        if like.dtype == old.dtype and like.device == old.device:
            return self
        problem = self.problem.to_precision(like, old, self.start.point_or_zeros)
        reference, aside = (None if t is None else cast(t, like) for t in (reference, aside))
        point = point and Iterate(*(cast(t, like) for t in point))
        methods = (
            cast_module(self.methods, like) if isinstance(self.methods, Method) else self.methods
        )
        return replace(
            self,
            methods=methods,
            problem=problem,
            start=Start(like, point, reference, aside),
            options=replace(self.options, rtol=self.options.relative(old.dtype)),
        )


class _Attempt(NamedTuple):
    """One method's outcome, in the dtype and on the device where it ran."""

    method: Method[Any]
    task: _Task
    outcome: Outcome
    adjoint: Adjoint

    def differentiable(self, replaced: Tensor | None, like: Tensor) -> Outcome:
        """The outcome like `like`, with a gradient for each answer that is not `replaced`."""
        outcome, problem = self.outcome, self.task.problem
        if needs_gradient(problem):
            skipped = has_no_answer(outcome.termination.status)
            if replaced is not None:
                skipped = skipped | replaced.to(skipped.device)
            if replaced is None or not skipped.all():
                point = self.adjoint.attach(problem, outcome, skipped, self.task.options)
                outcome = outcome._replace(point=point)
        return outcome.to(like)


def _solve(task: _Task) -> Outcome:
    """Run the task's methods in turn."""
    methods = task.methods
    listed = (
        [methods]
        if isinstance(methods, Method)
        else methods(task.problem, task.start, task.options)
    )
    queue = iter(listed)
    first = _next_attempt(task, queue, task.options.compiled is True)
    assert first is not None, "The last method of a list must take every problem."
    return _completed(task, first, queue)


def _next_attempt(task: _Task, queue: Iterator[Method[Any]], insist: bool) -> _Attempt | None:
    """Run the next method that takes the task. If `insist`, that must be a kernel."""
    reasons: list[str] = []
    for method in queue:
        if insist and not isinstance(method, Kernel):
            why = " and ".join(dict.fromkeys(reasons)) or "this method or problem has none"
            raise ValueError(
                f"compiled=True was given, but no kernel fits, because {why}. "
                "Leave compiled out to use tensor operations."
            )
        if reason := obstacle(method, task.problem, task.start.like, task.options):
            reasons.append(reason)
            continue
        placed = task.to(workplace(method, task.start.like))
        try:
            if isinstance(method, DirectMethod):
                return _solve_directly(method, placed)
            assert isinstance(method, IterativeMethod)
            return _iterate(method, placed)
        except UnsuitableError as error:
            if method is task.methods:
                raise
            reasons.append(str(error))
    return None


def _completed(task: _Task, attempt: _Attempt, queue: Iterator[Method[Any]]) -> Outcome:
    """An attempt's outcome, with better answers for the samples that it did not solve."""
    like, limit = task.start.like, task.options.max_steps
    if not attempt.outcome.termination.status.any():
        return attempt.differentiable(None, like)
    outcome, droppable = attempt.outcome.to(like), can_select(task.problem)
    status, later = outcome.termination.status, []
    if (unsolved := (status == RUNNING) & (outcome.steps < limit)).any():
        samples = Subset(unsolved, droppable)
        rest = task.subset(samples, outcome, limit - int(outcome.steps[unsolved].max()))
        if (following := _next_attempt(rest, queue, False)) is not None:
            later.append((samples, _completed(rest, following, queue), unsolved))
    if task.accepted_rtol is None and not attempt.method.in_float64:
        samples = Subset(status == _INACCURATE, droppable)
        if samples.mask.any() and (finished := _finished(task, outcome, samples)) is not None:
            later.append((samples, *finished))
    replaced = torch.stack([mask for _, _, mask in later]).any(0) if later else None
    outcome = attempt.differentiable(replaced, like)
    for samples, better, mask in later:
        outcome = samples.merge(outcome, better, mask)
    return outcome


def _finished(task: _Task, outcome: Outcome, samples: Subset) -> tuple[Outcome, Tensor] | None:
    """Solve some samples further in float64. Return that outcome, and where it is the better."""
    options, like, steps = task.options, task.start.like, int(outcome.steps[samples.mask].max())
    rtol, limit = options.relative(like.dtype), options.max_steps - steps
    if options.mode(task.problem.unique) == "unrolled":
        # Steps that are to be differentiated must run from the user's start.
        x = outcome.reference(task.problem)
        first = task.start.point or Iterate(x, torch.zeros_like(outcome.point.multiplier))
        start = outcome._replace(point=Iterate(*(t.expand(*x.shape[:-1], -1) for t in first)))
        limit = options.max_steps
    else:
        start = outcome
    rest = task.subset(samples, start, min(limit, max(4 * steps, _FEWEST_FINISHING_STEPS)))
    aim = replace(rest.options, rtol=min(rtol, _FINISHING_RTOL), compiled=options.compiled and None)
    try:
        later = _solve(replace(rest.to(widest(like)), options=aim, accepted_rtol=rtol)).to(like)
    except (RuntimeError, TypeError, NotReproducedError) as error:
        if can_select(task.problem):
            raise
        task.remarks.append(f"They could not be finished in float64, where f failed: {error}")
        return None
    # A method may end in a worse place, if it converges at all only to a loose tolerance.
    status, residual = later.termination
    trusted = status == _CONVERGED
    closer = samples.spread(residual) <= outcome.termination.residual
    better = samples.spread(trusted) | (closer & samples.spread(~has_no_answer(status)))
    return later.with_status(torch.where(trusted, _CONVERGED, _INACCURATE)), better


def _solve_directly(method: DirectMethod[Any], task: _Task) -> _Attempt:
    problem, options, (like, start, _, aside) = task.problem, task.options, task.start
    with progress_bar(method, options, 1) as show:
        found = method.solve(problem, start, like, options)
        show(0, 0)
    point = found.point
    with torch.no_grad():
        if found.residual is None:
            reference = problem.project(torch.zeros_like(point.x))
            status, residual = stopping.check_convergence(problem, point, reference, options)
            status = status.masked_fill(status == Status.DIVERGED.value, Status.NOT_FINITE.value)
        else:
            status, residual = stopping.check_residual(found.residual, options, like)
        if aside is not None:
            status = status.masked_fill(aside, Status.NOT_FINITE.value)
        if status.any():
            if found.certificate is not None:
                status = stopping.check_certificate(problem, point, found.certificate, status)
            bad = (status == Status.NOT_FINITE.value).unsqueeze(-1)
            point = point._replace(x=point.x.masked_fill(bad, torch.nan))
    outcome = Outcome(
        point, None, stopping.Termination(status, residual), found.steps, found.history
    )
    adjoint = found.adjoint or adjoint_for(method, problem, options)
    return _Attempt(method, task, _accepted(task, problem, outcome, found.error), adjoint)


def _iterate(method: IterativeMethod[Any, Any], task: _Task) -> _Attempt:
    options, start = task.options, task.start
    if method.budget is not None and method.budget < options.max_steps:
        options = replace(options, max_steps=method.budget)
    method = method.with_options(options)
    form = Form(task.problem)
    if type(method).prepare is not IterativeMethod.prepare:
        point = start.point_or_zeros(task.problem)
        form = method.prepare(task.problem, point, start.point is not None) or form
        start = Start(start.like, start.point and form.lift(point), None, start.aside)
    adjoint = adjoint_for(method, task.problem, options)
    outcome = adjoint.run(
        method, form.problem, initialise(form.problem, start, method.settings, options)
    )
    outcome = _accepted(task, form.problem, outcome, None)
    if form.problem is not task.problem:
        outcome = outcome._replace(point=form.recover(outcome.point), reference_scale=None)
    return _Attempt(method, task, outcome, adjoint)


def _accepted(task: _Task, problem: Problem, outcome: Outcome, error: Tensor | None) -> Outcome:
    """The outcome, with the status INACCURATE where a small residual may hide a large `error`."""
    (status, _), point, like = outcome.termination, outcome.point, task.start.like
    finishing = task.accepted_rtol is not None
    if not (finishing or stopping.checks_error(problem, task.options, like)) or not point.x.numel():
        return outcome
    if error is not None:
        if (small := error <= MOST_ERROR).all():
            return outcome
        return outcome.with_status(status.masked_fill((status == _CONVERGED) & ~small, _INACCURATE))
    reference, converged = outcome.reference(problem), status == _CONVERGED
    reached: Tensor | float = task.options.relative(like.dtype)
    wanted = converged
    if task.accepted_rtol is not None:  # A sample that missed the aim may still be near enough.
        with torch.no_grad():
            value, scale = problem.sized(point.x.shape[-1]).measure(point, reference)
        reached = divide(value, scale).amax(-1, keepdim=True).clamp(min=_ROUNDING)
        wanted = (reached[..., 0] <= task.accepted_rtol) & ~has_no_answer(status)
    if not wanted.any():
        return outcome
    accuracy = Accuracy(MOST_ERROR, reached, max(2 * int(outcome.steps.max()), _FEWEST_PRODUCTS))
    error = stopping.estimate_error(problem, point, reference, status, wanted, accuracy)
    trusted = wanted & (error <= MOST_ERROR)
    if finishing:
        # With no finite estimate at this residual, the solution is not unique to working precision.
        trusted = trusted | (converged & error.isinf())
    status = status.masked_fill(converged, _INACCURATE).masked_fill(trusted, _CONVERGED)
    return outcome.with_status(status)


def _confirmed(task: _Task, outcome: Outcome) -> Outcome:
    """A ray proves a sample unbounded only if it has a feasible point. Look for one if need be."""
    status = outcome.termination.status
    if not status.any() or not (unbounded := status == Status.UNBOUNDED.value).any():
        return outcome
    samples = Subset(unbounded, can_select(task.problem))
    with torch.no_grad():
        if (problem := samples.select(task.problem).feasibility(task.start.like)) is None:
            return outcome
        methods = samples.select(task.methods) if isinstance(task.methods, Method) else task.methods
        options = replace(task.options, history=False, compiled=task.options.compiled and None)
        search = _Task(methods, problem, Start(task.start.like, aside=samples.aside), options, [])
        found = samples.spread(_solve(search).termination.status)
    return outcome.with_status(
        torch.where(has_no_answer(found) | (found == RUNNING), found, status)
    )
