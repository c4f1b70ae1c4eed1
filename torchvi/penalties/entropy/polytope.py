"""An entropy under any linear constraints.

An interior-point method tells which inequalities are active. They then join the equalities, on
which Newton's method makes every entry accurate beside its own size. That can show an inequality
among small entries to be active after all, or not, and the active set is corrected.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.vectors import join, times
from torchvi.penalties.entropy.coupled import Endpoint, Equalities, require_readable, rounding_of
from torchvi.penalties.entropy.interior import interior_point
from torchvi.penalties.entropy.links import Link
from torchvi.penalties.entropy.objective import Objective, any_of, largest
from torchvi.sets.derivatives import with_derivative
from torchvi.sets.linear_form import LinearForm, Rows
from torchvi.sets.search import in_float64

_MAX_CORRECTIONS = 8
# An inequality starts as active if its multiplier is this many times its slack, each in its own
# units. One that is only weakly active is better left out, since it may force entries to zero.
_CLEARLY_ACTIVE = 1e3
# The relative violation, and the effect of a multiplier's wrong sign on a logit, that are ignored.
_TOLERANCE = 1e-8


class ActiveSet(NamedTuple):
    """Which rows of G, lower bounds and upper bounds hold as equalities."""

    rows: Tensor
    lower: Tensor
    upper: Tensor


class Face(NamedTuple):
    """A `Minimiser` on a `Polytope`: the minimiser on the face where an active set holds."""

    x: Tensor
    logits: Tensor
    error: Tensor
    steps: Tensor
    infeasible: Tensor
    multipliers: Tensor
    """Those of Ax = b and of Gx ≤ h, which are at most 0."""
    active: ActiveSet
    equalities: Equalities
    endpoint: Endpoint

    def derivative(self, v: Tensor) -> Tensor:
        return self.endpoint.derivative(v)

    def logit_derivative(self, v: Tensor) -> Tensor:
        return self.endpoint.logit_derivative(v)


class Polytope:
    """The `Region` of any `LinearForm`, whose data have the relative rounding error `eps`."""

    def __init__(self, form: LinearForm, link: Link, eps: float) -> None:
        lower, upper, *blocks = form
        # A bound outside the entropy's domain says nothing, and gets no gradient.
        lower, upper = lower.where(~(lower <= 0), 0.0), upper.where(~(upper >= link.top), link.top)
        equalities, inequalities = (Rows(*map(in_float64, rows)) for rows in blocks)
        self.form = LinearForm(in_float64(lower), in_float64(upper), equalities, inequalities)
        self.link, self.eps = link, eps

    def minimise(self, objective: Objective) -> Face:
        require_readable(objective.scores)
        objective = objective.detach()
        form = self.within(objective.scores)
        if objective.matrix is None:  # Inequalities are often absent, or implied by the rest.
            sides = form.inequalities.side, form.lower, form.upper
            none = ActiveSet(*(t.new_zeros(t.shape[-1], dtype=torch.bool) for t in sides))
            found, wanted = self._on_face(objective, none)
            solved = (found.error <= _TOLERANCE) & ~_differ(wanted, none)
            if not any_of(~solved & ~found.infeasible & ~objective.scores.isnan().any(-1, True)):
                return found

        point, steps, ray = interior_point(objective, self.link, form)
        infeasible = (largest(ray) > 0) | (form.lower > form.upper).any(-1, keepdim=True)
        (G, h), n = form.inequalities, point.x.shape[-1]
        units = pad(largest(G).squeeze(-1), (0, 2 * n), value=1.0)
        force = objective.weight + largest(objective.curved(point.x) + 0 * point.x)
        is_active = (
            point.multiplier * units**2 * largest(point.x) > _CLEARLY_ACTIVE * force * point.slack
        )
        rows, low, high = is_active.split([h.shape[-1], n, n], -1)
        fixed = (form.lower == form.upper) & (form.upper > 0)
        active = ActiveSet(
            rows, (low & (form.lower > 0)) | fixed, high & (form.upper < self.link.top)
        )
        # What the barrier at the ends of the entropy's domain holds back belongs in the logit.
        own, down, up = point.multiplier.split([h.shape[-1], n, n], -1)
        barrier = up * (form.upper == self.link.top) - down * (form.lower == 0)
        logits = self.link.logit(point.x).clamp(-1e4, 1e4) + barrier / objective.weight
        guess = join([point.equality, -own])
        for _ in range(_MAX_CORRECTIONS):
            found, wanted = self._on_face(
                objective, active, logits.masked_fill(infeasible, torch.nan), guess
            )
            steps, wrong = steps + found.steps, _differ(wanted, active)
            if not any_of(retry := wrong & (found.error < 1)):
                break
            active = ActiveSet(
                *(torch.where(retry, *pair) for pair in zip(wanted, active, strict=True))
            )
            logits, guess = found.logits, found.multipliers
        error = found.error.masked_fill(wrong | infeasible, torch.inf)
        return found._replace(error=error, steps=steps, infeasible=infeasible)

    def within(self, scores: Tensor) -> LinearForm:
        """The constraints without gradient, with an upper bound of 0 where a score is −inf."""
        lower, upper, *blocks = self.form
        upper = torch.where(scores == -torch.inf, upper.detach().clamp(max=0), upper.detach())
        equalities, inequalities = (Rows(rows.detach(), side.detach()) for rows, side in blocks)
        return LinearForm(lower.detach(), upper, equalities, inequalities)

    def _restricted(
        self, objective: Objective, active: ActiveSet
    ) -> tuple[Objective, Equalities, Tensor]:
        """The problem in the entries that no bound holds, and the values of those that one does."""
        lower, upper, (A, b), (G, h) = self.form
        held = torch.where(active.lower, lower, upper.where(active.upper, 0.0))
        rows = Rows(G.where(active.rows.unsqueeze(-1), 0.0), h.where(active.rows, 0.0))
        A, b = Rows.stacked([Rows(A, b), rows], held) if h.shape[-1] else (A, b)
        rounding = rounding_of(b.abs() + times(A.abs(), held), self.eps)
        scores = objective.scores - objective.curved(held)
        scores = torch.where(active.lower | active.upper | (upper == 0), -torch.inf, scores)
        equalities = Equalities(self.link, A, b - times(A, held), rounding, self.eps)
        return objective._replace(scores=scores), equalities, held

    @torch.no_grad()
    def _on_face(
        self,
        objective: Objective,
        active: ActiveSet,
        logits: Tensor | None = None,
        guess: Tensor | None = None,
    ) -> tuple[Face, ActiveSet]:
        """The minimiser on a face, and the active set that its slacks and multipliers ask for."""
        link, (lower, upper, (A, b), (G, h)) = self.link, self.within(objective.scores)
        restricted, equalities, held = self._restricted(objective, active)
        if logits is None:
            end = equalities.minimise(restricted)
        else:
            end = equalities.continued(restricted.detach(), logits, objective.weight)
        x, at_bound = end.x + held.detach(), active.lower | active.upper
        logits = torch.where(at_bound, link.logit(x), end.logits)
        equality, own = equalities.multipliers(end, guess).split([b.shape[-1], h.shape[-1]], -1)
        own = own * active.rows
        gradient = objective.weight * (logits + link.shift) + objective.curved(x) - objective.scores
        bound = gradient - times(A.mT, equality) - times(G.mT, own)

        least = _TOLERANCE * (objective.weight + 1e-4 * largest(gradient.where(x > 0, 0.0)))
        slack = max(_TOLERANCE, 4 * self.eps)
        violated = times(G, x) - h > slack * (times(G.abs(), x) + h.abs())
        wanted = ActiveSet(
            torch.where(active.rows, own * largest(G).squeeze(-1) <= least, violated),
            torch.where(
                active.lower, (bound >= -least) | (lower == upper), x < lower * (1 - slack)
            ),
            torch.where(active.upper, bound <= least, x > upper * (1 + slack)),
        )
        error = end.error + 0 * largest(
            join([lower, upper.clamp(max=1), h.clamp(max=1), times(G, x)])
        )
        x, multipliers = x.maximum(lower).minimum(upper), join([equality, own.clamp(max=0)])
        face = Face(
            x, logits, error, end.steps, end.infeasible, multipliers, active, equalities, end
        )
        return face, wanted

    def differentiable(self, found: Any, objective: Objective) -> Tensor:
        return self.with_multipliers(found, objective)[0]

    def with_multipliers(self, found: Face, objective: Objective) -> tuple[Tensor, Tensor]:
        """x and the multipliers, with the derivatives of the minimiser on their face."""
        restricted, equalities, held = self._restricted(objective, found.active)
        equalities.share_factors(found.equalities)
        x, multipliers = equalities.with_multipliers(found.endpoint, restricted, found.multipliers)
        return with_derivative(found.x, x + held), multipliers


def _differ(first: ActiveSet, second: ActiveSet) -> Tensor:
    return join([a != b for a, b in zip(first, second, strict=True)]).any(-1, keepdim=True)
