"""Censor, Gibali and Reich, "The split variational inequality problem", Algorithms 5.1 and 5.4."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, TypeVar, Unpack

from torch import Tensor

from torchvi._core.tensors import Value
from torchvi._core.vectors import positive_or
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters, Range
from torchvi.engine.solver import Solver
from torchvi.problems.base import Iterate
from torchvi.problems.family import copies
from torchvi.problems.split_vi import MultipleSetSplitVI, Side, SplitVI
from torchvi.solvers._step_size import (
    COCOERCIVE,
    StepSize,
    first_step_size,
    forward_backward,
    with_given_step,
)

P = TypeVar("P", bound=MultipleSetSplitVI)


class State(NamedTuple):
    x: Tensor
    source: StepSize
    """λ for each VI on x."""
    image: StepSize
    """λ for each VI on Ax."""
    squared_norm: Tensor
    """‖A‖²."""
    weights: tuple[Tensor, Tensor]


class _Split(Solver[P, State]):
    ranges: ClassVar[Mapping[str, Range]] = {"step": Range(), "gamma": Range()}

    def __init__(
        self, step: Value | None = None, gamma: Value | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__({"step": step, "gamma": gamma}, options)

    def start(self, problem: P, point: Iterate, p: Parameters) -> State:
        x, (a, b) = point.x, problem.split_weights()
        step_sizes = (
            _first_step_size(problem.source, x),
            _first_step_size(problem.image, problem.A.matvec(x)),
        )
        squared_norm = positive_or(problem.A.norm(x).unsqueeze(-1) ** 2, 1.0)
        return State(x, *step_sizes, squared_norm, (a.to(x), b.to(x)))


class DirectSplitVI(_Split[SplitVI]):
    """The direct method for a split VI.

        U = P_C(I − λf),    T = P_Q(I − λg)
        x ← U(x + γAᵀ(T − I)Ax)

    This is Algorithm 5.1 of Censor, Gibali and Reich, "The split variational inequality problem"
    (2010). f and g must be cocoercive, as gradients of smooth convex functions are. With f = g = 0
    it is the CQ method. For maps that are only monotone, use `SubgradientExtragradient`.

    Args:
        step: λ, at most twice the least constant of cocoercivity, a number or `(*batch,)`. By
            default each map has its own, from its Lipschitz constant or a line search.
        gamma: γ in (0, 1/‖A‖²), a number or `(*batch,)`. The default is 0.9/‖A‖².
        **options: those of `tv.solve`.

    Examples:
        >>> from torchvi import problems, sets
        >>> problem = problems.SplitVI([[1.0, 1.0]], None, sets.Box(0, 1), lambda y: y - 2, None)
        >>> DirectSplitVI()(problem).x.round(decimals=3)
        tensor([1., 1.])
    """

    takes = (SplitVI,)

    def step(self, problem: SplitVI, state: State, p: Parameters) -> State:
        gamma = p("gamma", 0.9 / state.squared_norm, below=1 / state.squared_norm)
        y = problem.A.matvec(state.x)
        moved, image = _forward_backward(problem.image, y, state.image, p)
        u = state.x + gamma * problem.A.rmatvec(moved.squeeze(-2) - y)
        x, source = _forward_backward(problem.source, u, state.source, p)  # (5.2)
        return state._replace(x=x.squeeze(-2), source=source, image=image)


class ParallelSplitVI(_Split[MultipleSetSplitVI]):
    """The simultaneous method for a split VI with many VIs on each side.

        Uᵢ = P_Cᵢ(I − λfᵢ),    Tⱼ = P_Qⱼ(I − λgⱼ)
        x ← x + γ(Σ αᵢ(Uᵢ − I)x + Σ βⱼAᵀ(Tⱼ − I)Ax)

    This is Algorithm 5.4 of Censor, Gibali and Reich, "The split variational inequality problem"
    (2010). The maps must be cocoercive. The weights α and β belong to the problem.

    Args:
        step: λ, at most twice the least constant of cocoercivity, a number or `(*batch,)`. By
            default each map has its own, from its Lipschitz constant or a line search.
        gamma: γ in (0, 1/L), with L = Σ αᵢ + Σ βⱼ‖A‖², a number or `(*batch,)`. The default is
            0.9/L.
        **options: those of `tv.solve`.

    Examples:
        >>> from torchvi import problems, sets
        >>> C = [sets.Box(0, 2), sets.Box(1, 3)]
        >>> problem = problems.MultipleSetSplitVI([[2.0]], [None] * 2, C, [lambda y: y - 3], [None])
        >>> ParallelSplitVI()(problem).x.round(decimals=3)
        tensor([1.5000])
    """

    takes = (MultipleSetSplitVI,)

    def step(self, problem: MultipleSetSplitVI, state: State, p: Parameters) -> State:
        x, (a, b) = state.x, state.weights
        limit = 1 / (a.sum(-1, keepdim=True) + b.sum(-1, keepdim=True) * state.squared_norm)
        gamma = p("gamma", 0.9 * limit, below=limit)
        in_source, source = _weighted_move(problem.source, x, a, state.source, p)
        in_image, image = _weighted_move(problem.image, problem.A.matvec(x), b, state.image, p)
        x = x + gamma * (in_source + problem.A.rmatvec(in_image))  # (5.33)
        return state._replace(x=x, source=source, image=image)


def _first_step_size(side: Side, x: Tensor) -> StepSize:
    rows = copies(x, side.count)
    return first_step_size(side, rows, side.field(rows), COCOERCIVE)


def _forward_backward(
    side: Side, x: Tensor, step_size: StepSize, p: Parameters
) -> tuple[Tensor, StepSize]:
    """P(x − λf(x)) for each VI of a side, `(*batch, t, n)`."""
    inverse = None if step_size.inverse is None else step_size.inverse.squeeze(-1)
    step, _, search = with_given_step(
        p, StepSize(step_size.step.squeeze(-1), inverse, step_size.search), COCOERCIVE
    )
    rows, used = copies(x, side.count), StepSize(step.unsqueeze(-1), step_size.inverse, search)
    move = forward_backward(side, p, used, COCOERCIVE, rows, side.field(rows))
    return move.x, move.step_size if search else step_size


def _weighted_move(
    side: Side, x: Tensor, weights: Tensor, step_size: StepSize, p: Parameters
) -> tuple[Tensor, StepSize]:
    """Σ wᵢ(Uᵢ − I)x."""
    rows, step_size = _forward_backward(side, x, step_size, p)
    return (weights.unsqueeze(-1) * (rows - x.unsqueeze(-2))).sum(-2), step_size
