"""Douglas–Rachford splitting for many quadratic programs that share their matrices.

One half minimises the objective on the plane of the equalities, and the other clamps to the
inequalities and bounds. A step is two matrix products, whatever each sample's penalty. The steps
only have to come near the active set: Newton's method on that set does the rest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import join, norm, positive_or, times
from torchvi.engine.method import IterativeMethod, UnsuitableError
from torchvi.engine.parameters import Parameters
from torchvi.engine.stopping import Termination
from torchvi.problems.base import Form, Iterate
from torchvi.problems.qp.balanced import BalancedQP
from torchvi.problems.qp.eigenbasis import Eigenbasis
from torchvi.problems.qp.kkt import Active
from torchvi.problems.qp.problem import QP
from torchvi.solvers.qp.candidates import Candidate, best_of, equilibrated_form

_RELAXATION = 1.7
_NEWTON_STEPS = 4
# The relative residual that is trusted, times the condition number, and the most that ever is.
_ERROR, _LOOSEST = 1e-4, 1e-7


class State(NamedTuple):
    """The vectors of the iteration are shaped like z, and measured from the plane's point Xb."""

    best: Candidate
    """The answer at the last stopping test."""
    origin: Tensor
    """Xb."""
    gradient: Tensor
    lower: Tensor
    upper: Tensor
    s: Tensor
    """z − multiplier / penalty, where z is its projection onto the bounds."""
    earlier: Tensor
    """s when the penalty was set."""
    penalty: Tensor
    gain: Tensor
    shift: Tensor
    """The proximal map of the objective is v ↦ W(gain · Wᵀv + shift)."""


class DouglasRachford(IterativeMethod[BalancedQP, State]):
    """Takes a problem that has an eigenbasis."""

    takes = (BalancedQP,)
    check_every = 25
    in_float64 = True

    def prepare(self, problem: QP, point: Iterate, warm: bool) -> Form[BalancedQP]:
        form = equilibrated_form(problem, point, warm)
        if form.problem.basis is None:
            raise UnsuitableError("no eigenbasis pays")
        return form

    def start(self, problem: BalancedQP, point: Iterate, p: Parameters) -> State:
        basis, system, data, (x, y) = _basis(problem), problem.system, problem.data, point
        rows = slice(system.equalities, None)
        origin, gradient = basis.plane(data.q, data.rhs[..., : system.equalities])
        lower, upper, z = (
            join([of_rows[..., rows], of_x]) * basis.weight - origin
            for of_rows, of_x in [
                (data.lower, data.lb),
                (data.upper, data.ub),
                (system.C.matvec(x), x),
            ]
        )
        z = z.clamp(lower, upper)
        # A typical curvature, or the slope over the distance where that is larger.
        curvature = basis.eigenvalues.sqrt().mean(-1, keepdim=True) ** 2
        slope = norm(gradient) / norm(origin).maximum(norm(z + origin))
        penalty = curvature.maximum((slope / 10).nan_to_num(0.0, 0.0))
        multiplier = join([y[..., rows], _reduced_gradient(problem, point)])
        s = z.addcdiv(multiplier, basis.weight * penalty, value=-1)
        s = s.where(s.clamp(lower, upper) == z, z)  # Only a bound that z is on has a multiplier.
        state = State(Candidate.unmeasured(point), origin, gradient, lower, upper, s, s, s, s, s)
        return _with_penalty(basis, state, s, penalty)

    def step(self, problem: BalancedQP, state: State, p: Parameters) -> State:
        W, s = _basis(problem).W, state.s
        z = s.clamp(state.lower, state.upper)
        proximal = times(W, state.shift.addcmul(state.gain, times(W.T, s.lerp(z, 2.0))))
        return state._replace(s=s.add(proximal - z, alpha=_RELAXATION))

    def adapt(self, problem: BalancedQP, state: State, p: Parameters) -> State:
        basis, s = _basis(problem), state.s
        z = s.clamp(state.lower, state.upper)
        point = basis.recover(z + state.origin, state.penalty * (z - s), problem.data.q)
        (_, lower), (rows, upper) = ((mask).split(basis.sizes, -1) for mask in (s < z, s > z))
        rows = join([rows.new_ones(problem.system.equalities), rows])
        polished = _newton(problem, point, Active(lower, upper, rows), state.penalty)
        _, best = best_of(problem, [point, polished], self.options)
        # The penalty moves halfway to the one at which z and the multiplier travel equally far.
        way = z - state.earlier.clamp(state.lower, state.upper)
        change = positive_or(norm(s - state.earlier - way) / norm(way), 1.0).clamp(1e-2, 1e2).sqrt()
        state = state._replace(best=best)
        return _with_penalty(basis, state, z.addcdiv(s - z, change), state.penalty * change)

    def tested(self, problem: BalancedQP, state: State) -> Termination:
        trusted = min(_ERROR / _basis(problem).condition, _LOOSEST)
        return state.best.termination(state.best.error <= trusted)

    def answer(self, problem: BalancedQP, state: State) -> Iterate:
        return Iterate(state.best.x, state.best.multiplier)


def _newton(problem: BalancedQP, point: Iterate, active: Active, ratio: Tensor) -> Iterate:
    """Polish, let the signs at that point correct the active set, and repeat while they do."""
    data, equal = problem.data, problem.data.lower.isfinite()
    for _ in range(_NEWTON_STEPS):
        x, y = point = problem.polished(point, active, ratio)
        reduced, before = _reduced_gradient(problem, point), join(active)
        lower = (reduced >= 0).where(active.lower, x < data.lb)
        upper = (reduced <= 0).where(active.upper, x > data.ub)
        rows = (y <= 0).where(active.rows, problem.system.C.matvec(x) > data.upper)
        active = Active(lower, upper, rows | equal)
        if torch.equal(join(active), before):
            break
    return point


def _reduced_gradient(problem: BalancedQP, point: Iterate) -> Tensor:
    system = problem.system
    return system.P.matvec(point.x) + problem.data.q - system.C.rmatvec(point.multiplier)


def _with_penalty(basis: Eigenbasis, state: State, s: Tensor, penalty: Tensor) -> State:
    total = basis.eigenvalues + penalty
    gain, shift = penalty / total, -state.gradient / total
    return state._replace(s=s, earlier=s, penalty=penalty, gain=gain, shift=shift)


def _basis(problem: BalancedQP) -> Eigenbasis:
    assert problem.basis is not None
    return problem.basis
