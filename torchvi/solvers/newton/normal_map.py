"""One Newton step on the normal map G of a proximal subproblem."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import divide, norm
from torchvi.engine.parameters import Parameters
from torchvi.problems.structured import StructuredVI
from torchvi.problems.term import is_affine
from torchvi.solvers.newton.proximal import Proximal, is_smoothed, is_unconstrained
from torchvi.solvers.newton.state import State
from torchvi.solvers.newton.system import Linearisation, saddle_map, storage_for

# A step is halved, down to that length, while it multiplies ‖G‖ by more than this and leaves it
# above the first residual. A search for descent would stall at the corners of the proximal map.
_MOST_GROWTH, _SHORTEST = 10.0, 0.05


class NormalPoint(NamedTuple):
    """z = u + τy, taken apart."""

    u: Tensor
    y: Tensor
    value: Tensor
    """H(u)."""

    def residual(self) -> Tensor:
        """|H(u) + y|."""
        return _denoised(self.value + self.y, self.y)


class Search(NamedTuple):
    """The result of a line search. Errors are ‖G‖/τ."""

    point: NormalPoint
    error: Tensor
    error_before: Tensor
    failed: Tensor
    """Whether it found no usable point."""


class NewtonStep:
    """Newton's direction at a state. `plain` says that no sample has needed the safeguard."""

    def __init__(self, problem: StructuredVI, state: State, plain: bool) -> None:
        self.problem, self.state, sub = problem, state, state.subproblem
        ratio = (1 + sub.sigma).reciprocal() if plain else step_ratio(problem, state)
        self.step, self.shift = ratio * state.t, ratio * sub.sigma
        self.prox = Proximal(problem, self.step, None if plain else sub.mu)
        self.z = state.u.addcmul(self.step, state.y)
        u, derivative = self.prox.linearise(self.z, dense=storage_for(problem) == "dense")
        self.model = Linearisation(problem, u)
        self.origin = NormalPoint(u, (self.z - u) / self.step, self.model.value)
        G = self.step * (self.origin.y + self.origin.value) + self.shift * (u - sub.centre)
        self.direction = self.model.solve(derivative, self.step, self.shift, G)

    def point(self, length: Tensor) -> NormalPoint:
        """The point at that fraction of the step."""
        z = self.z.addcmul(length, self.direction.nan_to_num(0.0, 0.0, 0.0), value=-1)
        u = self.prox(z)
        return NormalPoint(u, (z - u) / self.step, saddle_map(self.problem, u))

    def search(self, p: Parameters, length: Tensor, first: NormalPoint) -> Search:
        """Backtrack from the `first` point, which lies at `length`."""
        state, unit = self.state, self.state.t.sqrt()
        sub, weight = state.subproblem, state.subproblem.sigma / state.t

        @torch.no_grad()
        def error(point: NormalPoint) -> Tensor:
            total = (point.value + point.y).addcmul(weight, point.u - sub.centre)
            return norm(_denoised(total, point.y) * unit)

        before = error(self.origin)
        limit = (_MOST_GROWTH * before).maximum(norm(state.first.least * unit))
        if all(map(is_affine, self.problem.blocks)):  # Full steps are an active-set method's.
            limit = torch.where(sub.mu > 0, limit, torch.finfo(limit.dtype).max)
        limit = torch.where(norm(self.direction) < torch.inf, limit, -1.0)  # K may be singular.

        def attempt(tried: Tensor) -> tuple[Search, Tensor]:
            point = first if tried is length else self.point(tried)
            after = error(point)
            usable = after <= limit
            return Search(point, after, before, ~usable), usable | (tried < _SHORTEST)

        return p.backtrack(length, 0.5, attempt)[1]


@torch.no_grad()
def step_ratio(problem: StructuredVI, state: State) -> Tensor:
    """τ/t. Where corners are not smoothed, a longer τ predicts better which of them are active.

    It stays short enough that z = u + τy keeps most digits of u.
    """
    (u, value, _), sub, unit = state.accepted, state.subproblem, state.t.sqrt()
    if all(is_smoothed(block) or is_unconstrained(block) for block in problem.blocks):
        return 1 / (1 + sub.sigma)
    floor = divide(norm(value * unit), norm(u / unit)) * torch.finfo(u.dtype).eps ** 0.2
    shrink = (sub.sigma**0.7).maximum(floor.clamp(max=1))
    return 1 / (torch.where(sub.safeguarded, shrink, 1.0) + sub.sigma)


@torch.no_grad()
def _denoised(total: Tensor, term: Tensor) -> Tensor:
    """|total| less the rounding of a large `term` in it, which would hide the other entries."""
    return total.abs().sub(term.abs(), alpha=2 * torch.finfo(total.dtype).eps).relu()
