"""Malitsky, "Golden ratio algorithms for variational inequalities" (2020)."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value
from torchvi._core.vectors import divide, norm
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.vi import VI
from torchvi.solvers._step_size import MONOTONE, first_step_size

# λ̄, the longest step, as a multiple of the first.
_LONGEST = 1e9


class State(NamedTuple):
    x: Tensor
    value: Tensor
    """f(x)."""
    average: Tensor
    """x̄."""
    step: Tensor
    """The last step, as a multiple of the first."""
    theta: Tensor
    slope: Tensor
    """‖Δf‖/‖Δx‖ over the last step."""
    first: Tensor
    """The default for the first step."""


class GoldenRatio(Solver[VI, State]):
    """Malitsky's adaptive golden ratio algorithm, which needs no line search.

        λₖ = min((1/φ + 1/φ²) λₖ₋₁,  φθₖ₋₁ ‖xₖ − xₖ₋₁‖² / (4λₖ₋₁ ‖f(xₖ) − f(xₖ₋₁)‖²))
        x̄ₖ = ((φ − 1) xₖ + x̄ₖ₋₁) / φ
        xₖ₊₁ = P(x̄ₖ − λₖ f(xₖ)),    θₖ = φλₖ / λₖ₋₁

    P projects onto the domain, or is the proximal map if the VI has a penalty. f need only be
    monotone and locally Lipschitz. A step costs one projection and one value of f, which after the
    start is in the domain.

    Args:
        step: the first λ, a number or `(*batch,)`. The default comes from the slope of f at the
            start.
        phi: φ, above 1 and below the golden ratio, a number or `(*batch,)`. The default is 1.5.
        **options: those of `tv.solve`.

    Examples:
        A rotation about (1, 2), on which plain projected steps diverge:

        >>> from torchvi import operators, problems
        >>> rotation = operators.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0])
        >>> GoldenRatio()(problems.VI(rotation)).x.round(decimals=3)
        tensor([1., 2.])
    """

    takes = (VI,)
    erratic = True
    ranges: ClassVar[Mapping[str, Range]] = {"step": Range(), "phi": Range(1, (1 + 5**0.5) / 2)}

    def __init__(
        self, step: Value | None = None, phi: Value | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__({"step": step, "phi": phi}, options)

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        x, value = point.x, problem.field(point.x)
        first = first_step_size(problem, x, value, MONOTONE).step
        one = torch.ones_like(first)
        return State(x, value, x, one, one, torch.zeros_like(first), first)

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        phi, first, step = p("phi", 1.5), p("step", state.first), state.step
        if p.index > 0:
            longest = ((1 / phi + 1 / phi**2) * step).clamp(max=_LONGEST)
            inverse = 4 * step * (first * state.slope) ** 2 / (phi * state.theta)
            step = 1 / inverse.maximum(1 / longest)
        average = ((phi - 1) * state.x + state.average) / phi
        x = problem.prox(average - step * first * state.value, step * first)
        value = problem.field(x)
        slope = divide(norm(value - state.value), norm(x - state.x))
        return State(x, value, average, step, phi * step / state.step, slope, state.first)
