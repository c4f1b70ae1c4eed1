"""Newton's method on the logits of a VI whose penalty is an entropy.

With x the response to the scores θz at the temperature θ, which for a simplex is softmax(z), solve

    θz + f(x) = 0        by        (θI + JS) Δz = −(θz + f(x)),

where J is the Jacobian of f and S = dx/dz. For a monotone f that matrix is never singular. θ starts
where f hardly matters, and falls to the entropy's weight as fast as the steps stay accurate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvi._core.jacobian import Jacobian
from torchvi._core.linalg.krylov import gmres
from torchvi._core.vectors import norm, probe_vector, times
from torchvi.engine.adjoints import Implicit
from torchvi.engine.method import DirectMethod, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.stopping import MOST_ERROR
from torchvi.operators.dense import Dense
from torchvi.operators.maps import Affine
from torchvi.penalties.entropy.objective import Minimiser, largest
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.entropic import Response
from torchvi.problems.vi import VI
from torchvi.sets.search import in_float64

_MAX_STEPS, _MAX_BACKTRACKS = 200, 20
# θ falls when no logit's residual is above the first, by a step that leaves none above the second.
_CENTRED, _NEIGHBOURHOOD = 1.5, 4.0
_FIRST_FACTOR, _LARGEST_FACTOR = 4.0, 1e3
# J is formed for up to so many unknowns, if the batch's matrices have at most so many entries.
_DENSE, _DENSE_IF_GIVEN, _DENSE_ENTRIES = 64, 256, 2**24


class _Point(NamedTuple):
    """An iterate, in float64."""

    z: Tensor
    temperature: Tensor
    found: Minimiser
    """The response to θz at θ."""
    scores: Tensor
    """−f(x)."""

    def residual(self, temperature: Tensor) -> Tensor:
        """θz + f(x), which is zero for the entries that a cost of +inf masks."""
        return (temperature * self.z - self.scores).masked_fill(self.z == -torch.inf, 0.0)

    def tolerance(self) -> Tensor:
        """A logit far from zero may be off by a fraction of itself, and x will not notice."""
        return 1 + self.found.logits.abs() / 8


class _Linearisation:
    """f near a point, and solves with θI + JS."""

    def __init__(self, response: Response, point: _Point, temperature: Tensor) -> None:
        self.response, self.point, self.temperature = response, point, temperature
        self.x = x = point.found.x.to(response.like)
        f, n, self.matrix = response.term.f, x.shape[-1], None
        small = x.numel() * n <= _DENSE_ENTRIES
        if type(f) is Affine:
            self.times, self.transposed = f.M.matvec, f.M.rmatvec
            if small and n <= (_DENSE_IF_GIVEN if isinstance(f.M, Dense) else _DENSE):
                self.matrix = f.M.to_dense(x).detach()
        else:
            jacobian = Jacobian(response.term.field, x)
            self.times, self.transposed = jacobian.times, jacobian.transposed
            if small and n <= _DENSE:
                self.matrix = jacobian.matrix()
        if self.matrix is not None:
            self.times = lambda v: times(self.matrix, v)

    def spread(self, v: Tensor) -> Tensor:
        """Sv, in the dtype of x."""
        return (self.point.found.derivative(in_float64(v)) * self.point.temperature).to(self.x)

    def variation(self) -> Tensor:
        """About how much f changes when each entry of x changes by its own size."""
        n = self.x.shape[-1]
        return in_float64(largest(self.times(self.x * probe_vector(n, self.x) * n**0.5)))

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        assert self.matrix is not None
        # S is symmetric, so it takes each row of J to that of JS.
        rows = self.matrix.expand(*self.x.shape, -1).movedim(-2, 0)
        system = self.spread(rows).movedim(0, -2).contiguous()
        system.diagonal(0, -2, -1).add_(self.temperature.to(system))
        return torch.linalg.lu_factor_ex(system)[:2]

    def solve(self, b: Tensor) -> Tensor:
        """(θI + JS)⁻¹b."""
        theta, b = self.temperature.to(self.x), b.to(self.x)
        if self.matrix is not None:
            return torch.linalg.lu_solve(*self._factors, b.unsqueeze(-1)).squeeze(-1)
        # A masked entry's huge residual must not set the tolerance for the others.
        units = self.point.tolerance().nan_to_num(posinf=1.0).to(b)

        def system(v: Tensor) -> Tensor:
            return theta * v + self.times(self.spread(units * v)) / units

        return units * gmres(system, b / units, rtol=1e-3, max_steps=1000)[0]

    def solve_adjoint(self, b: Tensor) -> Tensor:
        """θ(θI + SJᵀ)⁻¹b, with each entry accurate beside its own size."""
        assert self.matrix is not None
        theta = self.temperature.to(self.x)
        v = theta * torch.linalg.lu_solve(*self._factors, b.unsqueeze(-1), adjoint=True).squeeze(-1)
        # Pivoting adds the rounding of large entries to small ones. Their own rows restore them.
        small = self.x * largest(self.matrix.flatten(-2)) < theta
        return torch.where(small, b - self.spread(times(self.matrix.mT, v)) / theta, v)


class LogitNewton(DirectMethod[VI]):
    """Solves a VI that `is_entropic`, with every entry of x accurate beside its own size."""

    def solve(
        self, problem: VI, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        x = like.new_zeros(problem.size or 0) if start is None else start.x
        with torch.no_grad():
            response = Response(problem, x)
            first = Jacobian(problem.f, x.detach().nan_to_num(0, 0, 0))
            if first.is_constant():
                scores = -in_float64(first.value.detach())
                found = response(scores)
                # A function that autograd cannot follow looks constant too.
                if not _differ(response.scores(found.x.nan_to_num(0, 0, 0)), scores):
                    scale = response.weight.expand_as(found.error)
                    residual = Residual(
                        scale * found.error, scale + largest(scores.where(found.x > 0, 0.0))
                    )
                    return _proposal(
                        found,
                        scores,
                        found.steps,
                        residual,
                        found.error,
                        _Adjoint(found=found, constant=True),
                        like,
                    )
            return _iterate(response, first.value.detach().shape, start, options)


class WideLogitNewton(LogitNewton):
    """The same in float64, for a weight so small that the rounding of f in float32 stalls it."""

    in_float64 = True


def _differ(first: Tensor, second: Tensor) -> bool:
    return bool(((first != second) & ~second.isnan()).any())


def _evaluate(response: Response, z: Tensor, temperature: Tensor) -> _Point:
    found = response(temperature * z, temperature)
    return _Point(z, temperature, found, response.scores(found.x))


def _first_point(
    response: Response, shape: torch.Size, start: Iterate | None
) -> tuple[_Point, Tensor]:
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
    rtol, info = options.relative(like.dtype), torch.finfo(like.dtype)
    point, warm = _first_point(response, shape, start)
    first_scores, running = point.scores, point.residual(weight).isfinite().all(-1, keepdim=True)
    variation = _Linearisation(response, point, weight).variation()
    rise = point.found.logit_derivative(point.scores.where(point.z > -torch.inf, 0.0)) * weight
    hottest = weight.maximum(variation).maximum(rise.amax(-1, keepdim=True) / 4)
    # 1/θ, which is 0 at a cold start. `point.temperature` only has to match `point.found`.
    coldness, target = warm / weight, torch.where(warm, weight, hottest)
    cooling, factor, steps = ~warm, torch.full_like(target, _FIRST_FACTOR), torch.zeros_like(target)
    size = error = torch.full_like(target, torch.inf)
    for count in range(min(_MAX_STEPS, options.max_steps) + 1):
        model = _Linearisation(response, point, target)
        step = in_float64(model.solve(-point.residual(target)))
        if (arrived := ~cooling & (target == weight)).any() or count == 0 or not running.any():
            terms = weight + model.variation()
            size, scale = _residual(point, weight, terms)
            seen = point.found.logits > torch.tensor(info.tiny).log().clamp(min=-460).item()
            change = point.found.logit_derivative(step) * point.temperature
            rounding = info.eps * largest((terms + point.scores.abs()).where(seen, 0.0)) / weight
            moved = largest(change.where(seen, 0.0))
            error = (moved + rounding + point.found.error).where(arrived, torch.inf)
            met = (size <= rtol * scale + options.atol) & (
                moved <= max(rtol, MOST_ERROR / 10) + rounding
            )
            running = running & ~(arrived & met)
        if not running.any() or count == min(_MAX_STEPS, options.max_steps):
            break
        point, length, distance = _line_search(
            response, point, step, coldness, target, cooling, running
        )
        steps, running = steps + running, running & (length > 0)
        coldness = 1 / point.temperature
        gain = torch.where(
            length < 1, length.sqrt(), torch.where(distance < _CENTRED / 2, factor, 1.0)
        )
        factor = torch.where(
            cooling & (count > 0), (factor * gain).clamp(2, _LARGEST_FACTOR), factor
        )
        cooling = running & (distance <= _CENTRED) & (point.temperature > weight)
        target = torch.where(
            cooling, (point.temperature / factor).maximum(weight), point.temperature
        )
    size, scale = _residual(point, weight, weight + model.variation())
    residual = Residual(size, scale)
    adjoint = _Adjoint(
        found=point.found, guess=None if model.matrix is None else model.solve_adjoint
    )
    return _proposal(point.found, first_scores, steps, residual, error, adjoint, like)


def _residual(point: _Point, weight: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """The largest residual and its scale. That of a huge cost counts beside the cost itself."""
    scale = terms + largest(point.scores.where(point.found.x > 1e-3 * largest(point.found.x), 0.0))
    size = largest(point.residual(weight) / (point.scores.abs() / scale).clamp(min=1))
    return size.maximum(weight * point.found.error), scale


def _line_search(
    response: Response,
    point: _Point,
    step: Tensor,
    coldness: Tensor,
    target: Tensor,
    cooling: Tensor,
    searching: Tensor,
) -> tuple[_Point, Tensor, Tensor]:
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
    like: Tensor,
) -> Proposal:
    x = found.x.to(like)
    value = residual.value.where(x.isfinite().all(-1, keepdim=True).to(error.device), torch.inf)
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
