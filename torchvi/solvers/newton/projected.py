"""Projected Newton steps for a small VI on a box, with only a line search to guard them.

    G(x) = x − P(x − t f(x)),    x ← P(x − α G′(x)⁻¹ G(x))

Most small problems need no more, and a step costs half of `Newton`'s. The others go on to that.
"""

from functools import cache
from typing import cast

import torch
from torch import Tensor

from torchvi._core.linalg.lu import lu_inverse
from torchvi._core.vectors import norm, positive_or
from torchvi.engine.adjoints import Implicit
from torchvi.engine.initial_state import zero_point
from torchvi.engine.method import DirectMethod, Proposal, UnsuitableError
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.states import where_state
from torchvi.engine.stopping import MOST_ERROR
from torchvi.operators.maps import Affine
from torchvi.problems.base import Condition, Iterate, Problem
from torchvi.problems.error_bound import is_strongly_monotone
from torchvi.problems.term import is_box
from torchvi.problems.vi import VI
from torchvi.solvers.newton.cost import SMALL
from torchvi.solvers.newton.proximal import linearise

_MOST_STEPS, _MOST_HALVINGS = 20, 3
# The fraction of the tolerance at which it stops, since it can only estimate the problem's scale.
_MARGIN = 0.2


class ProjectedNewton(DirectMethod[VI]):
    """Gives up on a sample as soon as no step shortens its residual."""

    def obstacle(self, problem: Problem, options: ResolvedOptions) -> str | None:
        boxed = isinstance(problem, VI) and problem.penalty is None and is_box(problem.domain)
        return None if boxed and (problem.size or 0) <= SMALL else "it takes a small VI on a box"

    @torch.no_grad()
    def solve(
        self, problem: VI, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        x = problem.project((start or zero_point(problem, like)).x)
        if not (value := problem.f(x)).isfinite().all():
            raise UnsuitableError("f is not finite at the start")
        x, rtol = x.expand_as(value), options.relative(like.dtype)
        steps = torch.zeros_like(x[..., :1], dtype=torch.long)
        running, J = steps == 0, _jacobian(problem, x)
        t = positive_or(norm(J.flatten(-2)), 1.0).reciprocal()
        for count in range(min(_MOST_STEPS, options.max_steps)):
            if count:
                J = _jacobian(problem, x)
                t = positive_or(norm(J.flatten(-2)), 1.0).reciprocal()
            G, K = _linearised(problem, x, value, J, t)
            merit, goal = norm(G), _MARGIN * rtol * t * norm((J * x.unsqueeze(-2)).sum(-1))
            if not (running := running & (merit > goal)).any():
                break
            x, value, reached = _search(problem, x, value, lu_inverse(K)(G), t, merit, running)
            steps += running
            if not (running := running & (reached < merit) & (reached > goal)).any():
                break

        def condition(problem: VI, point: Iterate, reference_scale: Tensor) -> Condition:
            def function(u: Tensor) -> Tensor:
                return u - problem.project(u - t * problem.f(u))

            inverse = cache(lambda: lu_inverse(_linearised(problem, x, value, J, t)[1].detach().mT))
            return Condition(point.x, function, Iterate.primal, lambda r: inverse()(r.detach()))

        # The problem's own estimate would begin with this test, on a Jacobian of its own. If it
        # holds, G′ is regular too, and the last one serves the backward pass.
        slope = t.reciprocal() + norm(value) / positive_or(norm(x), 1.0)
        proposal = Proposal(Iterate.primal(x), steps.squeeze(-1))
        if not is_strongly_monotone(J, 2 * slope * rtol / MOST_ERROR).all():
            return proposal
        return proposal._replace(error=torch.zeros_like(x[..., 0]), adjoint=Implicit(condition))


def _linearised(
    problem: VI, x: Tensor, value: Tensor, J: Tensor, t: Tensor
) -> tuple[Tensor, Tensor]:
    """G(x) and G′(x)."""
    target = problem.project(trial := x.addcmul(t, value, value=-1))
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    return x - target, torch.where((target == trial).unsqueeze(-1), t.unsqueeze(-1) * J, identity)


def _jacobian(problem: VI, x: Tensor) -> Tensor:
    if type(problem.f) is Affine:
        return problem.f.M.to_dense(x)
    return cast(Tensor, linearise(problem.f, x, "matrix")[1])


def _search(
    problem: VI,
    x: Tensor,
    value: Tensor,
    direction: Tensor,
    t: Tensor,
    merit: Tensor,
    moving: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """x, f(x) and ‖G(x)‖ after the longest step that lowers the `merit`, or else as they were."""
    direction, found = direction.nan_to_num(0.0, 0.0, 0.0), (x, value, merit)
    for halvings in range(_MOST_HALVINGS + 1):
        new = problem.project(x.sub(direction, alpha=0.5**halvings))
        new_value = problem.f(new)
        reached = norm(new - problem.project(new.addcmul(t, new_value, value=-1)))
        better = moving & (reached + 0 * norm(new_value) < merit)  # f must be finite there too.
        found = where_state(better.squeeze(-1), (new, new_value, reached), found)
        if not (moving := moving & ~better).any():
            break
    return found
