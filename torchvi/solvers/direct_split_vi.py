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
    settled,
)

P = TypeVar("P", bound=MultipleSetSplitVI)


class State(NamedTuple):
    x: Tensor
    source: StepSize
    """λ for each VI on x."""
    image: StepSize
    """λ for each VI on Ax."""
    gain: Tensor
    """‖A‖²."""
    weights: tuple[Tensor, Tensor]


class _Split(Solver[P, State]):
    ranges: ClassVar[Mapping[str, Range]] = {"step": Range(), "gamma": Range()}

    def __init__(
        self, step: Value | None = None, gamma: Value | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__({"step": step, "gamma": gamma}, options)

    def start(self, problem: P, point: Iterate, p: Parameters) -> State:
        x, (a, b) = point.x, problem.shares()
        paces = _first(problem.source, x), _first(problem.image, problem.A.matvec(x))
        gain = positive_or(problem.A.norm(x).unsqueeze(-1) ** 2, 1.0)
        return State(x, *paces, gain, (a.to(x), b.to(x)))


class DirectSplitVI(_Split[SplitVI]):
    """x ← U(x + γAᵀ(T − I)Ax), with U = P_C(I − λf) and T = P_Q(I − λg): Algorithm 5.1.

    f and g must be cocoercive, as gradients of smooth convex functions are. With f = g = 0 it is
    the CQ method. For maps that are only monotone, use `SubgradientExtragradient`.

    Args:
        step: λ, at most twice the least constant of cocoercivity. By default each map has its
            own, from its Lipschitz constant or a line search.
        gamma: γ in (0, 1/‖A‖²). The default is 0.9/‖A‖².
    """

    takes = (SplitVI,)

    def step(self, problem: SplitVI, state: State, p: Parameters) -> State:
        gamma = p("gamma", 0.9 / state.gain, below=1 / state.gain)
        y = problem.A.matvec(state.x)
        moved, image = _forward_backward(problem.image, y, state.image, p)
        u = state.x + gamma * problem.A.rmatvec(moved.squeeze(-2) - y)
        x, source = _forward_backward(problem.source, u, state.source, p)  # (5.2)
        return state._replace(x=x.squeeze(-2), source=source, image=image)


class ParallelSplitVI(_Split[MultipleSetSplitVI]):
    """x ← x + γ(Σ αᵢ(Uᵢ − I)x + Σ βⱼAᵀ(Tⱼ − I)Ax): Algorithm 5.4, for many VIs on each side.

    Uᵢ is P(I − λfᵢ), and Tⱼ is P(I − λgⱼ). The maps must be cocoercive. The weights α and β belong
    to the problem.

    Args:
        step: λ, at most twice the least constant of cocoercivity. By default each map has its
            own, from its Lipschitz constant or a line search.
        gamma: γ in (0, 1/L), with L = Σ αᵢ + Σ βⱼ‖A‖². The default is 0.9/L.
    """

    takes = (MultipleSetSplitVI,)

    def step(self, problem: MultipleSetSplitVI, state: State, p: Parameters) -> State:
        x, (a, b) = state.x, state.weights
        limit = 1 / (a.sum(-1, keepdim=True) + b.sum(-1, keepdim=True) * state.gain)
        gamma = p("gamma", 0.9 * limit, below=limit)
        pull, source = _pull(problem.source, x, a, state.source, p)
        push, image = _pull(problem.image, problem.A.matvec(x), b, state.image, p)
        x = x + gamma * (pull + problem.A.rmatvec(push))  # (5.33)
        return state._replace(x=x, source=source, image=image)


def _first(side: Side, x: Tensor) -> StepSize:
    rows = copies(x, side.count)
    return first_step_size(side, rows, side.field(rows), COCOERCIVE)


def _forward_backward(
    side: Side, x: Tensor, step_size: StepSize, p: Parameters
) -> tuple[Tensor, StepSize]:
    """P(x − λf(x)) for each VI of a side, `(*batch, t, n)`."""
    inverse = None if step_size.inverse is None else step_size.inverse.squeeze(-1)
    step, _, search = settled(
        p, StepSize(step_size.step.squeeze(-1), inverse, step_size.search), COCOERCIVE
    )
    rows, used = copies(x, side.count), StepSize(step.unsqueeze(-1), step_size.inverse, search)
    move = forward_backward(side, p, used, COCOERCIVE, rows, side.field(rows))
    return move.x, move.step_size if search else step_size


def _pull(
    side: Side, x: Tensor, weights: Tensor, step_size: StepSize, p: Parameters
) -> tuple[Tensor, StepSize]:
    """Σ wᵢ(Uᵢ − I)x."""
    rows, step_size = _forward_backward(side, x, step_size, p)
    return (weights.unsqueeze(-1) * (rows - x.unsqueeze(-2))).sum(-2), step_size
