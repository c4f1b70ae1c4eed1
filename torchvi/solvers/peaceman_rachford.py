"""Peaceman and Rachford's splitting for an affine f."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value
from torchvi.engine.adjoints import Adjoint
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.operators.dense import Dense
from torchvi.operators.maps import Affine
from torchvi.problems.base import Iterate, Problem
from torchvi.problems.vi import VI
from torchvi.solvers._reflections import (
    LARGEST,
    RELAXATION,
    Splitting,
    balanced_step,
    matrix_of,
    reflection,
)
from torchvi.solvers.affine_splitting import SplittingAdjoint


class State(NamedTuple):
    x: Tensor
    u: Tensor
    """The point whose proximal map is x."""
    step: Tensor
    default_step: Tensor
    reflection: Dense
    """C = 2(I + αM)⁻¹ − I."""
    offset: Tensor
    """−2(I + αM)⁻¹αq, so that 2z − (2x − u) = C(2x − u) + offset."""


class PeacemanRachford(Solver[VI, State]):
    """Peaceman and Rachford's splitting, for f(x) = Mx + q given as `operators.Affine`.

        z = (I + αM)⁻¹(2x − u − αq),    u ← u + 2θ(z − x),    x ← prox(u, α)

    The matrix is inverted once, and then a step is one product and one proximal map. The implicit
    gradient runs the same steps with Mᵀ, as in Winston and Kolter, "Monotone operator equilibrium
    networks" (2020). `tv.solve` takes these steps where a batch shares a strongly monotone M.

    Args:
        step: α > 0, a number or `(*batch,)`. The default is one over the geometric mean of M's
            singular values. On a box, each entry then has a step in its own units. If α is
            learned, each step inverts a matrix of its own.
        relaxation: θ in (0, 1), by default 0.95. Peaceman and Rachford's 1 may cycle unless M is
            strongly monotone, and ½ is Douglas and Rachford's method.
        **options: those of `tv.solve`.

    Examples:
        >>> import torchvi as tv
        >>> f = tv.operators.Affine([[2.0, 1.0], [-1.0, 2.0]], [-4.0, 3.0])
        >>> PeacemanRachford()(VI(f, tv.sets.NonNegative())).x.round(decimals=3)
        tensor([2., 0.])
    """

    takes = (VI,)
    ranges: ClassVar[Mapping[str, Range]] = {"step": Range(), "relaxation": Range(0, 1)}

    def __init__(
        self,
        step: Value | None = None,
        relaxation: Value | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"step": step, "relaxation": relaxation}, options)

    @classmethod
    def suits(cls, problem: VI) -> bool:
        return type(problem.f) is Affine and problem.f.M.shape[0] <= LARGEST

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        x, M = point.x, matrix_of(problem, point.x)
        default = x.new_ones(1) if p.given("step") else balanced_step(problem, M.detach())
        step = p("step", default)
        u = x - step * problem.f(x)
        return State(problem.prox(u, step), u, step, default, *_factored(problem, step, x))

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        x, u, old, default, C, offset = state
        step = p("step", default)
        if "step" in p.offsets:  # A learned step changes, and the subgradient (u − x)/α is kept.
            u, (C, offset) = x + step / old * (u - x), _factored(problem, step, x)
        u = torch.lerp(u, C.matvec(2 * x - u) + offset, p("relaxation", RELAXATION))
        return State(problem.prox(u, step), u, step, default, C, offset)

    def own_adjoint(self, problem: Problem, point: Iterate) -> Adjoint | None:
        splitting = Splitting.of(problem, point.x) if isinstance(problem, VI) else None
        return splitting and SplittingAdjoint(splitting)


def _factored(problem: VI, step: Tensor, x: Tensor) -> tuple[Dense, Tensor]:
    C, shift = Dense(reflection(matrix_of(problem, x), step)), step * problem.f(torch.zeros_like(x))
    return C, -shift - C.matvec(shift)
