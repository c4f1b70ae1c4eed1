"""Deciding when a sample is finished."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.tensors import on_host
from torchvi._core.vectors import square
from torchvi.engine.options import Controls
from torchvi.engine.solution import Status
from torchvi.problems.base import Iterate, Problem, Residual

# Plain integers, which a compiler can trace. A running sample is one that the limit may yet stop.
RUNNING = Status.MAX_STEPS.value
_CONVERGED, _DIVERGED = Status.CONVERGED.value, Status.DIVERGED.value


class Termination(NamedTuple):
    """A status and the largest residual for each sample, `(*batch,)`."""

    status: Tensor
    residual: Tensor


def check_convergence(
    problem: Problem, point: Iterate, reference_scale: Tensor, options: Controls
) -> Termination:
    """Test a point against the problem's own residual."""
    residual = problem.measure(point, reference_scale)
    met = _within(residual, options)
    finite = (residual.value + residual.scale).isfinite().all(-1)
    finite = finite & square(point.x).squeeze(-1).isfinite()
    own = torch.stack(
        [(~met).to(reference_scale), (~finite).to(reference_scale), residual.value.amax(-1)], -1
    )
    missed, broken, worst = problem.largest(own).unbind(-1)  # One process's failure is everyone's.
    status = torch.where(broken > 0, _DIVERGED, torch.where(missed > 0, RUNNING, _CONVERGED))
    return Termination(status, worst)


def check_infeasibility(
    problem: Problem, point: Iterate, earlier: Iterate, status: Tensor
) -> Tensor:
    """Update the status of the running samples that two iterates prove to have no solution."""
    for found, name in (
        (problem.infeasible(point, earlier), Status.INFEASIBLE),
        (problem.unbounded(point, earlier), Status.UNBOUNDED),
    ):
        status = torch.where(found.squeeze(-1) & (status == RUNNING), name.value, status)
    return status


@torch.no_grad()
def update_reference_scale(
    problem: Problem,
    reference_scale: Tensor,
    multiplier: Tensor,
    visited: Tensor,
    candidates: Tensor,
    options: Controls,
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


def _within(residual: Residual, options: Controls) -> Tensor:
    tolerance = options.atol + options.relative(residual.value.dtype) * residual.scale
    return (residual.value <= tolerance).all(-1)
