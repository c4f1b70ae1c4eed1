"""Convex quadratic and linear programs in one call."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, Unpack

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, mask_samples
from torchvi._core.tensors import Array, Value, full_precision, uncompiled, widened
from torchvi.auto.solve import choose
from torchvi.engine.failure import describe, report
from torchvi.engine.options import Controls, Options
from torchvi.engine.solution import Solution, Status
from torchvi.operators.convert import Matrix
from torchvi.problems.base import Iterate
from torchvi.problems.qp.matrices import Matrices
from torchvi.problems.qp.problem import QP
from torchvi.problems.qp.spectrum import patience
from torchvi.solvers.qp.interior_point import InteriorPoint
from torchvi.solvers.qp.splitting import Splitting

Init: TypeAlias = Array | Solution | None

# An interior-point method that has not converged in so many steps never will.
_INTERIOR_STEPS = 150


@dataclass(frozen=True, eq=False, kw_only=True)
class QPSolution(Solution):
    """A `Solution` whose multipliers have names: Px + q = Aᵀ·equality + Gᵀ·inequality + bound.

    Each is the derivative of the optimal value in its constraint's right side. `multiplier` is the
    first two joined.
    """

    equality: Tensor = field(repr=False)
    """The multipliers of Ax = b, `(*batch, p)`."""
    inequality: Tensor = field(repr=False)
    """Those of Gx ≤ h, `(*batch, m)`. They are at most 0."""
    bound: Tensor = field(repr=False)
    """Those of the bounds, `(*batch, n)`: at least 0 on lb, at most 0 on ub, and 0 between."""


@uncompiled
def qp(
    P: Matrix | None,
    q: Value,
    G: Matrix | None = None,
    h: Value | None = None,
    A: Matrix | None = None,
    b: Value | None = None,
    lb: Value | None = None,
    ub: Value | None = None,
    *,
    init: Array | Solution | None = None,
    **options: Unpack[Options],
) -> QPSolution:
    """Minimise ½xᵀPx + qᵀx subject to Gx ≤ h, Ax = b and lb ≤ x ≤ ub, for each sample.

    Any argument may have batch dimensions, and gradients reach all of them from x and from the
    multipliers. A matrix may be dense, sparse or an operator. A number stands for every entry of
    a vector. An infeasible or unbounded sample gets that status.

    Args:
        P: `(n, n)`, of which the symmetric part must be positive semidefinite. None or 0 makes a
            linear program.
        q: `(*batch, n)`.
        G: `(m, n)`, with `h` of shape `(*batch, m)`, whose entries may be +inf.
        A: `(p, n)`, with `b` of shape `(*batch, p)`. Its rows may be dependent.
        lb: lower bounds, which may be -inf. `ub` holds the upper ones.
        init: a starting point, or an earlier `Solution`.

    >>> import torch
    >>> solution = qp(torch.eye(2), torch.zeros(2), A=torch.ones(1, 2), b=2.0, ub=[0.5, 9])
    >>> solution.x, solution.equality, solution.bound
    (tensor([0.5000, 1.5000]), tensor([1.5000]), tensor([-1., 0.]))
    """
    return run(Matrices(P, G, A, [q, lb, ub]), [q, h, b, lb, ub], init, options)


@uncompiled
def run(
    matrices: Matrices, vectors: Sequence[Value | None], init: Init, options: Options
) -> QPSolution:
    """Solve with the vectors q, h, b, lb and ub, and report once the samples that failed."""
    controls, problem = Controls.of(options), QP(matrices, *vectors)
    problem.accuracy = min(controls.relative(problem.like.dtype), 1e-5)
    with full_precision(problem.like.device):
        solution = _named(problem, _confirmed(problem, _attempt(problem, init, options), options))
    if message := describe(solution, "qp"):
        report(controls.on_failure, message, solution)
    return solution


def _attempt(problem: QP, init: Init, options: Options) -> Solution:
    """Run the splitting if it pays, and the interior-point method on the samples that are left."""
    # Factorisations are made outside autograd, so their steps cannot be unrolled.
    if not problem.system.factorable or options.get("backward") not in (None, "implicit"):
        return choose(problem, options).attempt(problem, init)
    limit = options.get("max_steps", _INTERIOR_STEPS)
    steps = patience(problem.system, batch_shape(problem))
    if "max_steps" in options:
        steps = min(steps, limit - min(limit // 2, _INTERIOR_STEPS))
        limit -= steps
    if steps == 0:
        return InteriorPoint(**_limited(options, limit)).attempt(problem, init)
    first = Splitting(**_limited(options, steps)).attempt(problem, init)
    if first.converged.all():
        return first
    x, multiplier = (t.detach() for t in _sound(first))
    start = replace(first, x=x, multiplier=multiplier)
    second = InteriorPoint(**_limited(options, limit)).attempt(problem, start)
    return replace(second, steps=first.steps + second.steps, history=_joined(first, second))


def _limited(options: Options, steps: int) -> Options:
    return {**options, "max_steps": steps}


def _sound(solution: Solution) -> Iterate:
    """The point found, with zeros for the samples that have none."""
    multiplier = solution.x[..., :0] if solution.multiplier is None else solution.multiplier
    lost = (solution.status > Status.MAX_STEPS).unsqueeze(-1)
    return Iterate(*(t.masked_fill(lost, 0.0) for t in (solution.x, multiplier)))


def _joined(first: Solution, second: Solution) -> Tensor | None:
    """Each sample's residuals in one solve and then in the other, the last repeated."""
    if first.history is None or second.history is None or first.steps.numel() == 0:
        return first.history
    both = torch.cat([first.history, second.history, second.residual.unsqueeze(-1)], -1)
    step = torch.arange(int((first.steps + second.steps).max()), device=both.device)
    later = step - first.steps.unsqueeze(-1)
    place = torch.where(later < 0, step, first.history.shape[-1] + later)
    return both.gather(-1, place.clamp(max=both.shape[-1] - 1))


@torch.no_grad()
def _confirmed(problem: QP, solution: Solution, options: Options) -> Solution:
    """A ray proves a sample unbounded only if it has a feasible point. Look for one."""
    if not (unbounded := solution.status == Status.UNBOUNDED).any():
        return solution
    status = _attempt(problem.least_norm(), None, {**options, "history": False}).status
    doubtful = unbounded & (status != Status.CONVERGED)
    return replace(solution, status=torch.where(doubtful, status, solution.status))


def _named(problem: QP, solution: Solution) -> QPSolution:
    """Split the multiplier, and add that of the bounds, which is what the others leave over."""
    lost = solution.status > Status.MAX_STEPS
    if lost.any():  # They must not reach the gradient of a shared matrix.
        problem = mask_samples(problem, lost)
    matrices, (x, y) = problem.matrices, map(widened, _sound(solution))
    gradient = matrices.curvature(x) + problem.read("q", x)
    # Where the objective is flat, the stopping test took the multiplier to be zero.
    y = y - y.detach() * (gradient.abs().amax(-1, keepdim=True) == 0)
    bound = (gradient - matrices.push(y)) * (problem.boxed & ~lost).unsqueeze(-1)
    y, bound = y.to(solution.x.dtype), bound.to(solution.x.dtype)
    equality, inequality = y.split(matrices.heights, -1)
    fields: dict[str, Any] = vars(solution) | {
        "multiplier": None if solution.multiplier is None else y
    }
    return QPSolution(**fields, equality=equality, inequality=inequality, bound=bound)
