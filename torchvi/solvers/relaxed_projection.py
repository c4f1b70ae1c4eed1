"""Dong, Ke, He and Qin, "A new relaxed projection and its applications", Algorithms 1.1 and 4.1."""

from collections.abc import Mapping
from numbers import Real
from typing import ClassVar, Literal, NamedTuple, Unpack

from torch import Tensor

from torchvi._core.tensors import Value, require_choice
from torchvi._core.vectors import divide, norm, positive_or
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.problems.base import Iterate
from torchvi.problems.vi import VI
from torchvi.solvers._step_size import (
    COCOERCIVE,
    ForwardBackwardMethod,
    FunctionPair,
    StepSize,
    forward_backward,
)

# The cuts that bring a gradient step near enough to the domain to tell the problem's size.
_FIRST_CUTS = 8


class State(NamedTuple):
    x: Tensor
    value: Tensor
    """f(x)."""
    step_size: StepSize
    length: Tensor
    """The default for ρ₀."""


class RelaxedProjection(ForwardBackwardMethod[State]):
    """Normalised steps, projected onto one linearisation of a `sets.LevelSet`.

        x ← P_Cₖ(x − ρₖ f(x) / ‖f(x)‖)

    These are Algorithms 1.1 and 4.1 of Dong, Ke, He and Qin, "A new relaxed projection and its
    applications" (2021). Cₖ is the half-space of the linearisation. Any other kind of set is
    projected onto exactly. f must be strongly monotone, and is evaluated outside the domain.

    Args:
        rho: ρ₀, the length of the first step, a number or `(*batch,)`. The default comes from the
            data, and also keeps each step as short as a gradient method's, so that an interior
            solution is reached quickly.
        cut: where the set is linearised: at the "iterate" (Fukushima's Algorithm 1.1), or at the
            "trial" point (Algorithm 4.1). On a curved boundary the latter can stay about ρₖ from
            the solution, as both do at a corner. Then use a loose rtol, and a decay of 1.
        decay: ρₖ = ρ₀/(k + 1)^decay, with decay in (0, 1].
        **options: those of `tv.solve`.

    Examples:
        The point of the unit disc that is nearest to (3, 4):

        >>> from torchvi import operators, problems, sets
        >>> disc = sets.LevelSet(lambda x: x.square().sum(-1) - 1)
        >>> f = operators.Affine([[1.0, 0.0], [0.0, 1.0]], [-3.0, -4.0])
        >>> RelaxedProjection(rtol=1e-3)(problems.VI(f, disc)).x.round(decimals=2)
        tensor([0.6000, 0.8000])
    """

    takes = (VI,)
    ranges: ClassVar[Mapping[str, Range]] = {"rho": Range()}
    rule = COCOERCIVE

    def __init__(
        self,
        rho: Value | None = None,
        cut: Literal["trial", "iterate"] = "iterate",
        decay: float = 0.5,
        **options: Unpack[Options],
    ) -> None:
        require_choice(cut, "cut", ("trial", "iterate"))
        if not (isinstance(decay, Real) and 0 < decay <= 1):
            raise ValueError(f"decay must be a number in (0, 1], but got {decay!r}.")
        super().__init__({"rho": rho}, options)
        self.cut: str = cut
        self.decay: float = decay

    @classmethod
    def suits(cls, problem: VI) -> bool:
        return not problem.penalised

    def start(self, problem: VI, point: Iterate, p: Parameters) -> State:
        x, (value, step_size) = point.x, self._begin(problem, point.x)
        reached = x - step_size.step * value
        for _ in range(_FIRST_CUTS):
            reached = problem.domain.cut(reached, reached)
        return State(x, value, step_size, positive_or(norm(x) + norm(reached - x), 1.0))

    def step(self, problem: VI, state: State, p: Parameters) -> State:
        x, value, step_size, length = state
        rho = p("rho", length) / (p.index + 1) ** self.decay
        if p.given("rho"):
            tau = StepSize(divide(rho, norm(value)), None, False)
        else:
            tau = step_size._replace(step=rho / norm(value).maximum(rho / step_size.step))

        def onto_cut(u: Tensor, _: Tensor) -> Tensor:
            return problem.domain.cut(u if self.cut == "trial" else x, u)  # Steps 1 and 2

        new = forward_backward(FunctionPair(problem.field, onto_cut), p, tau, self.rule, x, value)
        return State(new.x, new.value(), new.step_size if tau.search else step_size, length)
