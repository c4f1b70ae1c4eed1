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
from typing import ClassVar, Unpack

import torch

from torchvi._core.tensors import Value
from torchvi._core.vectors import join, norm
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.engine.states import where_state
from torchvi.problems.base import Iterate
from torchvi.problems.structured import StructuredVI
from torchvi.problems.term import is_affine
from torchvi.solvers.newton import safeguard
from torchvi.solvers.newton.normal_map import NewtonStep
from torchvi.solvers.newton.proximal import Proximal
from torchvi.solvers.newton.scaling import natural_steps
from torchvi.solvers.newton.state import Accepted, ProximalSubproblem, State
from torchvi.solvers.newton.system import Linearisation, saddle_map

# A point is accepted if its residual is below this fraction of the least so far.
_PROGRESS = 0.9
# The first σ where the linear system is often singular, as it is with constraint rows.
_FIRST_SIGMA = 1e-2
# The stopping test waits until a residual is within this factor of the tolerance, or for so
# many steps.
_NEAR, _ALWAYS_TEST = 30.0, 10


class Newton(Solver[StructuredVI, State]):
    """A semismooth Newton method for a VI or a structured VI, over any set or penalty.

        G(z) = z − P(z) + τ f(P(z))
        z ← z − G′(z)⁻¹ G(z),    x = P(z)

    G is Robinson's normal map, and P the projection or the proximal map. In a structured VI, x
    includes the multiplier. Autograd gives the Jacobians of f and of P. Where these steps stall, a
    sample follows the proximal-point method, which converges for every monotone, continuous f. f is
    evaluated only in the domain.

    It takes few steps however ill-conditioned the problem is, and each solves one linear system.
    That is by dense LU, or by sparse LU for a sparse `operators.Affine` on a box. Beyond 2,048
    unknowns a problem that is not of that kind uses GMRES.

    Args:
        step: the fraction of Newton's step that is tried first, in (0, 2), a number or `(*batch,)`.
            The default is 1.
        **options: those of `tv.solve`.

    Examples:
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
        return State(
            u, y, t, first, first, ProximalSubproblem(u, sigma, zero, zero > 0, zero, zero)
        )

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        old, sub, t, unit = state.accepted, state.subproblem, state.t, state.t.sqrt()
        plain = p.can_read(t) and not sub.safeguarded.any()
        newton, length = NewtonStep(problem, state, plain), p("step", 1.0)
        rescale = p.index in range(2, safeguard.ADAPTIVE_STEPS, 3)
        rescale = rescale and not all(map(is_affine, problem.blocks))
        new_t = natural_steps(newton.model) if rescale else t
        point, goal = newton.point(length), _PROGRESS * norm(old.least * unit)
        if plain and (norm((residual := point.residual()) * unit) < goal).all():
            # This is all that the lines below would do.
            sigma = (safeguard.PLAIN_RATE * sub.sigma).clamp(min=torch.finfo(t.dtype).eps)
            sub = sub._replace(centre=point.u, sigma=sigma, age=torch.zeros_like(sigma))
            new = Accepted(point.u, point.value, residual)
            return State(point.u, point.y, new_t, new, state.first, sub)

        search = newton.search(p, length, point)
        point, residual = search.point, search.point.residual()
        improved = (norm(residual * unit) < goal) & (sub.mu == 0)
        sub, accept, restart = safeguard.review(state, search, improved, p)
        new = Accepted(
            torch.where(accept, point.u, old.u),
            torch.where(accept, point.value, old.value),
            torch.where(improved, residual, old.least),
        )
        t = torch.where(improved, new_t, t) if rescale else t
        state = State(point.u, point.y, t, new, state.first, sub)
        if p.can_read(t) and not restart.any():
            return state
        return where_state(restart.squeeze(-1), safeguard.restarted(problem, state), state)

    def worth_testing(self, problem: StructuredVI, state: State, steps: int) -> bool:
        if self.options.atol > 0 or steps % _ALWAYS_TEST == 0:
            return True
        (u, value, least), unit = state.accepted, state.t.sqrt()
        size = norm(u / unit) + norm(value * unit)
        near = norm(least * unit) <= _NEAR * self.options.relative(u.dtype) * size
        return bool((near | (state.subproblem.mu > 0)).any())

    def answer(self, problem: StructuredVI, state: State) -> Iterate:
        return Iterate(*state.accepted.u.split([problem.size, problem.multipliers], -1))
