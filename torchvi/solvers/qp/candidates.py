"""The stopping test of the tensor methods: the best of a few points, held to a tight tolerance.

A residual of rtol says little about x if the problem is ill-conditioned. A point that is polished
on the right active set has a far smaller one, so the methods go on until they have such a point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchvi.engine.options import ResolvedOptions
from torchvi.engine.solution import Status
from torchvi.engine.stopping import RUNNING, Termination
from torchvi.problems.base import Form, Iterate
from torchvi.problems.qp.balanced import BalancedQP
from torchvi.problems.qp.problem import QP

# At this relative residual, x is within 0.1% up to a condition number of 1e8.
TRUSTED = 1e-11


class Candidate(NamedTuple):
    x: Tensor
    multiplier: Tensor
    error: Tensor
    """The largest residual over its scale."""
    miss: Tensor
    """The most by which a residual exceeds the user's tolerance."""
    residual: Tensor

    @classmethod
    def unmeasured(cls, point: Iterate) -> "Candidate":
        unknown = torch.full_like(point.x[..., :1], torch.inf)
        return cls(*point, unknown, unknown, unknown)

    def termination(self, trusted: Tensor) -> Termination:
        """The samples converge that are `trusted` and meet the user's tolerance."""
        status = torch.where(trusted & (self.miss <= 0), Status.CONVERGED.value, RUNNING)
        return Termination(status.squeeze(-1), self.residual.squeeze(-1))


def best_of(
    problem: BalancedQP, points: Sequence[Iterate], options: ResolvedOptions
) -> tuple[Candidate, Candidate]:
    """The first of `points`, and the best of them and of x = 0, all brought within the bounds.

    No iteration reaches x = 0 to a relative tolerance, so it is tried with the first multiplier.
    """
    origin = Iterate(torch.zeros_like(points[0].x), points[0].multiplier)
    x, y = (torch.stack(column) for column in zip(*points, origin, strict=True))
    x = problem.project(x)
    value, scale = problem.optimality(Iterate(x, y)).residual()
    ratios = value / (scale + torch.finfo(scale.dtype).tiny)
    misses = value.sub(scale, alpha=options.relative(x.dtype)) - options.atol
    worst = torch.stack([ratios, misses, value], -1).amax(-2).nan_to_num(torch.inf, torch.inf)
    table, sizes = torch.cat([x, y, worst], -1), [x.shape[-1], y.shape[-1], 1, 1, 1]
    best = table.gather(0, worst[..., :1].argmin(0).expand(1, *table.shape[1:])).squeeze(0)
    return Candidate(*table[0].split(sizes, -1)), Candidate(*best.split(sizes, -1))


def equilibrated_form(problem: QP, point: Iterate, warm: bool) -> Form[BalancedQP]:
    """The program with hard constraints, in balanced units. A `warm` start is polished."""
    like = point.x.new_empty(0)
    outer: Form[QP] = Form(problem) if problem.soft is None else problem.elastic(like)
    hard = outer.problem.sized(outer.problem.size)
    balanced = hard.balanced(like, point.x.shape[:-1].numel())

    @torch.no_grad()
    def lift(point: Iterate) -> Iterate:
        x, y = hard.to_balanced(outer.lift(point))
        point = Iterate(balanced.project(x), y)
        if not (warm and x.numel()):
            return point
        found = balanced.optimality(point)
        polished = balanced.polished(point, found.active(), found.ratio())
        return Iterate(*best_of(balanced, [point, polished], ResolvedOptions())[1][:2])

    @torch.no_grad()
    def recover(point: Iterate) -> Iterate:
        x, y = hard.from_balanced(point)
        if hard.boxed:  # It is then exactly on the bounds that it is on.
            x = hard.read("lb", x).where(point.x == balanced.data.lb, x)
            x = hard.read("ub", x).where(point.x == balanced.data.ub, x)
        # Where the objective is flat, the stopping test took the multipliers to be zero.
        gradient = balanced.system.P.matvec(point.x) + balanced.data.q
        return outer.recover(Iterate(x, y * gradient.any(-1, keepdim=True)))

    return Form(balanced, lift, recover)
