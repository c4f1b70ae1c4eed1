"""A semismooth Newton method, safeguarded by proximal-point and forward–backward steps.

A structured VI is the inclusion 0 ∈ H(u) + ∂g(u) in u = (x, λ), where g holds the sets and the
penalties. An iterate is a pair (u, y) with y ∈ ∂g(u), so f is evaluated only in the domain. With
z = u + τy, a step is Newton's on Robinson's normal map of a proximal subproblem:

    G(z) = z − u + τ (H(u) + σ (u − centre) / t),    u = prox(z, τ).

At first σ is negligible, and this is the plain semismooth Newton method. A sample for which that
stalls goes back to its best point and follows the proximal-point method. σ falls after each
subproblem that is solved, and rises after each that is not; the corners of boxes are smoothed
meanwhile. A new attempt opens with a forward–backward step, which by itself solves the subproblem
well enough once σ is large. The test and the next centre are those of Solodov and Svaiter's hybrid
proximal extragradient method, which converges for every monotone, continuous H.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value, on_host
from torchvi._core.vectors import divide, join, norm
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.engine.states import where_state
from torchvi.problems.base import Iterate
from torchvi.problems.structured import StructuredVI
from torchvi.solvers.newton.proximal import Proximal, is_smoothed, is_unconstrained
from torchvi.solvers.newton.scaling import natural_steps
from torchvi.solvers.newton.system import Linearisation, is_affine, saddle_map, storage_for

# A point is accepted if its residual is below this share of the least so far.
_PROGRESS = 0.9
# The safeguard starts from the plain method's best point if that has this share of the first one.
_TRUSTED = 0.1
# A subproblem is solved at this relative error, and a smoothed one once G has shrunk by this much.
_RELATIVE_ERROR, _CENTRED = 0.7, 0.3
# How many steps an attempt may take: the plain method's, and one on a subproblem.
_PLAIN_STEPS, _SUBPROBLEM_STEPS = 12, 5
# A step is halved, down to that length, while it multiplies ‖G‖ by more than this and leaves it
# above the first residual. A search for descent would stall at the corners of the proximal map.
_MOST_GROWTH, _SHORTEST = 10.0, 0.05
# The factor by which σ and μ fall, and σ rises, and that by which σ falls in the plain method.
_RATE, _PLAIN_RATE = 0.3, 0.03
# The first σ where the linear system is often singular, as it is with constraint rows.
_FIRST_SIGMA = 1e-2
# The smoothing leaves a duality gap of this share of the subproblem's own.
_GAP = 0.36
# After so many steps t is fixed and μ only falls, as the proof of convergence needs.
_ADAPTIVE_STEPS = 200


class Subproblem(NamedTuple):
    """The proximal subproblem that each sample is working on."""

    centre: Tensor
    sigma: Tensor
    mu: Tensor
    """The smoothing of boxes."""
    safeguarded: Tensor
    """Whether the plain method has been given up."""
    age: Tensor
    """How many steps the present attempt has taken."""
    first_error: Tensor
    """‖G‖ before the first of them."""


class Accepted(NamedTuple):
    """The last point that passed a test."""

    u: Tensor
    value: Tensor
    """H(u)."""
    least: Tensor
    """The shortest residual H(u) + y up to then."""


class State(NamedTuple):
    u: Tensor
    y: Tensor
    t: Tensor
    """The scale of each variable's step. Lengths are ‖u/√t‖, and residuals ‖y√t‖."""
    accepted: Accepted
    first: Accepted
    subproblem: Subproblem


class Trial(NamedTuple):
    """The end of a Newton step."""

    u: Tensor
    y: Tensor
    value: Tensor
    """H(u)."""
    error: Tensor
    """‖G‖/τ there."""
    error_before: Tensor
    failed: Tensor
    """Whether the line search found no usable point."""


class Newton(Solver[StructuredVI, State]):
    """A semismooth Newton method for a VI or a structured VI, over any set or penalty.

    It takes few steps however ill-conditioned the problem is, and each solves one linear system.
    That is by dense LU, or by sparse LU for a sparse `operators.Affine` on a box. Beyond 2,048
    unknowns a problem that is not of that kind uses GMRES. Autograd gives the Jacobians of f and of
    the projection. A first-order safeguard makes it converge for every monotone, continuous f,
    which it evaluates only in the domain.

    Args:
        step: the share of Newton's step that is tried first, in (0, 2). The default is 1.

    >>> from torchvi import operators, problems, sets
    >>> f = operators.Affine([[1e4, 1.0], [-1.0, 1e-2]], [1.0, -1.0])
    >>> Newton()(problems.VI(f, sets.NonNegative())).x.round()
    tensor([  0., 100.])
    """

    takes = (StructuredVI,)
    ranges: ClassVar[Mapping[str, Range]] = {"step": Range(0, 2)}
    check_every = 1
    erratic = True

    def __init__(self, step: Value | None = None, **options: Unpack[Options]) -> None:
        super().__init__({"step": step}, options)

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        u = join([problem.project(point.x), point.multiplier])
        model = Linearisation(problem, u)
        t, value, zero = natural_steps(model), model.value, torch.zeros_like(u[..., :1])
        residual = (u - Proximal(problem, t, None)(u - t * value)) / t
        singular = problem.multipliers > 0 or not problem.unique
        sigma = zero + (_FIRST_SIGMA if singular else torch.finfo(u.dtype).eps ** 0.75)
        y = -value
        if problem.multipliers:  # λ moves first, or a block without costs would not move at all.
            ahead = join([u[..., : problem.size], (u - t * value)[..., problem.size :]])
            y = -saddle_map(problem, ahead)
        first = Accepted(u, value, residual)
        return State(u, y, t, first, first, Subproblem(u, sigma, zero, zero > 0, zero, zero))

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        old, sub, t = state.accepted, state.subproblem, state.t
        plain = on_host(t) and not sub.safeguarded.any()
        trial, model = _newton_step(problem, state, p, plain)
        residual, unit = _denoised(trial.value + trial.y, trial.y), t.sqrt()
        improved = norm(residual * unit) < _PROGRESS * norm(old.least * unit)
        if p.index < _ADAPTIVE_STEPS and not all(map(is_affine, problem.blocks)):
            t = torch.where(improved, natural_steps(model), t)
        if plain and improved.all():  # This is all that the lines below would do.
            sigma = (_PLAIN_RATE * sub.sigma).clamp(min=torch.finfo(t.dtype).eps)
            sub = sub._replace(centre=trial.u, sigma=sigma, age=torch.zeros_like(sigma))
            new = Accepted(trial.u, trial.value, residual)
            return State(trial.u, trial.y, t, new, state.first, sub)

        improved = improved & (sub.mu == 0)
        sub, accept, restart = _review(state, trial, improved, p)
        new = Accepted(
            torch.where(accept, trial.u, old.u),
            torch.where(accept, trial.value, old.value),
            torch.where(improved, residual, old.least),
        )
        state = State(trial.u, trial.y, t, new, state.first, sub)
        if on_host(t) and not restart.any():
            return state
        return where_state(restart.squeeze(-1), _restarted(problem, state), state)

    def answer(self, problem: StructuredVI, state: State) -> Iterate:
        return Iterate(*state.accepted.u.split([problem.size, problem.multipliers], -1))


def _newton_step(
    problem: StructuredVI, state: State, p: Parameters, plain: bool
) -> tuple[Trial, Linearisation]:
    """One Newton step on G. `plain` says that no sample has needed the safeguard."""
    sub, unit = state.subproblem, state.t.sqrt()
    ratio = 1 / (1 + sub.sigma) if plain else _step_ratio(problem, state)
    step, shift = ratio * state.t, ratio * sub.sigma
    prox = Proximal(problem, step, None if plain else sub.mu)

    def normal_map(z: Tensor, u: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        normal = z - u
        G = normal.addcmul(step, value).addcmul(shift, u - sub.centre)
        return G, norm(_denoised(G, normal) / unit) / ratio

    z = state.u.addcmul(step, state.y)
    u, derivative = prox.linearise(z, dense=storage_for(problem) == "dense")
    model = Linearisation(problem, u)
    G, before = normal_map(z, u, model.value)
    direction = model.solve(derivative, step, shift, G)
    limit = (_MOST_GROWTH * before).maximum(norm(state.first.least * unit))
    if all(
        map(is_affine, problem.blocks)
    ):  # Full steps are then the primal–dual active-set method.
        limit = torch.where(sub.mu > 0, limit, torch.finfo(z.dtype).max)
    # A singular system gives no direction, and no point is usable.
    limit = torch.where(norm(direction).isfinite(), limit, -1.0)
    direction = direction.nan_to_num(0.0, 0.0, 0.0)

    def attempt(length: Tensor) -> tuple[Trial, Tensor]:
        new = z - length * direction
        u = prox(new)
        value = saddle_map(problem, u)
        after = normal_map(new, u, value)[1]
        usable = after <= limit
        return Trial(u, (new - u) / step, value, after, before, ~usable), usable | (
            length < _SHORTEST
        )

    return p.backtrack(p("step", 1.0), 0.5, attempt)[1], model


@torch.no_grad()
def _step_ratio(problem: StructuredVI, state: State) -> Tensor:
    """τ/t. Where corners are not smoothed, a longer τ predicts better which of them are active.

    It stays short enough that z = u + τy keeps most digits of u.
    """
    (u, value, _), sub, unit = state.accepted, state.subproblem, state.t.sqrt()
    if all(is_smoothed(block) or is_unconstrained(block) for block in problem.blocks):
        return 1 / (1 + sub.sigma)
    floor = divide(norm(value * unit), norm(u / unit)) * torch.finfo(u.dtype).eps ** 0.2
    shrink = (sub.sigma**0.7).maximum(floor.clamp(max=1))
    return 1 / (torch.where(sub.safeguarded, shrink, 1.0) + sub.sigma)


def _review(
    state: State, trial: Trial, improved: Tensor, p: Parameters
) -> tuple[Subproblem, Tensor, Tensor]:
    """The next subproblem, which samples accept their trial, and which give up their attempt."""
    sub, eps, size = state.subproblem, torch.finfo(state.t.dtype).eps, trial.u.shape[-1]
    with torch.no_grad():
        unit = state.t.sqrt()
        first_error = torch.where(sub.age == 0, trial.error_before, sub.first_error)
        proximal_term = sub.sigma * norm((trial.u - sub.centre) / unit)
        solved = trial.error <= _RELATIVE_ERROR * proximal_term
        centred = (sub.mu > 0) & (trial.error <= _CENTRED * first_error)
        accept = improved | solved | centred
        age = torch.where(accept, 0.0, sub.age + 1)
        overdue = age >= torch.where(sub.safeguarded, _SUBPROBLEM_STEPS, _PLAIN_STEPS)

        sigma = torch.where(sub.age > 1, _RATE**0.5 * sub.sigma, _RATE * sub.sigma)
        sigma = torch.where(sub.safeguarded, sigma, _PLAIN_RATE * sub.sigma).clamp(min=eps)
        mu = torch.where(sub.age > 0, _RATE * sub.mu, _RATE**2 * sub.mu)
        if p.index < _ADAPTIVE_STEPS:
            mu = mu.maximum(proximal_term * (_GAP / (size * sigma)).sqrt())
        mu = torch.where((sub.mu > 0) & (mu > (eps / size) ** 0.5 * norm(trial.u / unit)), mu, 0.0)

    extragradient = sub.centre - state.t * (trial.value + trial.y) / sub.sigma
    centre = torch.where(improved | centred, trial.u, extragradient)
    pairs = zip((centre, sigma, mu), sub, strict=False)
    centre, sigma, mu = (torch.where(accept, new, old) for new, old in pairs)
    restart = ~accept & (overdue | trial.failed)
    return Subproblem(centre, sigma, mu, sub.safeguarded, age, first_error), accept, restart


def _restarted(problem: StructuredVI, state: State) -> State:
    """The state in which a forward–backward step opens a new attempt, with a larger σ."""
    sub, unit, eps = state.subproblem, state.t.sqrt(), torch.finfo(state.t.dtype).eps
    # Residuals can level off far from any solution, so a small gain of the plain method is none.
    gained = norm(state.accepted.least * unit) < _TRUSTED * norm(state.first.least * unit)
    base = where_state((gained | sub.safeguarded).squeeze(-1), state.accepted, state.first)
    with torch.no_grad():
        least = norm(base.least * unit)
        length = norm(base.u / unit).maximum(least)
        typical = divide(least, length)  # With this σ, the point moves by about its own length.
        sigma = torch.where(sub.safeguarded, (sub.sigma / _RATE).maximum(typical / 100), typical)
        sigma, mu = sigma.clamp(eps, eps**-2), sub.mu
        if any(map(is_smoothed, problem.blocks)):
            mu = torch.where(sub.safeguarded, mu, (least * length / unit.shape[-1]).sqrt())
    centre, age = torch.where(sub.safeguarded, sub.centre, base.u), torch.zeros_like(sigma)
    sub = Subproblem(centre, sigma, mu, age == 0, age, sub.first_error)
    state = state._replace(u=base.u, accepted=base, subproblem=sub)
    return state._replace(y=-base.value / (_step_ratio(problem, state) * (1 + sigma)))


@torch.no_grad()
def _denoised(total: Tensor, term: Tensor) -> Tensor:
    """|total| less the rounding of a large `term` in it, which would hide the other entries."""
    return total.abs().sub(term.abs(), alpha=2 * torch.finfo(total.dtype).eps).relu()
