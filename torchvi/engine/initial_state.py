"""From what the user passed to a checked starting point with the whole batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import HALF, Array, widened
from torchvi._core.vectors import norm, positive_or, square
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.parameters import Settings
from torchvi.engine.solution import Solution, Status
from torchvi.engine.stopping import Termination, check_convergence, update_reference_scale
from torchvi.problems.base import Iterate, Problem


class Start(NamedTuple):
    """What is known of a solve before a method begins."""

    like: Tensor
    """An empty tensor of the dtype and device to work in."""
    point: Iterate | None = None
    """The user's `init`, or where the method before ended."""
    reference_scale: Tensor | None = None
    aside: Tensor | None = None
    """The samples that are not to be solved, if they could not be dropped from the problem."""

    @classmethod
    def of(cls, problem: Problem, init: Array | Solution | None, like: Tensor) -> "Start":
        return cls(widened(like), None if init is None else given_point(problem, init))

    def point_or_zeros(self, problem: Problem) -> Iterate:
        return zero_point(problem, self.like) if self.point is None else self.point


class InitialState(NamedTuple):
    """Where a solve begins. Every tensor has the whole batch."""

    point: Iterate
    reference_scale: Tensor
    termination: Termination

    @property
    def bad(self) -> Tensor:
        """Which samples have data that is not finite, or are set aside."""
        return self.termination.status == _NOT_FINITE

    def without(self, bad: Tensor) -> Iterate:
        """The starting point, with zeros for the `bad` samples."""
        return Iterate(*(torch.where(bad.unsqueeze(-1), 0.0, t) for t in self.point))


_NOT_FINITE, _DIVERGED = Status.NOT_FINITE.value, Status.DIVERGED.value


def given_dtype(problem: Problem, init: Array | Solution | None) -> Tensor:
    """An empty tensor of the dtype and device that the answer will have."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must come from torchvi.problems, but got {type(problem).__name__}. "
            "For a function f and a set C, pass problems.VI(f, C)."
        )
    x = init.x if isinstance(init, Solution) else init
    like = dtype_like(problem)
    if isinstance(x, Tensor) and x.is_floating_point() and (like is None or like.dtype in HALF):
        return x.new_empty(0)
    if like is not None:
        return like
    return torch.empty(0) if x is None else problem.as_iterate(x, None, "init").x.new_empty(0)


def given_point(problem: Problem, init: Array | Solution | None) -> Iterate:
    """`init`, checked against the problem, or zeros if there is none."""
    if isinstance(init, Solution):
        return problem.as_iterate(init.x, init.multiplier, "init")
    if init is None:
        return zero_point(problem, widened(given_dtype(problem, None)))
    return problem.as_iterate(init, None, "init")


def zero_point(problem: Problem, like: Tensor) -> Iterate:
    """Zeros for x and the multiplier, with the problem's batch."""
    if problem.size is None:
        raise ValueError(
            f"init is needed, because nothing in this {type(problem).__name__} tells the size "
            "of x. Pass a starting point of shape (*batch, n), such as init=torch.zeros(n)."
        )
    return problem.as_iterate(problem.for_user(like.new_zeros(problem.size)), None, "init")


def initialise(
    problem: Problem,
    start: Start,
    settings: Settings,
    options: ResolvedOptions,
    unrolled: bool = False,
) -> InitialState:
    """Choose a starting point if there is none, find the batch shape, and test the start.

    A start at which f is not finite is moved into the domain. That reads values on the host, so an
    `unrolled` run keeps its start.
    """
    point, cold, reference_scale = (
        start.point_or_zeros(problem),
        start.point is None,
        start.reference_scale,
    )
    if reference_scale is None:
        reference_scale = problem.project(torch.zeros_like(point.x))
    if cold:
        point = point._replace(x=reference_scale)
    reference_scale = reference_scale.detach()

    with torch.no_grad():
        if unrolled and not cold:  # The loop does this when it sees x vanish.
            candidates = problem.total(square(reference_scale)) == 0
            zeros = torch.zeros_like(point.multiplier)
            reference_scale = update_reference_scale(
                problem, reference_scale, zeros, point.x.detach(), candidates, options
            )
        status, residual = check_convergence(problem, point, reference_scale, options)
        tested = problem, point, status, reference_scale, options
        inside = None if unrolled else _finite_start(*tested, projected=cold)
    if inside is not None:
        point = point._replace(x=torch.where(*inside, point.x))
        with torch.no_grad():
            status, residual = check_convergence(problem, point, reference_scale, options)
    # A user's function may close over batched tensors, so only its values tell the whole batch.
    batch = batch_shape(settings, ("the problem", status.shape))
    x, multiplier, reference_scale = (
        t.expand(*batch, t.shape[-1]) for t in (*point, reference_scale)
    )
    unusable = status == _DIVERGED if start.aside is None else (status == _DIVERGED) | start.aside
    status = torch.where(unusable, _NOT_FINITE, status)
    return InitialState(
        Iterate(x, multiplier),
        reference_scale,
        Termination(status.expand(batch), residual.expand(batch)),
    )


def _finite_start(
    problem: Problem,
    point: Iterate,
    status: Tensor,
    reference_scale: Tensor,
    options: ResolvedOptions,
    projected: bool,
) -> tuple[Tensor, Tensor] | None:
    """Which samples need another start, and a point of the domain for each. None if none does.

    A map such as log x is finite only inside its domain. It must be finite at the start and at the
    projection of the start, where some methods begin.
    """

    def fails_at(x: Tensor) -> Tensor:
        test = check_convergence(problem, point._replace(x=x), reference_scale, options)
        return test.status.unsqueeze(-1) == _DIVERGED

    x, failed = point.x, status.unsqueeze(-1) == _DIVERGED
    nearest = x if projected else problem.project(x)
    outside = problem.total(square(x - nearest)) > 1e-6 * problem.total(square(x))
    failed_nearest = fails_at(nearest) if outside.any() else failed
    failed = (failed | failed_nearest) & (problem.total(square(x)) < torch.inf)
    if not failed.any():
        return None
    # The mean of points on opposite sides of the domain is away from its boundary.
    reach = positive_or(norm(nearest), 1.0)
    sides = (problem.project(z) for z in (nearest + reach, nearest - reach, torch.zeros_like(x)))
    inner = torch.where(failed_nearest, problem.project(sum(sides, nearest) / 4), nearest)
    return failed, inner
