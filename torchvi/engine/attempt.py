"""One method's turn: choose it, run it where it belongs, and test what it found."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchvi._core.batching import can_select
from torchvi._core.precision import exact_convolutions
from torchvi._core.substitution import cast_module
from torchvi._core.tensors import cast
from torchvi._core.vectors import divide
from torchvi.engine import stopping
from torchvi.engine.adjoints import Adjoint, adjoint_for, needs_gradient
from torchvi.engine.initial_state import Start, initialise
from torchvi.engine.loop import progress_bar
from torchvi.engine.method import DirectMethod, IterativeMethod, Kernel, Method, UnsuitableError
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome, Subset
from torchvi.engine.placement import obstacle, workplace
from torchvi.engine.solution import Status, has_no_answer
from torchvi.engine.stopping import MOST_ERROR
from torchvi.problems.base import Iterate, Problem, Residual
from torchvi.problems.error_bound import Accuracy
from torchvi.problems.vi import VI

Methods: TypeAlias = Method[Any] | Callable[[Any, Start, ResolvedOptions], Iterable[Method[Any]]]
"""One method, or a function that lists those for a problem, in order. It may yield them lazily."""

# The error estimate may take twice as many products as the solve took steps, and at least so many.
_FEWEST_PRODUCTS = 200
# At a loose tolerance, a gradient is taken only at an x whose estimated error is below this.
_USABLE_ERROR = 0.05
# At the usual one, kinks are looked for if the error is over so many times rtol.
_AMPLIFIED = 5.0
GRADIENT_RTOL = 1e-8
"""The residual to which a sample near a kink is then solved, in float64."""
_ROUNDING = 1e-15
_CONVERGED, _INACCURATE = Status.CONVERGED.value, Status.INACCURATE.value


@dataclass(frozen=True)
class Task:
    """Samples to solve, with the methods for them."""

    methods: Methods
    problem: Problem
    start: Start
    options: ResolvedOptions
    remarks: list[str]
    """Sentences to add to the report of a failure."""
    accepted_rtol: float | None = None
    """While finishing, the caller's rtol. That of the options is then only an aim."""

    def subset(self, mask: Tensor, outcome: Outcome) -> tuple[Subset, "Task"]:
        """The task for some samples, from where `outcome` left them and with the steps left."""
        samples, methods = Subset(mask, can_select(self.problem)), self.methods
        unrolled = self.options.mode(self.problem.unique) == "unrolled"
        point = Iterate(*(samples.take(t if unrolled else t.detach()) for t in outcome.point))
        reference = outcome.reference_scale
        reference = None if reference is None else samples.take(reference)
        left = max(self.options.max_steps - int(outcome.steps[mask].max()), 0)

        def in_batch(picked: Tensor) -> Tensor:
            picked, outer = samples.spread(picked.to(mask.device)), self.options.in_batch
            return picked if outer is None else outer(picked)

        return samples, replace(
            self,
            methods=samples.select(methods) if isinstance(methods, Method) else methods,
            problem=samples.select(self.problem),
            start=Start(self.start.like, point, reference, samples.aside),
            options=replace(self.options, max_steps=left, in_batch=in_batch),
        )

    def to(self, like: Tensor) -> "Task":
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


class Attempt(NamedTuple):
    """One method's outcome, in the dtype and on the device where it ran."""

    method: Method[Any]
    task: Task
    outcome: Outcome
    adjoint: Adjoint

    def too_rough_for_gradient(self) -> Tensor | None:
        """The converged samples at whose x the gradient could be far off.

        That is so if a loose tolerance leaves x itself far off, or if the error in x leaves open
        whether some constraint binds.
        """
        problem, options, like = self.task.problem, self.task.options, self.task.start.like
        if self.method.ends_exactly or self.task.accepted_rtol is not None:
            return None
        loose = not stopping.checks_error(problem, options, like)
        # Direct methods end far below the tolerance. With multipliers, some kink is always near.
        coarse = isinstance(self.method, IterativeMethod) and isinstance(problem, VI)
        if not (loose or (coarse and options.relative(like.dtype) > GRADIENT_RTOL)):
            return None
        # A problem with a tolerance of its own has adjoints that allow for it.
        general = problem.rtol is None and problem.unique and not problem.distributed
        if not (general and options.mode(True) == "implicit" and needs_gradient(problem)):
            return None
        point, _, (status, _), steps, _ = self.outcome
        reference, converged = self.outcome.reference(problem), status == _CONVERGED
        residual = problem.sized(point.x.shape[-1]).measure(point, reference)
        if not (residual.value.requires_grad and converged.any()):
            return None
        most = _USABLE_ERROR if loose else _AMPLIFIED * options.relative(like.dtype)
        products = max(2 * int(steps.max()), _FEWEST_PRODUCTS)
        accuracy = Accuracy(most, _relative(residual).detach(), products)
        at = problem, point, reference, status, converged, accuracy
        error = stopping.estimate_error(
            *at, lambda p: p.error_for_gradient if loose else p.error_near_kink
        )
        rough = converged & ~(error <= most)
        return rough if rough.any() else None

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


def next_attempt(task: Task, queue: Iterator[Method[Any]], insist: bool = False) -> Attempt | None:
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
            if isinstance(method, Kernel):
                return _solve_directly(method, placed)
            with exact_convolutions:
                if isinstance(method, DirectMethod):
                    return _solve_directly(method, placed)
                assert isinstance(method, IterativeMethod)
                return _iterate(method, placed)
        except UnsuitableError as error:
            if method is task.methods:
                raise
            reasons.append(str(error))
    return None


def _solve_directly(method: DirectMethod[Any], task: Task) -> Attempt:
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
    return Attempt(method, task, _accepted(task, outcome, found.error), adjoint)


def _iterate(method: IterativeMethod[Any, Any], task: Task) -> Attempt:
    problem, options = task.problem, task.options
    if method.step_budget is not None and method.step_budget < options.max_steps:
        options = replace(options, max_steps=method.step_budget)
    method = method.with_options(options)
    adjoint = adjoint_for(method, problem, options)
    outcome = adjoint.run(
        method, problem, initialise(problem, task.start, method.settings, options)
    )
    return Attempt(method, task, _accepted(task, outcome, None), adjoint)


def _accepted(task: Task, outcome: Outcome, error: Tensor | None) -> Outcome:
    """The outcome, with the status INACCURATE where a small residual may hide a large `error`."""
    (status, _), point, like = outcome.termination, outcome.point, task.start.like
    problem, finishing = task.problem, task.accepted_rtol is not None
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
            reached = _relative(problem.sized(point.x.shape[-1]).measure(point, reference))
        wanted = (reached[..., 0] <= task.accepted_rtol) & ~has_no_answer(status)
    if not wanted.any():
        return outcome
    accuracy = Accuracy(MOST_ERROR, reached, max(2 * int(outcome.steps.max()), _FEWEST_PRODUCTS))
    error = stopping.estimate_error(problem, point, reference, status, wanted, accuracy)
    trusted = wanted & (error <= MOST_ERROR)
    # With no finite estimate at so small a residual, the solution may not be unique.
    if finishing and (singular := converged & error.isinf()).any():
        at = problem, point, reference, status, singular, accuracy
        distance = stopping.estimate_error(*at, lambda problem: problem.error_if_singular)
        trusted = trusted | (singular & ((distance <= MOST_ERROR) | distance.isinf()))
    status = status.masked_fill(converged, _INACCURATE).masked_fill(trusted, _CONVERGED)
    return outcome.with_status(status)


def _relative(residual: Residual) -> Tensor:
    """The largest residual over its scale, `(*batch, 1)`."""
    return divide(*residual).amax(-1, keepdim=True).clamp(min=_ROUNDING)
