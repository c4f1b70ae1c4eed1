"""Censor, Gibali and Reich, "The split variational inequality problem", Algorithms 3.4 and 4.5."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Unpack

import torch
from torch import Tensor

from torchvi._core.tensors import Value
from torchvi._core.vectors import dot, norm
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Form, Iterate, Problem
from torchvi.problems.constrained import ConstrainedVI
from torchvi.problems.vi import VI
from torchvi.sets.base import Reals
from torchvi.sets.halfspace import step_across
from torchvi.solvers._step_size import MONOTONE, StepSize, first_step_size, take_step


class State(NamedTuple):
    x: Tensor
    """yᵏ, which lies in the domain."""
    averaged: Tensor
    """xᵏ⁺¹."""
    step_size: StepSize


class SubgradientExtragradient(Solver[ConstrainedVI, State]):
    """The extragradient method with a half-space for its second projection, then a step toward Ω.

        y = P_C(x − λf(x))                                                   (3.2)
        T = {w : ⟨x − λf(x) − y, w − y⟩ ≤ 0}                                 (3.3)
        x ← αx + (1 − α) P_Ω(P_T(x − λf(y)))                                 (3.4)

    These are Algorithms 3.4 and 4.5 of Censor, Gibali and Reich, "The split variational inequality
    problem" (2010). It takes a constrained VI or a plain one, and any split VI in its product
    space, where Ω is {(x, y) : Ax = y}. The maps need only be monotone and Lipschitz, but on all of
    ℝⁿ.

    Args:
        step: λ in (0, 1/κ), with κ the largest Lipschitz constant of the maps, a number or
            `(*batch,)`. The default is 0.7/κ where that is known, and otherwise a line search for
            each sample.
        alpha: the weight α in (0, 1) that the last iterate keeps, a number or `(*batch,)`. The
            default is 0.1.
        **options: those of `tv.solve`.

    Examples:
        A rotation about (1, 2), on which plain projected steps diverge:

        >>> from torchvi import operators, problems
        >>> rotation = operators.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0])
        >>> SubgradientExtragradient()(problems.VI(rotation)).x.round(decimals=3)
        tensor([1., 2.])
    """

    takes = (ConstrainedVI,)
    ranges: ClassVar[Mapping[str, Range]] = {"step": Range(), "alpha": Range(0, 1)}

    def __init__(
        self, step: Value | None = None, alpha: Value | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__({"step": step, "alpha": alpha}, options)

    @classmethod
    def form_of(cls, problem: Problem) -> Form[Any] | None:
        if isinstance(problem, VI) and not problem.penalised:
            return Form(ConstrainedVI(problem.f, problem.domain, Reals()))
        return super().form_of(problem)

    def start(self, problem: ConstrainedVI, point: Iterate, p: Parameters) -> State:
        x = point.x
        return State(x, x, first_step_size(problem.vi, x, problem.vi.field(x), MONOTONE))

    def step(self, problem: ConstrainedVI, state: State, p: Parameters) -> State:
        x, alpha = state.averaged, p("alpha", 0.1)
        value = problem.vi.field(x)
        y = take_step(problem.vi, p, state.step_size, MONOTONE, x, value)  # (3.2)
        normal = x - y.step * value - y.x  # (3.3)
        # A normal that is all rounding points anywhere, and would cut off solutions.
        normal = torch.where(norm(normal) > 8 * torch.finfo(x.dtype).eps * norm(y.x), normal, 0.0)
        z = x - y.step * y.value()
        z = z - step_across(normal, torch.relu(dot(normal, z - y.x)))
        return State(
            y.x, alpha * x + (1 - alpha) * problem.constraint.project(z), y.step_size
        )  # (3.4)
