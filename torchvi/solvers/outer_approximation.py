"""Dong, Ke, He and Qin, "A new relaxed projection and its applications", method (3.10)."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Unpack, cast

import torch
from torch import Tensor

from torchvi._core.tensors import Value, require_count
from torchvi._core.vectors import norm
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.problems.base import Iterate
from torchvi.problems.vi import VI
from torchvi.sets.level import LevelSet, outer_approximation
from torchvi.solvers._step_size import (
    COCOERCIVE,
    ForwardBackwardMethod,
    FunctionPair,
    StepSize,
    take_step,
)


class State(NamedTuple):
    x: Tensor
    value: Tensor
    """f(x)."""
    step_size: StepSize
    epsilon: Tensor
    """The default for ε₀."""
    cuts: Tensor
    """The steps of the inner loop so far."""


class OuterApproximation(ForwardBackwardMethod[State]):
    """The gradient method on a `sets.LevelSet` {c ≤ 0}, with a projection that is approximate.

        x ← Pₖ(x − t f(x))                                                   (3.10)

    This is from Dong, Ke, He and Qin, "A new relaxed projection and its applications" (2021). Pₖ is
    their inner loop (3.8), which projects onto half-spaces that contain the set until
    c ≤ ε₀/(k + 1)^decay. It gains digits ever more slowly, so for a tight rtol use
    `ProjectedGradient`, which projects exactly. f must be cocoercive.

    Args:
        step: a fixed t in (0, 2/L). The default is that of `ProjectedGradient`. Like the next two,
            it is a number or `(*batch,)`.
        epsilon: ε₀, in the units of c. The default comes from the data.
        decay: the exponent s > 1, which makes the errors summable. The default is 3.
        inner_steps: the most steps that one inner loop takes.
        **options: those of `tv.solve`.

    Examples:
        The point of the unit disc that is nearest to (3, 4):

        >>> from torchvi import operators, problems, sets
        >>> disc = sets.LevelSet(lambda x: x.square().sum(-1) - 1)
        >>> f = operators.Affine([[1.0, 0.0], [0.0, 1.0]], [-3.0, -4.0])
        >>> OuterApproximation(rtol=1e-3)(problems.VI(f, disc)).x.round(decimals=2)
        tensor([0.6000, 0.8000])
    """

    takes = (VI,)
    ranges: ClassVar[Mapping[str, Range]] = {"step": Range(), "epsilon": Range(), "decay": Range(1)}
    rule = COCOERCIVE

    def __init__(
        self,
        step: Value | None = None,
        epsilon: Value | None = None,
        decay: Value | None = None,
        inner_steps: int = 30,
        **options: Unpack[Options],
    ) -> None:
        require_count(inner_steps, "inner_steps")
        super().__init__({"step": step, "epsilon": epsilon, "decay": decay}, options)
        self.inner_steps = inner_steps

    @classmethod
    def suits(cls, problem: VI) -> bool:
        return isinstance(problem.domain, LevelSet)

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        x, (value, step_size) = point.x, self._begin(problem, point.x)
        move = step_size.step * value
        epsilon = 0.01 * norm(cast(LevelSet, problem.domain).subgradient_at(x - move)) * norm(move)
        return State(x, value, step_size, epsilon, torch.zeros_like(epsilon, dtype=torch.long))

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        epsilon = p("epsilon", state.epsilon) / (p.index + 1) ** p("decay", 3.0)
        domain, cuts = cast(LevelSet, problem.domain), state.cuts

        def inner_loop(y: Tensor, _: Tensor) -> Tensor:
            nonlocal cuts
            point, steps = outer_approximation(domain, y, epsilon, self.inner_steps)  # (3.8)
            cuts = cuts + steps
            return point

        operand = FunctionPair(problem.field, inner_loop)
        new = take_step(operand, p, state.step_size, self.rule, state.x, state.value)  # (3.10)
        return State(new.x, new.value(), new.step_size, state.epsilon, cuts)
