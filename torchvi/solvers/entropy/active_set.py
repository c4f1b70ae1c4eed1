"""A quadratic program with an entropy, by the minimiser that the penalty has on any polytope."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvi._core.tensors import require
from torchvi._core.vectors import join
from torchvi.engine.adjoints import Adjoint
from torchvi.engine.method import DirectMethod, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.penalties.entropy.objective import Objective, largest, overflows
from torchvi.penalties.entropy.polytope import Face
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.entropic_qp import EntropicQP


class EntropicActiveSet(DirectMethod[EntropicQP]):
    """An interior-point method finds the active set, and Newton's method on logits finishes."""

    in_float64 = True

    @torch.no_grad()
    def solve(
        self, problem: EntropicQP, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        objective, region = problem.objective(like), problem.region(like)
        _require_convex(objective, region.eps)
        found = region.minimise(objective)
        scores, weight = objective.scores, objective.weight
        lower, upper, (A, b), (G, h) = region.form
        vectors = [
            scores.masked_fill(scores == -torch.inf, 0.0),
            weight,
            b,
            lower.clamp(min=0),
            upper.clamp(max=1),
            h.clamp(max=1),
        ]
        vectors += [M.flatten(-2) for M in (A, G, objective.matrix) if M is not None]
        vectors += [] if objective.diagonal is None else [objective.diagonal]
        bad = ~join([largest(v) for v in vectors]).isfinite().all(-1, keepdim=True)
        # The error in log x, times the weight, is that in the gradient.
        value = (weight * found.error).nan_to_num(torch.inf, torch.inf)
        value = value.masked_fill(overflows(found.x, region.eps), torch.inf).masked_fill(
            bad, torch.nan
        )
        scale = weight + largest((scores - objective.curved(found.x)).where(found.x > 0, 0.0))
        point = Iterate(*(t.nan_to_num(0, 0, 0) for t in (found.x, found.multipliers)))
        nothing = Iterate(*map(torch.zeros_like, point))  # The problem finds its own proof again.
        return Proposal(
            point,
            found.steps.squeeze(-1).long(),
            Residual(value, scale.nan_to_num(1, 1)),
            found.error.masked_fill(found.doubtful, 1.0).squeeze(-1),
            nothing if found.infeasible.any() else None,
            _OnFace(found),
        )


def _require_convex(objective: Objective, eps: float) -> None:
    if objective.matrix is not None:
        P = objective.matrix.nan_to_num(0, 0, 0)
        slack = eps**0.5 * largest(P.flatten(-2)) + 1e-300
        convex = torch.linalg.cholesky_ex(P + slack.expand(P.shape[:-1]).diag_embed())[1] == 0
    else:
        convex = True if objective.diagonal is None else ~(objective.diagonal < 0)
    require(
        convex,
        "P must be positive semidefinite, but has a negative eigenvalue. "
        "If it is learned, write it as L @ L.mT.",
    )


@dataclass
class _OnFace(Adjoint):
    """Differentiates the conditions of the active set, with the method's last basis."""

    found: Face

    def link(
        self, problem: Any, point: Iterate, reference_scale: Tensor, options: ResolvedOptions
    ) -> Iterate:
        return Iterate(
            *problem.region(point.x).with_multipliers(self.found, problem.objective(point.x))
        )
