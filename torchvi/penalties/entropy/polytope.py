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
from torchvi.penalties.entropy.active_set import TOLERANCE, ActiveSet, violated
from torchvi.penalties.entropy.coupled import Endpoint, Equalities, require_readable, rounding_of
from torchvi.penalties.entropy.interior import interior_point
from torchvi.penalties.entropy.links import Link
from torchvi.penalties.entropy.objective import Objective, any_of, largest
from torchvi.sets.derivatives import with_derivative
from torchvi.sets.linear_form import LinearForm, Rows
from torchvi.sets.search import in_float64

_MAX_CORRECTIONS = 12
# An inequality starts as active if its multiplier is this many times its slack, each in its own
# units. One that is only weakly active is better left out, since it may force entries to zero.
_CLEARLY_ACTIVE = 1e3


class Start(NamedTuple):
    """Estimates for the minimiser on a face, of which the logits are not used where `afresh`."""

    x: Tensor
    logits: Tensor
    multipliers: Tensor
    afresh: Tensor


class Face(NamedTuple):
    """A `Minimiser` on a `Polytope`: the minimiser on the face where an active set holds."""

    x: Tensor
    logits: Tensor
    error: Tensor
    steps: Tensor
    infeasible: Tensor
    doubtful: Tensor
    """Whether the active set may be wrong among entries far below the rest."""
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
            solved = (found.error <= TOLERANCE) & ~wanted.differs(none)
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
        start = Start(
            point.x,
            logits.masked_fill(infeasible, torch.nan),
            join([point.equality, -own]),
            torch.zeros_like(infeasible),
        )
        found, settled = self._corrected(objective, active, start, infeasible)
        return found._replace(
            error=found.error.masked_fill(infeasible, torch.inf),
            steps=steps + found.steps,
            infeasible=infeasible,
            doubtful=~settled,
        )

    def _corrected(
        self, objective: Objective, active: ActiveSet, start: Start, hopeless: Tensor
    ) -> tuple[Face, Tensor]:
        """The last minimiser on a face that was feasible, and whether that face is right."""
        settled, kept, steps = hopeless, (active, start.logits), torch.zeros_like(start.x[..., :1])
        for count in range(_MAX_CORRECTIONS):
            found, wanted = self._on_face(objective, active, start)
            solved, steps = found.error < 1, steps + found.steps * ~(settled | hopeless)
            settled = settled | (solved & ~wanted.differs(active))
            feasible = ~join([new & ~old for new, old in zip(wanted, active, strict=True)]).any(
                -1, True
            )
            better = solved & (feasible | (count == 0))
            kept = active.where(better, kept[0]), found.logits.where(better, kept[1])
            hopeless = hopeless | (~solved & (count > 0))
            if not any_of(afresh := ~settled & ~hopeless):
                break
            # Logits from another face can be far off, so a correction follows the whole path.
            active = wanted.where(afresh & solved, kept[0])
            start = start._replace(logits=kept[1], afresh=afresh)
        if any_of(~settled):
            start = start._replace(logits=kept[1], afresh=torch.zeros_like(settled))
            found = self._on_face(objective, kept[0], start)[0]
        return found._replace(steps=steps), settled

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
        start: Start | None = None,
    ) -> tuple[Face, ActiveSet]:
        """The minimiser on a face, and the active set that its slacks and multipliers ask for."""
        link, (lower, upper, (A, b), (G, h)) = self.link, self.within(objective.scores)
        restricted, equalities, held = self._restricted(objective, active)
        if start is None:
            end, guess = equalities.minimise(restricted), None
        else:
            logits, guess = start.logits, start.multipliers
            if any_of(start.afresh):  # The path is easier with Px fixed at its estimate.
                linear = restricted.scores - objective.curved(start.x - held)
                found = equalities.minimise(Objective(linear, objective.weight))
                logits = found.logits.where(start.afresh, logits)
            end = equalities.continued(restricted, logits, objective.weight)
        x, at_bound = end.x + held.detach(), active.lower | active.upper
        logits = torch.where(at_bound, link.logit(x), end.logits)
        equality, own = equalities.multipliers(end, guess).split([b.shape[-1], h.shape[-1]], -1)
        own = own * active.rows
        gradient = objective.weight * (logits + link.shift) + objective.curved(x) - objective.scores
        bound = gradient - times(A.mT, equality) - times(G.mT, own)

        least = TOLERANCE * (objective.weight + 1e-4 * largest(gradient.where(x > 0, 0.0)))
        rows, below, above = violated(self.form, x, active, link.top, self.eps)
        wanted = ActiveSet(
            torch.where(active.rows, own * largest(G).squeeze(-1) <= least, rows),
            torch.where(active.lower, (bound >= -least) | (lower == upper), below),
            torch.where(active.upper, bound <= least, above),
        )
        error = end.error + 0 * largest(
            join([lower, upper.clamp(max=1), h.clamp(max=1), times(G, x)])
        )
        x, multipliers = x.maximum(lower).minimum(upper), join([equality, own.clamp(max=0)])
        face = Face(
            x,
            logits,
            error,
            end.steps,
            end.infeasible,
            torch.zeros_like(end.infeasible),
            multipliers,
            active,
            equalities,
            end,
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
