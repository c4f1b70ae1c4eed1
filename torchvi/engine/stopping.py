"""The tests that give a sample its status: its residual, its error and its certificates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import can_select, mask_samples
from torchvi._core.implicit import MOST_ERROR as MOST_ERROR
from torchvi._core.substitution import converted, slots
from torchvi._core.tensors import on_host
from torchvi._core.vectors import square
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.solution import Status, has_no_answer
from torchvi.problems.base import Iterate, Problem, Residual
from torchvi.problems.error_bound import Accuracy

# Plain integers, which a compiler can trace. A running sample is one that the limit may yet stop.
RUNNING = Status.MAX_STEPS.value
_CONVERGED, _DIVERGED = Status.CONVERGED.value, Status.DIVERGED.value
_NOT_FINITE = Status.NOT_FINITE.value

CHECKED_UP_TO = 1e-5
"""A caller who asks for a looser rtol than this gets just that residual."""


class Termination(NamedTuple):
    """A status and the largest residual for each sample, `(*batch,)`."""

    status: Tensor
    residual: Tensor


def check_convergence(
    problem: Problem, point: Iterate, reference_scale: Tensor, options: ResolvedOptions
) -> Termination:
    """Test a point against the problem's own residual."""
    residual = problem.measure(point, reference_scale)
    met = _within(residual, options, point.x.dtype)
    finite = (residual.value + residual.scale).isfinite().all(-1)
    finite = finite & square(point.x).squeeze(-1).isfinite()
    own = torch.stack(
        [(~met).to(reference_scale), (~finite).to(reference_scale), residual.value.amax(-1)], -1
    )
    missed, broken, worst = problem.largest(own).unbind(-1)  # One process's failure is everyone's.
    status = torch.where(broken > 0, _DIVERGED, torch.where(missed > 0, RUNNING, _CONVERGED))
    return Termination(status, worst)


def check_residual(residual: Residual, options: ResolvedOptions, like: Tensor) -> Termination:
    """Test the residual that a direct method reports. NaN marks data that are not finite."""
    worst = residual.value.amax(-1)
    status = (~_within(residual, options, like.dtype)).long()  # That is RUNNING or CONVERGED.
    if status.any():
        status = status.masked_fill(worst.isnan(), _NOT_FINITE)
    return Termination(status, worst.to(like.dtype))


def checks_error(problem: Problem, options: ResolvedOptions, like: Tensor) -> bool:
    """Whether a converged x must also be shown to be near the solution."""
    tight = options.relative(like.dtype) <= max(CHECKED_UP_TO, problem.rtol or 0.0)
    return tight and options.atol == 0 and problem.unique and not problem.distributed


@torch.no_grad()
def estimate_error(
    problem: Problem,
    point: Iterate,
    reference_scale: Tensor,
    status: Tensor,
    wanted: Tensor,
    accuracy: Accuracy,
    estimator: Callable[[Problem], Callable[..., Tensor]] = lambda problem: problem.error,
) -> Tensor:
    """The estimated relative error in x of the `wanted` samples, `(*batch,)`."""
    point = Iterate(*(t.detach() for t in point))
    if (lost := has_no_answer(status)).any():
        problem = mask_samples(problem, lost)
        point = Iterate(*(t.masked_fill(lost.unsqueeze(-1), 0.0) for t in point))
    problem, own = problem.sized(point.x.shape[-1]), can_select(problem)
    if not own or any(slot.tensor.is_inference() for slot in slots(problem)):
        problem = converted(problem, _for_autograd)
    try:
        with torch.autograd.set_detect_anomaly(False):  # A NaN here only means "in doubt".
            error = estimator(problem)(point, reference_scale, wanted.unsqueeze(-1), accuracy)
        return error.squeeze(-1)
    except RuntimeError:
        if own:
            raise
        return torch.full_like(point.x[..., 0], torch.inf)  # Autograd cannot follow the user's f.


def _for_autograd(value: Any) -> Any:
    """A copy of a tensor that was made in inference mode, since autograd cannot save those."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def check_certificate(
    problem: Problem, point: Iterate, certificate: Iterate, status: Tensor
) -> Tensor:
    """Update the status of the running samples that a ray or a Farkas vector proves unsolvable."""
    # A ray is tested from the origin, since adding it to a distant point would round it away.
    ray, y = certificate
    origin = Iterate(torch.zeros_like(ray), torch.zeros_like(y))
    infeasible = problem.infeasible(Iterate(point.x, y), origin._replace(x=point.x))
    return _proved(status, infeasible, problem.unbounded(origin._replace(x=ray), origin))


def check_infeasibility(
    problem: Problem, point: Iterate, earlier: Iterate, status: Tensor
) -> Tensor:
    """Update the status of the running samples that two iterates prove to have no solution."""
    return _proved(status, problem.infeasible(point, earlier), problem.unbounded(point, earlier))


def _proved(status: Tensor, infeasible: Tensor, unbounded: Tensor) -> Tensor:
    for found, name in ((infeasible, Status.INFEASIBLE), (unbounded, Status.UNBOUNDED)):
        status = torch.where(found.squeeze(-1) & (status == RUNNING), name.value, status)
    return status


@torch.no_grad()
def update_reference_scale(
    problem: Problem,
    reference_scale: Tensor,
    multiplier: Tensor,
    visited: Tensor,
    candidates: Tensor,
    options: ResolvedOptions,
) -> Tensor:
    """Where x = 0 is itself a solution, let a `visited` point stand for the problem's size.

    No relative error can be met on the way to zero. In every other case the test ignores where the
    iteration has been, so that a distant start cannot loosen it.
    """
    if on_host(candidates) and not candidates.any():
        return reference_scale
    zeros = torch.zeros_like(visited)
    solved = (
        check_convergence(problem, Iterate(zeros, multiplier), zeros, options).status == _CONVERGED
    )
    return torch.where(candidates & solved.unsqueeze(-1), visited, reference_scale)


def _within(residual: Residual, options: ResolvedOptions, dtype: torch.dtype) -> Tensor:
    tolerance = options.relative(dtype) * residual.scale
    return (residual.value <= (tolerance + options.atol if options.atol else tolerance)).all(-1)
