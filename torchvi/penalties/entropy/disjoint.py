"""An entropy on a box, with equality constraints of which no two share an entry.

That covers boxes, simplices, capped simplices, a box with a hyperplane, and their products. Each
constraint has one multiplier λ, each entry is a rising function of scoreᵢ + normalᵢ · λ, and so
each λ is the root of one monotone equation. For Σ x log x on simplices that is the softmax.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, join
from torchvi.penalties.entropy.links import Entries, Link
from torchvi.penalties.entropy.objective import NEGLIGIBLE, Objective, any_of, readable
from torchvi.sets import search
from torchvi.sets.base import Reals, Set
from torchvi.sets.combined import Product
from torchvi.sets.derivatives import perturbation
from torchvi.sets.groups import Groups, Simplices
from torchvi.sets.knapsack import BoxHyperplane, CappedSimplex
from torchvi.sets.linear_form import bounds_of
from torchvi.sets.simple import Box, NonNegative
from torchvi.sets.simplex import Simplex

_MAX_STEPS = 200
# After so many steps every second one is a bisection, so that Newton's method cannot cycle.
_PURE_NEWTON_STEPS = 12
# The search ends when no logit moves by more than this.
_TOLERANCE = 1e-13
_EPS = torch.finfo(torch.float64).eps
_HUGE = 1e300


def has_disjoint_rows(domain: Set) -> bool:
    """Whether `DisjointRows` can describe a set."""
    if type(domain) is Product:
        return all(map(has_disjoint_rows, domain.members))
    kinds = (Reals, NonNegative, Box, Simplex, Simplices, CappedSimplex, BoxHyperplane)
    return type(domain) in kinds


class _EqualGroups(NamedTuple):
    """The reductions of `Groups` for groups of one size, which need no indexing."""

    number: int
    length: int

    def sum(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, self).sum(-1)

    def max(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, self).amax(-1)

    def spread(self, values: Tensor) -> Tensor:
        if self.number == 1:
            return values
        return values.unsqueeze(-1).expand(*values.shape[:-1], *self).flatten(-2)


class Threshold(NamedTuple):
    """A `Minimiser` on `DisjointRows`."""

    x: Tensor
    logits: Tensor
    error: Tensor
    steps: Tensor
    infeasible: Tensor
    multiplier: Tensor
    slope: Tensor
    """dx/dlogits, which is zero where a bound clamps x."""
    stiffness: Tensor
    """d(score + normal · λ)/dlogits."""
    region: "DisjointRows"

    def derivative(self, v: Tensor) -> Tensor:
        return self.slope * self.logit_derivative(v)

    def logit_derivative(self, v: Tensor) -> Tensor:
        return (v - self.region.times_normal(self.balancing(v, 0.0))) / self.stiffness

    def balancing(self, v: Tensor, excess: Tensor | float) -> Tensor:
        """The fall in λ that keeps the constraints, when scores rise by v and sums by `excess`."""
        normal, groups = self.region.normal.detach(), self.region.groups
        response = normal * self.slope / self.stiffness
        return divide(groups.sum(response * v) + excess, groups.sum(response * normal))


class DisjointRows:
    """The `Region` {x : lower ≤ x ≤ upper, and each group's sum of normalᵢxᵢ is its total}."""

    groups: Groups | _EqualGroups

    def __init__(self, domain: Set, link: Link, like: Tensor, eps: float) -> None:
        *tensors, self.groups = _describe(domain, like)
        self.lower, self.upper, self.normal, self.totals = map(search.in_float64, tensors)
        self.link, self.eps = link, eps
        self.is_softmax = link.top > 1 and _is_simplices(domain)

    def times_normal(self, multiplier: Tensor) -> Tensor:
        """Aᵀλ."""
        return self.normal.detach() * self.groups.spread(multiplier)

    def minimise(self, objective: Objective) -> Threshold:
        """Find each λ by Newton's method, within a bracket that bisection can fall back on."""
        objective = objective.detach()
        if self.is_softmax and objective.diagonal is None:
            return self._softmax(objective)
        weight, multiplier = objective.weight, self._start(objective)
        below, above = torch.full_like(multiplier, -_HUGE), torch.full_like(multiplier, _HUGE)
        steps, reads = torch.zeros_like(multiplier), readable(multiplier)
        for count in range(_MAX_STEPS if reads else search.steps_for(multiplier, _MAX_STEPS)):
            found, imbalance, change = self._newton_step(objective, multiplier)
            below = torch.where(imbalance < 0, multiplier, below)
            above = torch.where(imbalance > 0, multiplier, above)
            # A masked score can put λ anywhere, so bisection halves its number of digits.
            middle = weight * (((below / weight).asinh() + (above / weight).asinh()) / 2).sinh()
            newton = multiplier + change
            usable = (newton > below) & (newton < above)
            if count >= _PURE_NEWTON_STEPS and count % 2:
                usable = torch.zeros_like(usable)
            reach = self.groups.max(self.normal.detach().abs() / found.stiffness)
            distance = change.abs().nan_to_num(torch.inf).minimum(above - below)
            distance = distance.masked_fill(imbalance == 0, 0.0)
            running = distance * reach > _TOLERANCE + 4 * _EPS * multiplier.abs() * reach
            running = running & (
                (usable | ((middle > below) & (middle < above))) & ~imbalance.isnan()
            )
            if reads and not any_of(running):
                break
            multiplier = torch.where(running, torch.where(usable, newton, middle), multiplier)
            steps = steps + running
        # Without a root, λ runs to the end of its range and the imbalance stays.
        lost = (imbalance != 0) & (multiplier.abs() > _HUGE**0.5 * weight)
        error = (distance + _EPS * multiplier.abs() * (imbalance != 0)) * reach
        error = error.masked_fill(imbalance.isnan() | lost, torch.nan)
        infeasible = lost.any(-1, keepdim=True) | self._misses_range()
        return found._replace(
            error=error.amax(-1, keepdim=True).masked_fill(infeasible, torch.inf),
            steps=steps.amax(-1, keepdim=True) + 1,
            infeasible=infeasible,
        )

    def _misses_range(self) -> Tensor:
        return ((self.upper < 0) | (self.lower > self.link.top)).any(-1, keepdim=True)

    def _softmax(self, objective: Objective) -> Threshold:
        groups, weight = self.groups, objective.weight
        largest = groups.max(objective.scores)
        logits = (objective.scores - groups.spread(largest)) / weight
        lift = (self.totals.detach() / groups.sum(logits.exp())).log()
        logits = logits + groups.spread(lift)
        x, multiplier = logits.exp(), weight * (lift + self.link.shift) - largest
        error = 0 * x.sum(-1, keepdim=True)
        infeasible = (largest == -torch.inf).any(-1, keepdim=True)
        return Threshold(x, logits, error, error + 1, infeasible, multiplier, x, weight, self)

    def _start(self, objective: Objective) -> Tensor:
        """The λ that would be right for a softmax, or for a projection onto one vertex."""
        scores, weight, groups = objective.scores, objective.weight, self.groups
        normal, totals = self.normal.detach(), self.totals.detach()
        scores, normal, _ = torch.broadcast_tensors(scores, normal, weight)
        largest, size = groups.max(scores), groups.max(normal.abs())
        sums = groups.sum(((scores - groups.spread(largest)) / weight).exp())
        start = weight * ((totals / (size * sums)).log() + self.link.shift) - largest
        if objective.diagonal is not None:
            start = start + (totals / size).clamp(max=self.link.top)
        positive = groups.max(-normal) < 0
        start = torch.where(positive, start / size, 0.0).nan_to_num(0, 0, 0)
        return start + 0 * (self.lower < self.upper).sum(-1, keepdim=True)

    def _newton_step(
        self, objective: Objective, multiplier: Tensor
    ) -> tuple[Threshold, Tensor, Tensor]:
        """The point at λ, each constraint's imbalance, and Newton's step for λ.

        A constraint is written as P = N, with the positive terms in P and the negative in N, and
        its imbalance is log(P / N). That is nearly linear in λ, and exact for tiny terms.
        """
        link, groups, normal = self.link, self.groups, self.normal.detach()
        weight = objective.weight
        u = objective.scores - link.shift * weight + self.times_normal(multiplier)
        if objective.diagonal is None:
            logits, stiffness = u / weight, weight
        else:
            logits = link.proximal_logit(u, weight)
            stiffness = weight + link.entries(logits).slope
        anchor, offset, slope = self._clamped(logits)
        anchors, totals = normal * anchor.expand_as(offset), self.totals.detach()
        constant = groups.sum(anchors) - totals
        # A total that the bounds meet to the data's rounding is met exactly.
        rounding = self.eps * (groups.sum(anchors.abs()) + totals.abs())
        constant = constant.masked_fill(constant.abs() <= rounding, 0.0)
        terms, response = normal * offset, normal.square() * slope / stiffness
        positive = groups.sum(terms.relu()) + constant.relu()
        negative = groups.sum((-terms).relu()) + (-constant).relu()
        rate = divide(groups.sum(response.where(terms > 0, 0.0)), positive)
        rate = rate + divide(groups.sum(response.where(terms < 0, 0.0)), negative)
        imbalance = (positive / negative).log().masked_fill(positive == negative, 0.0)
        found = Threshold(anchor + offset, logits, u, u, u, multiplier, slope, stiffness, self)
        return found, imbalance, -imbalance / rate

    def _clamped(self, logits: Tensor) -> Entries:
        """The entries within their bounds. One that meets a bound to rounding counts as free."""
        link, lower, upper = self.link, self.lower.detach(), self.upper.detach()
        low, high = logits < link.logit(lower) - 1e-12, logits > link.logit(upper) + 1e-12
        anchor, offset, slope = link.entries(logits)
        anchor = torch.where(low, lower, torch.where(high, upper, anchor))
        clamped = low | high
        return Entries(anchor, offset.masked_fill(clamped, 0.0), slope.masked_fill(clamped, 0.0))

    def differentiable(self, found: Any, objective: Objective) -> Tensor:
        """Two steps of the chord method, whose values are zero, give x two derivatives."""
        link, groups, moved = self.link, self.groups, objective.perturbation()
        # A sample that has failed gets finite numbers, since 0 · NaN would reach shared gradients.
        logits = found.logits.nan_to_num(0).clamp(2 * NEGLIGIBLE, 700.0)
        found = found._replace(x=found.x.nan_to_num(0, 0, 0))
        pull = moved.scores - moved.weight * (logits + link.shift)
        if self.is_softmax and objective.diagonal is None:
            return self._differentiable_softmax(found, pull / objective.weight)
        found = found._replace(
            multiplier=found.multiplier.nan_to_num(0, 0, 0),
            slope=found.slope.nan_to_num(0, 0, 0),
            stiffness=found.stiffness.nan_to_num(1, 1),
            region=self,
        )
        lower, upper, normal, totals = map(
            perturbation, (self.lower, self.upper, self.normal, self.totals)
        )
        free = found.slope > 0
        on_bound = torch.where(found.logits < link.logit(self.lower.detach()), lower, 0.0)
        on_bound = torch.where(found.logits > link.logit(self.upper.detach()), upper, on_bound)
        multiplier = found.multiplier.masked_fill(groups.sum(found.slope) == 0, 0.0)
        pull = pull + normal * groups.spread(multiplier)
        d_logits, d_multiplier = torch.zeros_like(found.x), torch.zeros_like(multiplier)
        dx = on_bound.masked_fill(free, 0.0)
        for _ in range(2):
            force = pull + self.normal * groups.spread(d_multiplier) - objective.weight * d_logits
            force = force if objective.diagonal is None else force - dx
            fall = found.balancing(force, groups.sum(self.normal * dx + normal * found.x) - totals)
            d_logits = d_logits + (force - self.times_normal(fall)) / found.stiffness
            d_multiplier = d_multiplier - fall
            dx = torch.where(free, perturbation(link(logits + d_logits)), on_bound)
        x = found.x.maximum(self.lower.detach()).minimum(self.upper.detach())
        return x + dx

    def _differentiable_softmax(self, found: Threshold, change: Tensor) -> Tensor:
        groups = self.groups
        tilted = found.x * change.exp()
        return (
            perturbation(tilted * groups.spread(divide(self.totals, groups.sum(tilted)))) + found.x
        )


def _is_simplices(domain: Set) -> bool:
    if isinstance(domain, Product):
        return all(map(_is_simplices, domain.members))
    return isinstance(domain, Simplex | Simplices)


def _describe(domain: Set, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Any]:
    """The bounds, the normal, the totals and the groups. A box is one group whose normal is 0."""
    n = like.shape[-1]
    if isinstance(domain, Product):
        return _describe_product(domain, like)
    (lower, upper), groups = bounds_of(domain, like), _EqualGroups(1, n)
    if isinstance(domain, BoxHyperplane):
        plane = domain.plane
        return lower, upper, plane.read("normal", like), plane.read("offset", like), groups
    if isinstance(domain, Simplex | CappedSimplex):
        return lower, upper, like.new_ones(n), domain.read("total", like), groups
    if isinstance(domain, Simplices):
        own, totals = domain.groups, domain.read("totals", like)
        totals = totals.expand(*totals.shape[:-1], own.count)
        equal = own.count * own.largest == n
        return (
            lower,
            upper,
            like.new_ones(n),
            totals,
            _EqualGroups(own.count, own.largest) if equal else own,
        )
    return lower, upper, like.new_zeros(n), like.new_zeros(1), groups


def _describe_product(domain: Product, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Any]:
    pieces = zip(domain.members, like.split(domain.sizes, -1), strict=True)
    lower, upper, normal, totals, groups = zip(
        *(_describe(*piece) for piece in pieces), strict=True
    )
    low, high = (
        join([t.expand(*t.shape[:-1], n) for t, n in zip(bounds, domain.sizes, strict=True)])
        for bounds in (lower, upper)
    )
    sizes = [
        size
        for it in groups
        for size in (
            it.owner.bincount().tolist() if isinstance(it, Groups) else [it.length] * it.number
        )
    ]
    joined = _EqualGroups(len(sizes), sizes[0]) if len(set(sizes)) == 1 else Groups(sizes)
    return low, high, join(normal), join(totals), joined
