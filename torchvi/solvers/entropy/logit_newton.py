"""Newton's method on the logits of a VI whose penalty is an entropy.

With x the response to the scores θz at the temperature θ, which for a simplex is softmax(z), solve

    θz + f(x) = 0        by        (θI + JS) Δz = −(θz + f(x)),

where J is the Jacobian of f and S = dx/dz. For a monotone f that matrix is never singular. θ starts
where f hardly matters, and falls to the entropy's weight as fast as the steps stay accurate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.vectors import norm
from torchvi.engine.adjoints import Implicit
from torchvi.engine.method import DirectMethod, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.stopping import MOST_ERROR
from torchvi.penalties.entropy.objective import NEGLIGIBLE, Minimiser, largest, overflows
from torchvi.penalties.entropy.polytope import Face
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.entropic import Response
from torchvi.problems.vi import VI
from torchvi.sets.search import in_float64
from torchvi.solvers.entropy.linearisation import Linearisation, Point

_MAX_STEPS, _MAX_BACKTRACKS = 200, 20
# θ falls when no logit's residual is above the first, by a step that leaves none above the second.
_CENTRED, _NEIGHBOURHOOD = 1.5, 4.0
_FIRST_FACTOR, _LARGEST_FACTOR = 4.0, 1e3


class LogitNewton(DirectMethod[VI]):
    """Solves a VI that `is_entropic`, with every entry of x accurate beside its own size."""

    def solve(
        self, problem: VI, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        x = like.new_zeros(problem.size or 0) if start is None else start.x.detach()
        with torch.no_grad():
            response, first = Response(problem, x), Jacobian(problem.f, x.nan_to_num(0, 0, 0))
            constant = _respond_once(response, first.value) if first.is_constant() else None
            return constant or _iterate(response, first.value.shape, start, options)


class WideLogitNewton(LogitNewton):
    """The same in float64, for a weight so small that the rounding of f in float32 stalls it."""

    in_float64 = True


def _respond_once(response: Response, value: Tensor) -> Proposal | None:
    """The answer if f is the constant `value`. One that autograd cannot follow only looks so."""
    scores, weight = -in_float64(value), response.weight
    found = response(scores)
    again = response.scores(found.x.nan_to_num(0, 0, 0))
    if ((again != scores) & ~scores.isnan()).any():
        return None
    residual = Residual(weight * found.error, weight + largest(scores.where(found.x > 0, 0.0)))
    adjoint = _Adjoint(found=found, constant=True)
    return _proposal(found, scores, found.steps, residual, found.error, adjoint, response)


def _evaluate(response: Response, z: Tensor, temperature: Tensor) -> Point:
    found = response(temperature * z, temperature)
    return Point(z, temperature, found, response.scores(found.x))


def _first_point(
    response: Response, shape: torch.Size, start: Iterate | None
) -> tuple[Point, Tensor]:
    """The answer for an infinite θ, or a start that is near the solution. And which it is."""
    weight, shift = response.weight, response.link.shift
    point = _evaluate(response, weight.new_full(shape, shift), weight)
    masked = point.scores == -torch.inf
    z, warm = (
        point.z.expand_as(masked).masked_fill(masked, -torch.inf),
        torch.zeros_like(masked[..., :1]),
    )
    if start is not None and (start.x > 0).any():
        given = response.link.logit(in_float64(start.x)).clamp(-750, 750) + shift
        near = _evaluate(response, given.where(~masked, -torch.inf), weight)
        # The logits of x lack the multipliers, which the residual supplies.
        residual = near.residual(weight)
        change = near.found.logit_derivative(residual)
        warm = largest(change / near.tolerance()) <= _NEIGHBOURHOOD
        z = torch.where(warm, near.z - residual / weight + change, z)
    elif not masked.any():
        return point._replace(z=z), warm
    return _evaluate(response, z, weight), warm


def _iterate(
    response: Response, shape: torch.Size, start: Iterate | None, options: ResolvedOptions
) -> Proposal:
    weight, like = response.weight, response.like
    rtol, limit = options.relative(like.dtype), min(_MAX_STEPS, options.max_steps)
    point, warm = _first_point(response, shape, start)
    first_scores, running = point.scores, point.residual(weight).isfinite().all(-1, keepdim=True)
    # At the first θ, f changes by about θ over the domain, and no logit rises far.
    variation = Linearisation(response, point, weight).variation()
    rise = point.found.logit_derivative(point.scores.where(point.z > -torch.inf, 0.0)) * weight
    hottest = weight.maximum(variation).maximum(rise.amax(-1, keepdim=True) / 4)
    coldness, target = warm / weight, torch.where(warm, weight, hottest)  # Coldness is 1/θ.
    cooling, factor, steps = ~warm, torch.full_like(target, _FIRST_FACTOR), torch.zeros_like(target)
    for count in range(limit + 1):
        model = Linearisation(response, point, target)
        step = in_float64(model.solve(-point.residual(target)))
        arrived, terms = ~cooling & (target == weight), weight + model.variation()
        residual, (moved, rounding) = (
            _residual(point, weight, terms),
            _errors(point, step, terms, like),
        )
        met = residual.value <= rtol * residual.scale + options.atol
        running = running & ~(arrived & met & (moved <= max(rtol, MOST_ERROR / 10) + rounding))
        if count == limit or not running.any():
            break
        point, length, distance = _line_search(
            response, point, step, coldness, target, cooling, running
        )
        steps, running, coldness = steps + running, running & (length > 0), 1 / point.temperature
        # θ falls faster after an easy step, and more slowly after one that was cut short.
        gain = torch.where(length < 1, length.sqrt(), factor.where(distance < _CENTRED / 2, 1.0))
        factor = (factor * gain).clamp(2, _LARGEST_FACTOR).where(cooling & (count > 0), factor)
        cooling = running & (distance <= _CENTRED) & (point.temperature > weight)
        target = (point.temperature / factor).maximum(weight).where(cooling, point.temperature)
    error = (moved + rounding + point.found.error).where(arrived, torch.inf)
    adjoint = _Adjoint(
        found=point.found, guess=None if model.matrix is None else model.solve_adjoint
    )
    return _proposal(point.found, first_scores, steps, residual, error, adjoint, response)


def _errors(point: Point, step: Tensor, terms: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """How far Newton's step, and the rounding of f, move the logit of an entry that is not zero."""
    info, theta = torch.finfo(like.dtype), point.temperature
    seen = point.found.logits > max(math.log(info.tiny), NEGLIGIBLE)
    moved = largest(point.found.logit_derivative(step).where(seen, 0.0)) * theta
    return moved, info.eps * largest((terms + point.scores.abs()).where(seen, 0.0)) / theta


def _residual(point: Point, weight: Tensor, terms: Tensor) -> Residual:
    """The largest residual and its scale. That of a huge cost counts beside the cost itself."""
    scale = terms + largest(point.scores.where(point.found.x > 1e-3 * largest(point.found.x), 0.0))
    size = largest(point.residual(weight) / (point.scores.abs() / scale).clamp(min=1))
    return Residual(size.maximum(weight * point.found.error), scale)


def _line_search(
    response: Response,
    point: Point,
    step: Tensor,
    coldness: Tensor,
    target: Tensor,
    cooling: Tensor,
    searching: Tensor,
) -> tuple[Point, Tensor, Tensor]:
    """The next point, the step length that led to it, and its largest residual in the logits.

    While θ falls, the step must stay near the path. Otherwise it must lower the residual.
    """
    length, units = searching.to(step.dtype), point.tolerance()
    before = norm(point.residual(target) / units)
    for count in range(_MAX_BACKTRACKS + 1):
        # Part of a step in the logits is part of the way in 1/θ.
        temperature = torch.where(
            cooling & (length < 1), 1 / torch.lerp(coldness, 1 / target, length), target
        )
        temperature = torch.where(length > 0, temperature, point.temperature)
        trial = _evaluate(
            response, torch.where(length > 0, point.z + length * step, point.z), temperature
        )
        residual = trial.residual(temperature)
        distance = largest(residual / trial.tolerance()) / temperature
        nearer = norm(residual / units) <= (1 - length / 4) * before
        accepted = torch.where(cooling, distance <= _NEIGHBOURHOOD, nearer) & (
            trial.found.error < 1
        )
        searching = searching & ~accepted & (length > 0)
        if not searching.any():
            break
        length = torch.where(searching, length / 2.5 * (count < _MAX_BACKTRACKS - 1), length)
    return trial, length, distance


def _proposal(
    found: Minimiser,
    scores: Tensor,
    steps: Tensor,
    residual: Residual,
    error: Tensor,
    adjoint: Implicit,
    response: Response,
) -> Proposal:
    if isinstance(found, Face):
        error = error.masked_fill(found.doubtful, 1.0)
    like = response.like
    x = found.x.to(like)
    value = residual.value.masked_fill(overflows(found.x, response.eps), torch.inf)
    # NaN tells the driver of bad data, and inf that the method has given up.
    bad = (scores.isnan() | (scores == torch.inf)).any(-1, keepdim=True) | found.error.isnan()
    value = value.nan_to_num(torch.inf, torch.inf).masked_fill(bad & ~found.infeasible, torch.nan)
    point = Iterate.primal(x.nan_to_num(0, 0, 0))
    residual = Residual(value.to(like), residual.scale.nan_to_num(1, 1).to(like))
    certificate = Iterate.primal(torch.zeros_like(x)) if found.infeasible.any() else None
    steps = steps.squeeze(-1).long().to(like.device)
    return Proposal(point, steps, residual, error.squeeze(-1).to(like), certificate, adjoint)


@dataclass
class _Adjoint(Implicit):
    """Differentiates the fixed point with the last response, and with the last factors if any."""

    found: Any = None
    guess: Callable[[Tensor], Tensor] | None = None
    constant: bool = False

    def attach(
        self, problem: Any, outcome: Outcome, skipped: Tensor, options: ResolvedOptions
    ) -> Iterate:
        # The default reference would cost a projection onto the domain.
        return super().attach(
            problem, outcome._replace(reference_scale=outcome.point.x), skipped, options
        )

    def link(
        self, problem: Any, point: Iterate, reference_scale: Tensor, options: ResolvedOptions
    ) -> Iterate:
        response = Response(problem, point.x)
        if self.constant:
            return Iterate.primal(response.differentiable(self.found, response.scores(point.x)))
        general = Implicit(lambda *_: response.condition(self.found, self.guess))
        return general.link(problem, point, reference_scale, options)
