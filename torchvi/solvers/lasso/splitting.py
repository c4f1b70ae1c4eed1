"""Douglas–Rachford splitting for the LASSO, in the basis of A's singular vectors.

There the proximal map of the data term is two matrix products for the whole batch, whatever each
sample's penalty ρ is. Its speed depends on how A acts on the solution's support, and little on how
ill-conditioned A is as a whole. States hold x in the basis's units, in which columns are alike.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, norm, positive_or, square
from torchvi.engine.method import IterativeMethod
from torchvi.engine.parameters import Parameters
from torchvi.problems.base import Iterate
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers._restarts import Restarts, retuned
from torchvi.solvers.lasso.singular_basis import SingularBasis, singular_basis

_RELAXATION = 1.85


class State(NamedTuple):
    x: Tensor
    dual: Tensor
    """The subgradient at x of the part that holds ‖x‖₁, divided by ρ."""
    rho: Tensor
    basis: SingularBasis
    target: Tensor
    """Uᵀy."""
    earlier: Tensor
    """x when ρ was last tuned."""


class LeastSquaresSplitting(IterativeMethod[Lasso, State]):
    """Over-relaxed splitting, for the forms whose data term is ½‖Ax − y‖²."""

    takes = (Lasso,)

    def start(self, problem: Lasso, point: Iterate, p: Parameters) -> State:
        x, data = point.x, problem.data
        basis = singular_basis(problem, x)
        rho = 0.3 * _column_energy(basis, problem).expand_as(x[..., :1])
        dual = torch.zeros_like(x)
        if x.any():  # A warm start: at a solution, this makes x a fixed point.
            descent = data.A.rmatvec(data.weighted(data.residual(x)))
            dual = _subgradient(problem, x * basis.units, descent, rho, basis.units)
        x = x * basis.units
        return State(x, dual, rho, basis, basis.U.rmatvec(data.unweighted(x)[1]), x)

    def step(self, problem: Lasso, state: State, p: Parameters) -> State:
        B, values = state.basis.B, state.basis.values
        misfit = state.target - B.matvec(state.x - state.dual)
        correction = B.rmatvec(misfit / (values + state.rho))
        joint = state.x + torch.lerp(state.dual, correction, _RELAXATION)
        x = _prox(problem, joint, state.rho, state.basis.units)
        return state._replace(x=x, dual=joint - x)

    def adapt(self, problem: Lasso, state: State, p: Parameters) -> State:
        # The best ρ is the geometric mean of the extreme curvatures on the support. The path that
        # x still travels shows the least of them, and a column's energy is near the greatest.
        path = state.x - state.earlier
        least = divide(square(state.basis.B.matvec(path)), square(path))
        energy = _column_energy(state.basis, problem)
        rho = retuned(state.rho, (least * energy).sqrt(), energy, p.index)
        return state._replace(dual=state.dual * (state.rho / rho), rho=rho, earlier=state.x)

    def answer(self, problem: Lasso, state: State) -> Iterate:
        return Iterate.primal(state.x / state.basis.units)


class PursuitState(NamedTuple):
    x: Tensor
    dual: Tensor
    rho: Tensor
    first_rho: Tensor
    basis: SingularBasis
    target: Tensor
    unreachable: Tensor
    """The part of y outside the range of A."""
    allowance: Tensor
    """What that part leaves of the noise level."""
    kappa: Tensor
    """The multiplier κ of the last projection onto ‖Ax − y‖ ≤ noise."""
    weights: Tensor
    """That projection moved its point by Bᵀ weights."""
    gap: Tensor
    """The distance between the two halves of the last step."""
    origin: tuple[Tensor, Tensor]
    """x and its subgradient at the last restart."""
    restarts: Restarts


class PursuitSplitting(IterativeMethod[Lasso, PursuitState]):
    """Reflected splitting with Halpern's averaging and restarts, for basis pursuit.

    With no curvature in either part, plain steps circle the solution. The average cuts across.
    """

    takes = (Lasso,)

    def start(self, problem: Lasso, point: Iterate, p: Parameters) -> PursuitState:
        U, B, values, units = basis = singular_basis(problem, point.x)
        x, y = point.x * units, problem.data.unweighted(point.x)[1]
        target = U.rmatvec(y)
        outside = y - U.matvec(target)
        outside = outside * (norm(outside) > 16 * torch.finfo(y.dtype).eps * norm(y))
        allowance = (problem.read("noise", x) ** 2 - square(outside)).relu().sqrt()
        shortest = B.rmatvec(divide(target, values))
        rho = divide(3.0, _peak(shortest, units), 1.0).expand_as(x[..., :1])
        descent = problem.data.A.rmatvec(point.multiplier)
        subgradient = rho * _subgradient(problem, x, descent, rho, units)
        multiplier = point.multiplier
        if problem.data.row_weights is not None:
            multiplier = divide(multiplier, problem.data.root(x))
        return PursuitState(
            x,
            subgradient / rho,
            rho,
            rho,
            basis,
            target,
            outside * (allowance > 0),
            allowance,
            kappa=_largest_kappa(values).expand_as(rho)
            if _is_exact(problem)
            else torch.zeros_like(rho),
            weights=U.rmatvec(multiplier) / rho,
            gap=torch.zeros_like(rho),
            origin=(x, subgradient),
            restarts=Restarts.begin(rho),
        )

    def step(self, problem: Lasso, state: PursuitState, p: Parameters) -> PursuitState:
        B, values = state.basis.B, state.basis.values
        misfit = state.target - B.matvec(state.x - state.dual)
        kappa = state.kappa
        if not _is_exact(problem):
            kappa = _ball_multiplier(misfit, values, state.allowance, kappa)
        weights = misfit * divide(kappa, 1 + kappa * values)
        difference = B.rmatvec(weights) - state.dual
        reflected = state.x + state.dual + 2 * difference
        anchor = torch.addcdiv(*state.origin, state.rho)
        joint = torch.lerp(reflected, anchor, state.restarts.anchor_weight(p.index))
        x = _prox(problem, joint, state.rho, state.basis.units)
        return state._replace(
            x=x, dual=joint - x, kappa=kappa, weights=weights, gap=norm(difference)
        )

    def adapt(self, problem: Lasso, state: PursuitState, p: Parameters) -> PursuitState:
        due, restarts = state.restarts.review(state.gap, p.index)
        now = state.x, state.dual * state.rho
        moved, turned = (norm(new - old) for new, old in zip(now, state.origin, strict=True))
        rho = retuned(
            state.rho, torch.where(due, divide(turned, moved), 0.0), state.first_rho, p.index
        )
        # The subgradient is ρ times a difference of numbers like x, which must keep its digits.
        finest = torch.finfo(rho.dtype).eps * _peak(state.x, state.basis.units)
        rho = rho.minimum(divide(2e-6, finest, torch.inf))
        x, subgradient = (torch.where(due, a, b) for a, b in zip(now, state.origin, strict=True))
        ratio = state.rho / rho
        return state._replace(
            dual=state.dual * ratio,
            weights=state.weights * ratio,
            rho=rho,
            origin=(x, subgradient),
            restarts=restarts,
        )

    def answer(self, problem: Lasso, state: PursuitState) -> Iterate:
        inside = state.basis.U.matvec(state.weights)
        multiplier = state.rho * (inside + state.kappa * state.unreachable)
        if problem.data.row_weights is not None:
            multiplier = problem.data.root(multiplier) * multiplier
        return Iterate(state.x / state.basis.units, multiplier)


def _prox(problem: Lasso, z: Tensor, rho: Tensor, units: Tensor) -> Tensor:
    """The proximal map of the regulariser and l2, with step 1/ρ in the variable z = units · x."""
    even = units.shape[-1] == 1
    if problem.form != "radius" and problem.data.l2 is None:  # A norm is homogeneous.
        return problem.regulariser.prox(z, (rho if even else rho * units).reciprocal())
    x, step = (z, 1 / rho) if even else (z / units, 1 / (rho * units**2))
    if problem.data.l2 is not None:
        damping = 1 + step * problem.data.read("l2", z)
        x, step = x / damping, step / damping
    x = problem.regulariser.prox(x, step)
    return x if even else x * units


def _subgradient(problem: Lasso, z: Tensor, descent: Tensor, rho: Tensor, units: Tensor) -> Tensor:
    """A subgradient over ρ that is near `descent`, and equal to it if z is a solution."""
    joint = z + descent / (rho * units)
    return joint - _prox(problem, joint, rho, units)


def _is_exact(problem: Lasso) -> bool:
    """Whether the noise level is known to be 0 without reading a tensor."""
    return not isinstance(problem.noise, Tensor) and problem.noise == 0


def _largest_kappa(values: Tensor) -> Tensor:
    """The κ that stands for infinity."""
    return 1 / (torch.finfo(values.dtype).eps ** 1.5 * positive_or(values[..., -1:], 1.0))


def _peak(x: Tensor, units: Tensor) -> Tensor:
    """The largest entry of x, over the usual size of its subgradient's."""
    sizes = x.abs()
    usual = divide(sizes.sum(-1, keepdim=True), dot(sizes, 1 / units))
    return sizes.amax(-1, keepdim=True) * usual


def _column_energy(basis: SingularBasis, problem: Lasso) -> Tensor:
    """The mean squared length of A's columns."""
    return positive_or(basis.values.sum(-1, keepdim=True) / problem.size, 1.0)


def _ball_multiplier(misfit: Tensor, values: Tensor, allowance: Tensor, kappa: Tensor) -> Tensor:
    """The κ ≥ 0 with ‖misfit / (1 + κ values)‖ = allowance, by Newton steps on the reciprocal."""
    largest = _largest_kappa(values)
    for _ in range(4):
        damping = 1 + kappa * values
        left = misfit / damping
        length = norm(left)
        slope = dot(divide(left, length) ** 2, values / damping)
        kappa = (kappa + divide(divide(length, allowance) - 1, slope)).clamp(min=0).minimum(largest)
    return torch.where(allowance > 0, kappa, largest)
