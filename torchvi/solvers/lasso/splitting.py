"""Douglas–Rachford splitting for the LASSO, in the basis of A's singular vectors.

There the proximal map of the data term is two matrix products for the whole batch, whatever each
sample's penalty ρ is. Its speed depends on how A acts on the solution's support, and little on how
ill-conditioned A is as a whole. States hold x in the spectrum's units, in which columns are alike.
"""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.vectors import divide, dot, norm, positive_or, square
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.lasso.problem import BasisPursuit, ConstrainedLasso, Lasso, PenalisedLasso
from torchvi.solvers._restarts import Restarts, retuned
from torchvi.solvers.lasso.singular_basis import Spectrum, spectrum_of

_RELAXATION = 1.85


class State(NamedTuple):
    x: Tensor
    dual: Tensor
    """The subgradient at x of the part that holds ‖x‖₁, divided by ρ."""
    rho: Tensor
    spectrum: Spectrum
    target: Tensor
    """Uᵀy."""
    earlier: Tensor
    """x when ρ was last tuned."""


class LeastSquaresSplitting(Solver[Lasso, State]):
    """Over-relaxed splitting, for the forms whose data term is ½‖Ax − y‖²."""

    public = False
    takes = (PenalisedLasso, ConstrainedLasso)

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__({}, options)

    def start(self, problem: Lasso, point: Iterate, p: Parameters) -> State:
        x, data = point.x, problem.data
        spectrum = spectrum_of(data.A, x)
        rho = 0.3 * _column_energy(spectrum, problem).expand_as(x[..., :1])
        dual = torch.zeros_like(x)
        if x.any():  # A warm start: at a solution, this makes x a fixed point.
            pull = -data(x)
            level = divide(dot(pull, x), x.abs().sum(-1, keepdim=True)).relu()
            dual = pull.clamp(-level, level) / (rho * spectrum.units)
        x = x * spectrum.units
        return State(x, dual, rho, spectrum, spectrum.U.rmatvec(data.read("y", x)), x)

    def step(self, problem: Lasso, state: State, p: Parameters) -> State:
        B, values = state.spectrum.B, state.spectrum.values
        misfit = state.target - B.matvec(state.x - state.dual)
        correction = B.rmatvec(misfit / (values + state.rho))
        joint = state.x + torch.lerp(state.dual, correction, _RELAXATION)
        x = problem.shrink(joint, 1 / state.rho, state.spectrum.units)
        return state._replace(x=x, dual=joint - x)

    def adapt(self, problem: Lasso, state: State, p: Parameters) -> State:
        # The best ρ is the geometric mean of the extreme curvatures on the support. The path that
        # x still travels shows the least of them, and a column's energy is near the greatest.
        path = state.x - state.earlier
        least = divide(square(state.spectrum.B.matvec(path)), square(path))
        energy = _column_energy(state.spectrum, problem)
        rho = retuned(state.rho, (least * energy).sqrt(), energy, p.index)
        return state._replace(dual=state.dual * (state.rho / rho), rho=rho, earlier=state.x)

    def answer(self, problem: Lasso, state: State) -> Iterate:
        return Iterate.primal(state.x / state.spectrum.units)


class PursuitState(NamedTuple):
    x: Tensor
    dual: Tensor
    rho: Tensor
    first_rho: Tensor
    spectrum: Spectrum
    target: Tensor
    unreachable: Tensor
    """The part of y outside the range of A."""
    allowance: Tensor
    """What that part leaves of the noise level."""
    stiffness: Tensor
    """The multiplier κ of the last projection onto ‖Ax − y‖ ≤ noise."""
    weights: Tensor
    """That projection moved its point by Bᵀ weights."""
    gap: Tensor
    """The distance between the two halves of the last step."""
    origin: tuple[Tensor, Tensor]
    """x and its subgradient at the last restart."""
    restarts: Restarts


class PursuitSplitting(Solver[BasisPursuit, PursuitState]):
    """Reflected splitting with Halpern's averaging and restarts, for basis pursuit.

    With no curvature in either part, plain steps circle the solution. The average cuts across.
    """

    public = False
    takes = (BasisPursuit,)

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__({}, options)

    def start(self, problem: BasisPursuit, point: Iterate, p: Parameters) -> PursuitState:
        U, B, values, units = spectrum = spectrum_of(problem.data.A, point.x)
        x, y = point.x * units, problem.data.read("y", point.x)
        target = U.rmatvec(y)
        outside = y - U.matvec(target)
        outside = outside * (norm(outside) > 16 * torch.finfo(y.dtype).eps * norm(y))
        allowance = (problem.read("noise", x) ** 2 - square(outside)).relu().sqrt()
        shortest = B.rmatvec(divide(target, values))
        rho = divide(3.0, _peak(shortest, units), 1.0).expand_as(x[..., :1])
        subgradient = problem.data.A.rmatvec(point.multiplier).clamp(-1, 1) / units
        return PursuitState(
            x,
            subgradient / rho,
            rho,
            rho,
            spectrum,
            target,
            outside * (allowance > 0),
            allowance,
            stiffness=torch.zeros_like(rho),
            weights=U.rmatvec(point.multiplier) / rho,
            gap=torch.zeros_like(rho),
            origin=(x, subgradient),
            restarts=Restarts.begin(rho),
        )

    def step(self, problem: BasisPursuit, state: PursuitState, p: Parameters) -> PursuitState:
        B, values = state.spectrum.B, state.spectrum.values
        misfit = state.target - B.matvec(state.x - state.dual)
        stiffness = _stiffness(misfit, values, state.allowance, state.stiffness)
        weights = misfit * divide(stiffness, 1 + stiffness * values)
        difference = B.rmatvec(weights) - state.dual
        reflected = state.x + state.dual + 2 * difference
        anchor = torch.addcdiv(*state.origin, state.rho)
        joint = torch.lerp(reflected, anchor, state.restarts.pull(p.index))
        x = problem.shrink(joint, 1 / state.rho, state.spectrum.units)
        return state._replace(
            x=x, dual=joint - x, stiffness=stiffness, weights=weights, gap=norm(difference)
        )

    def adapt(self, problem: BasisPursuit, state: PursuitState, p: Parameters) -> PursuitState:
        due, restarts = state.restarts.review(state.gap, p.index)
        now = state.x, state.dual * state.rho
        moved, turned = (norm(new - old) for new, old in zip(now, state.origin, strict=True))
        rho = retuned(
            state.rho, torch.where(due, divide(turned, moved), 0.0), state.first_rho, p.index
        )
        # The subgradient is ρ times a difference of numbers like x, which must keep its digits.
        finest = torch.finfo(rho.dtype).eps * _peak(state.x, state.spectrum.units)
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

    def answer(self, problem: BasisPursuit, state: PursuitState) -> Iterate:
        inside = state.spectrum.U.matvec(state.weights)
        multiplier = state.rho * (inside + state.stiffness * state.unreachable)
        return Iterate(state.x / state.spectrum.units, multiplier)


def _peak(x: Tensor, units: Tensor) -> Tensor:
    """The largest entry of x, over the usual size of its subgradient's."""
    sizes = x.abs()
    usual = divide(sizes.sum(-1, keepdim=True), dot(sizes, 1 / units))
    return sizes.amax(-1, keepdim=True) * usual


def _column_energy(spectrum: Spectrum, problem: Lasso) -> Tensor:
    """The mean squared length of A's columns."""
    return positive_or(spectrum.values.sum(-1, keepdim=True) / problem.size, 1.0)


def _stiffness(misfit: Tensor, values: Tensor, allowance: Tensor, kappa: Tensor) -> Tensor:
    """The κ ≥ 0 with ‖misfit / (1 + κ values)‖ = allowance, by Newton steps on the reciprocal."""
    largest = positive_or(values[..., -1:], 1.0)
    rigid = 1 / (torch.finfo(values.dtype).eps ** 1.5 * largest)
    for _ in range(4):
        damping = 1 + kappa * values
        left = misfit / damping
        length = norm(left)
        slope = dot(divide(left, length) ** 2, values / damping)
        kappa = (kappa + divide(divide(length, allowance) - 1, slope)).clamp(min=0).minimum(rigid)
    return torch.where(allowance > 0, kappa, rigid)
