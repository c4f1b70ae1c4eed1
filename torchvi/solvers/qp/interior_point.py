"""The interior-point method in dense tensor operations, and what it shares with the compiled one.

Both follow the central path until the duality gap shows which constraints hold, and then take
Newton's steps on those. If that does not end in an exact solution, the path goes on.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, can_select
from torchvi._core.devices import decompose
from torchvi._core.vectors import divide, join
from torchvi._kernels.conic.constants import (
    DAMPED_FROM,
    GOALS,
    PROGRESS,
    STALLS,
    TRUSTED,
)
from torchvi.engine.adjoints import needs_gradient
from torchvi.engine.method import DirectMethod, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Subset
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.engine.states import where_state
from torchvi.engine.stopping import MOST_ERROR
from torchvi.operators.dense import Dense
from torchvi.problems.base import Form, Iterate, Residual
from torchvi.problems.qp.certificates import least_violation, steepest_ray
from torchvi.problems.qp.problem import QP
from torchvi.solvers.qp import central_path
from torchvi.solvers.qp.central_path import Point, StandardForm, peak
from torchvi.solvers.qp.polish import Best, polish, solve_adjoint

# A path that has not ended in so many steps never will.
_MOST_STEPS = 150
# Constants this many times the usual stand for "no bound" at first, as do costs of its square.
_SPREAD = 1e3
# The adjoint's error is taken to be this many times a residual that its solve could not remove.
_AMPLIFICATION = 1e3
# The most that rounding leaves of a row in the adjoint system.
_ROUNDED_ROWS = 1e-12
# A singular value of A that is more than rounding, but below this, is lost in the regularisation.
_NEARLY_DEPENDENT, _MOST_CHECKED_ROWS = 1e-9, 64


class Sensitivity(NamedTuple):
    """The solution of the Newton system for a right side (x, rows), in the user's units."""

    x: Tensor
    bound: Tensor
    """For each variable, the entry of the bound that holds it."""
    rows: Tensor
    error: Tensor
    """The relative residual."""
    row_error: Tensor
    """That of the linear rows alone. Beyond rounding, it shows rows that are nearly dependent."""


class Found(NamedTuple):
    """What a run ended with, in the user's units. A number has the shape `(*batch, 1)`."""

    best: Iterate
    end: Iterate
    """Where the path ended."""
    adjoint: Callable[[Iterate], Sensitivity]
    error: Tensor
    """The largest relative residual at the best point, or NaN if the data are not finite."""
    largest: Tensor
    """Its largest residual."""
    change: Tensor
    """The relative length of Newton's step from there."""
    steps: Tensor
    history: Tensor | None = None


class InteriorPoint(DirectMethod[QP]):
    """Factors a dense matrix for each sample and step, on the data's device.

    Args:
        wide: whether to start as far out as the largest constant and cost, however unusual.
    """

    in_float64 = True
    records = True

    def __init__(self, wide: bool = False) -> None:
        super().__init__()
        self.wide, self.spread = wide, 1e100 if wide else _SPREAD

    def solve(
        self, problem: QP, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        hard, lift, recover = Form(problem) if problem.soft is None else problem.elastic(like)
        batch = batch_shape(problem) if start is None else start.x.shape[:-1]
        limit, certificate = min(options.max_steps, _MOST_STEPS), None
        with torch.no_grad():
            found = self.run(hard, start and lift(start), batch, like, limit, options.history)
            point = Iterate(*(t.to(like.dtype) for t in found.best))
            if (failed := found.error > options.relative(like.dtype)).any():
                end = (t.to(like.dtype).nan_to_num(0.0, 0.0, 0.0) for t in found.end)
                point = where_state(failed.squeeze(-1), Iterate(*end), point)
                if not self.wide:
                    certificate = recover(self._certificate(hard, failed.squeeze(-1), like, limit))
            point = point._replace(x=hard.project(point.x))
        # Nearly dependent rows turn a residual that Newton's method cannot remove into a far larger
        # error, unless rounding in the data explains it.
        eps = problem.eps or torch.finfo(like.dtype).eps
        error = found.change.maximum(found.error * (MOST_ERROR / (5 * max(TRUSTED, eps))))
        error = error.where(~_hides_an_equality(problem, eps, error), torch.inf)
        value = found.largest.where(~found.error.isnan(), torch.nan)
        return Proposal(
            recover(point),
            found.steps.squeeze(-1).long(),
            Residual(value, divide(value, found.error, 1.0).nan_to_num(0.0, 0.0)),
            error.squeeze(-1),
            certificate,
            _pullback(hard, point, found, eps) if needs_gradient(problem) else None,
            found.history,
        )

    def _certificate(self, problem: QP, failed: Tensor, like: Tensor, max_steps: int) -> Iterate:
        """A ray and a Farkas vector for the `failed` samples to be tested with.

        A diverging path only tends to those. The programs that define them are solved exactly.
        """
        samples = Subset(failed, can_select(problem))
        batch = failed.shape if samples.index is None else samples.index.shape
        problem = samples.select(problem)
        ray, farkas = (
            self.run(pose(problem, like), None, batch, like, max_steps, False).best
            for pose in (steepest_ray, least_violation)
        )
        return Iterate(*(samples.spread(t).to(like.dtype) for t in (ray.x, farkas.multiplier)))

    def run(
        self,
        problem: QP,
        start: Iterate | None,
        batch: torch.Size,
        like: Tensor,
        max_steps: int,
        record: bool,
    ) -> Found:
        """Solve a program that has no soft rows."""
        scaled, n = problem.equilibrated(like), problem.size
        form, (d, e) = StandardForm(scaled, self.spread), scaled.system.units(like)
        point = central_path.begin(form, batch)
        steps = stalls = zero = torch.zeros_like(point.ratio)
        flaw, lowest = zero + (0 * scaled.q).sum(-1, keepdim=True), zero + torch.inf
        running = (flaw == 0) & (scaled.lb <= scaled.ub).all(-1, keepdim=True)
        best, history = Best(point, lowest, lowest, lowest), []

        def for_user(x: Tensor, z: Tensor) -> Iterate:
            return Iterate(d * x, -e * form.split(z)[2])

        if start is not None:
            x, z = start.x / d, join([zero.expand(*batch, 2 * n), -start.multiplier / e])
            warm = Point(x, form.room(x) * form.unequal, z, point.ratio)
            best, running = polish(form, warm, best, running)
        for goal in GOALS:
            if not running.any():
                break
            while True:
                point, residual, distance = central_path.measure(form, point)
                moving = running & (steps < max_steps) & (stalls < STALLS) & (distance > goal)
                if not moving.any():
                    break
                better = distance < PROGRESS * lowest
                stalls = ((stalls + 1) * ~better).where(moving, stalls)
                lowest, steps = distance.where(moving & better, lowest), steps + moving
                point = central_path.step(form, point, residual, moving, steps > DAMPED_FROM)
                if record:
                    value = problem.measure(for_user(point.x, point.z), 0 * point.x).value
                    history.append((steps, peak(value)))
            best, running = polish(form, point, best, running)
            running = running & (steps < max_steps) & (stalls < STALLS)

        def adjoint(right: Iterate) -> Sensitivity:
            scaled = join([d * right.x, zero.expand(*batch, 2 * n), e * right.multiplier])
            du, *errors = solve_adjoint(form, best.point, scaled)
            lower, upper, rows = form.split(du[..., n:])
            return Sensitivity(d * du[..., :n], (upper - lower) / d, e * rows, *errors)

        found, end = (for_user(each.x, each.z) for each in (best.point, point))
        table = _table(history, steps, best.largest) if record else None
        return Found(
            found, end, adjoint, best.error + flaw, best.largest, best.change, steps, table
        )


@torch.no_grad()
def _hides_an_equality(problem: QP, eps: float, like: Tensor) -> Tensor:
    """Whether rows of a small dense A are so nearly dependent that no residual tells them apart."""
    A = problem.matrices.A
    if not isinstance(A, Dense) or not 1 < A.shape[0] <= min(A.shape[1], _MOST_CHECKED_ROWS):
        return like.new_zeros(1, dtype=torch.bool)
    matrix = A.matrix.to(like).nan_to_num(0.0, 0.0, 0.0)
    for dim in (-1, -2, -1):
        matrix = divide(matrix, matrix.abs().amax(dim, keepdim=True))
    values = decompose(torch.linalg.svdvals, matrix)
    relative = divide(values, values[..., :1])
    return ((relative > 50 * eps) & (relative < _NEARLY_DEPENDENT)).any(-1, keepdim=True)


def _table(history: Sequence[tuple[Tensor, Tensor]], steps: Tensor, last: Tensor) -> Tensor:
    """Each sample's residual after each of its steps. From its last on, that of its answer."""
    each = torch.arange(int(steps.max()) + 1 if history else 1, device=last.device)
    table = last * 0 + each
    for count, residual in history:
        table.scatter_(-1, count.long(), residual)
    return table.where(each < steps, last)[..., 1:]


def _pullback(problem: QP, point: Iterate, found: Found, eps: float) -> Pullback:
    """The answer as a function of the residuals F of its equations, through which data reach it.

    With K the Newton matrix, the answer changes by −K⁻¹ dF. K is symmetric.
    """
    x, y = (t.nan_to_num(0.0, 0.0, 0.0) for t in point)
    (q, c, lb, ub), matrices = problem.vectors(x), problem.matrices
    reduced = matrices.hessian_product(x) + q - matrices.rmatvec(y)
    with torch.no_grad():
        on_lower = (x == lb) & ((lb < ub) | (reduced >= 0))

    def function(grad: Iterate, needed: Sequence[bool]) -> Gradients:
        extra = x.shape[-1] - grad.x.shape[-1]  # The violations of soft rows.
        right = Iterate(torch.nn.functional.pad(grad.x, (0, extra)), -grad.multiplier)
        *parts, error, row_error = found.adjoint(Iterate(*(t.double() for t in right)))
        error, total = _AMPLIFICATION * error, join(right).abs().sum(-1, keepdim=True)
        kept = (total > 0) & (error <= MOST_ERROR)
        # A gradient that is not finite passes on, as it would through any layer.
        v, bound, w = (t.to(x.dtype).where(kept, 0 * total) for t in parts)
        values = -v, -w, bound * on_lower, bound * ~on_lower
        error = error.maximum(row_error * (MOST_ERROR / max(_ROUNDED_ROWS, 5 * eps)))
        return Gradients(values, error.where(total > 0, 0.0).squeeze(-1))

    return Pullback([reduced, matrices.matvec(x) - c, lb, ub], function, retry=False)
