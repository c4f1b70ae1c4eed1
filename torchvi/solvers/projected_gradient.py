"""The projected, or proximal, gradient method."""

from typing import NamedTuple, Unpack

from torch import Tensor

from torchvi._core.tensors import Value
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters
from torchvi.problems.base import Iterate
from torchvi.problems.vi import VI
from torchvi.solvers._momentum import extrapolate
from torchvi.solvers._step_size import COCOERCIVE, OneParameterMethod, StepSize, take_step


class State(NamedTuple):
    x: Tensor
    ahead: Tensor
    """The extrapolated point from which the next step starts."""
    value: Tensor
    """f(ahead)."""
    step_size: StepSize
    t: Tensor
    """The tₖ of Beck and Teboulle, which a restart sets back to 1."""


class ProjectedGradient(OneParameterMethod[State]):
    """The projected, or proximal, gradient method.

        x ← P(x − t f(x))

    P projects onto the domain, or is the proximal map if the VI has a penalty. f must be
    cocoercive, as the gradient of a smooth convex function is, or strongly monotone.

    On a feasibility problem f is the gradient of the proximity function. That is (47) of Kou, Li
    and Wang, "A new criterion for an inexact parallel splitting augmented Lagrangian method"
    (2015).

    Args:
        step: a fixed t in (0, 2/L), a number or `(*batch,)`. The default is 1/L where f is known to
            be a gradient with Lipschitz constant L, and otherwise a line search for each sample.
        accelerate: whether to add the momentum of FISTA, restarted whenever it points uphill. It is
            meant for gradients, and evaluates f outside the domain.
        **options: those of `tv.solve`.

    Examples:
        >>> import torch
        >>> from torchvi import problems, sets
        >>> ProjectedGradient()(problems.VI(lambda x: x - 2, sets.Box(0, 1)), torch.zeros(2)).x
        tensor([1., 1.])
    """

    takes = (VI,)
    rule = COCOERCIVE

    def __init__(
        self, step: Value | None = None, accelerate: bool = False, **options: Unpack[Options]
    ) -> None:
        super().__init__(step, **options)
        self.accelerate = accelerate

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        x = point.x
        return State(x, x, *self._begin(problem, x), x.new_ones(*x.shape[:-1], 1))

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        x, value, _, step_size = take_step(
            problem, p, state.step_size, self.rule, state.ahead, state.value
        )
        if not self.accelerate:
            return State(x, x, value(), step_size, state.t)
        ahead, t = extrapolate(x, state.x, state.ahead, state.t)
        return State(x, ahead, problem.field(ahead), step_size, t)
