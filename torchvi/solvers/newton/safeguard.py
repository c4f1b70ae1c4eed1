"""The proximal-point method around Newton's steps: when to go on, and with which σ and μ."""

import torch
from torch import Tensor

from torchvi._core.vectors import divide, norm
from torchvi.engine.parameters import Parameters
from torchvi.engine.states import where_state
from torchvi.problems.structured import StructuredVI
from torchvi.solvers.newton.normal_map import Search, step_ratio
from torchvi.solvers.newton.proximal import is_smoothed
from torchvi.solvers.newton.state import ProximalSubproblem, State

# After so many steps t is fixed and μ only falls, as the proof of convergence needs.
ADAPTIVE_STEPS = 200
# The factor by which σ falls in the plain method, and that by which σ and μ change afterwards.
PLAIN_RATE, _RATE = 0.03, 0.3
# A subproblem is solved at this relative error, and a smoothed one once G has shrunk by this much.
_RELATIVE_ERROR, _CENTRED = 0.7, 0.3
# How many steps an attempt may take: the plain method's, and one on a subproblem.
_PLAIN_STEPS, _SUBPROBLEM_STEPS = 12, 5
# The safeguard starts from the plain method's best point if its residual fell by this factor.
_TRUSTED = 0.1
# The smoothing leaves a duality gap of this fraction of the subproblem's own.
_GAP = 0.36


def review(
    state: State, search: Search, improved: Tensor, p: Parameters
) -> tuple[ProximalSubproblem, Tensor, Tensor]:
    """The next subproblem, which samples accept their trial, and which give up their attempt."""
    trial = search.point
    sub, eps, size = state.subproblem, torch.finfo(state.t.dtype).eps, trial.u.shape[-1]
    with torch.no_grad():
        unit = state.t.sqrt()
        first_error = torch.where(sub.age == 0, search.error_before, sub.first_error)
        proximal_term = sub.sigma * norm((trial.u - sub.centre) / unit)
        solved = search.error <= _RELATIVE_ERROR * proximal_term
        centred = (sub.mu > 0) & (search.error <= _CENTRED * first_error)
        accept = improved | solved | centred
        age = torch.where(accept, 0.0, sub.age + 1)
        overdue = age >= torch.where(sub.safeguarded, _SUBPROBLEM_STEPS, _PLAIN_STEPS)

        sigma = torch.where(sub.age > 1, _RATE**0.5 * sub.sigma, _RATE * sub.sigma)
        sigma = torch.where(sub.safeguarded, sigma, PLAIN_RATE * sub.sigma).clamp(min=eps)
        mu = torch.where(sub.age > 0, _RATE * sub.mu, _RATE**2 * sub.mu)
        if p.index < ADAPTIVE_STEPS:
            mu = mu.maximum(proximal_term * (_GAP / (size * sigma)).sqrt())
        mu = torch.where((sub.mu > 0) & (mu > (eps / size) ** 0.5 * norm(trial.u / unit)), mu, 0.0)

    extragradient = sub.centre - state.t * (trial.value + trial.y) / sub.sigma
    centre = torch.where(improved | centred, trial.u, extragradient)
    pairs = zip((centre, sigma, mu), sub, strict=False)
    centre, sigma, mu = (torch.where(accept, new, old) for new, old in pairs)
    restart = ~accept & (overdue | search.failed)
    return ProximalSubproblem(centre, sigma, mu, sub.safeguarded, age, first_error), accept, restart


def restarted(problem: StructuredVI, state: State) -> State:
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
            mu = torch.where(sub.safeguarded, mu, (least * length / base.u.shape[-1]).sqrt())
    centre, age = torch.where(sub.safeguarded, sub.centre, base.u), torch.zeros_like(sigma)
    sub = ProximalSubproblem(centre, sigma, mu, age == 0, age, sub.first_error)
    state = state._replace(u=base.u, accepted=base, subproblem=sub)
    return state._replace(y=-base.value / (step_ratio(problem, state) * (1 + sigma)))
