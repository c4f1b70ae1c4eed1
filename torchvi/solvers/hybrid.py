"""First-order steps and Newton steps in turn, each while it is likely to cost less."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi.engine.options import Options
from torchvi.engine.parameters import Parameters
from torchvi.engine.solver import Solver
from torchvi.operators.maps import Affine
from torchvi.problems.base import Iterate
from torchvi.problems.sparse_jacobian import SparseJacobian
from torchvi.problems.structured import StructuredVI
from torchvi.problems.term import is_affine, is_separable
from torchvi.solvers import primal_dual
from torchvi.solvers.newton.derivatives import NotDifferentiableError
from torchvi.solvers.newton.method import Newton
from torchvi.solvers.newton.state import State as NewtonState
from torchvi.solvers.newton.system import storage_for

# Newton's method goes first up to so many unknowns. The second limit is for an affine f on a box,
# unless more than a few samples share the matrix, which makes first-order steps very cheap.
_SMALL, _SMALL_AFFINE, _FEW = 16, 256, 4
# The limits on the first-order steps before Newton's method, and on its own.
_FEWEST, _MOST, _NEWTON_STEPS = 100, 2000, 200
# It is not tried if the batch's dense Jacobians have more entries than the first of these, or a
# sparse factorisation takes more multiplications than the second.
_ENTRIES, _MULTIPLICATIONS = 2**27, 2**33


class State(NamedTuple):
    first_order: primal_dual.State | None
    second_order: NewtonState | None
    on_newton: bool
    """Which of the two is in use. The other is stale."""
    began: int
    """The step at which it began."""
    budget: float
    """How many steps it may take."""


class Hybrid(Solver[StructuredVI, State]):
    """`PrimalDual` for as long as a Newton solve would take, then `Newton`, then `PrimalDual`."""

    public = False
    takes = (StructuredVI,)

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__({}, options)
        self.first_order = primal_dual.PrimalDual(**options)
        self.second_order = Newton(**options)

    def start(self, problem: StructuredVI, point: Iterate, p: Parameters) -> State:
        budget = _first_order_steps(problem, point.x)
        state = State(None, None, False, 0, budget)
        if budget == 0:
            state = self._to_newton(problem, state, point, p)
        if state.on_newton:
            return state
        return state._replace(first_order=self.first_order.start(problem, point, p))

    def step(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        method, own = self._current(state)
        return _updated(state, method.step(problem, own, _own_parameters(method, p, state.began)))

    def adapt(self, problem: StructuredVI, state: State, p: Parameters) -> State:
        method, own = self._current(state)
        state = _updated(state, method.adapt(problem, own, _own_parameters(method, p, state.began)))
        if p.index - state.began < state.budget:
            return state
        point = self.answer(problem, state)
        if not state.on_newton:
            return self._to_newton(problem, state, point, p)
        own = self.first_order.start(problem, point, p)
        return State(own, state.second_order, False, p.index, math.inf)

    def answer(self, problem: StructuredVI, state: State) -> Iterate:
        method, own = self._current(state)
        return method.answer(problem, own)

    def steps_between_tests(self, state: State) -> int:
        method, own = self._current(state)
        return method.steps_between_tests(own)

    def worth_testing(self, problem: StructuredVI, state: State, steps: int) -> bool:
        method, own = self._current(state)
        return method.worth_testing(problem, own, steps - state.began)

    def _current(self, state: State) -> tuple[Solver[StructuredVI, Any], Any]:
        if state.on_newton:
            return self.second_order, state.second_order
        return self.first_order, state.first_order

    def _to_newton(
        self, problem: StructuredVI, state: State, point: Iterate, p: Parameters
    ) -> State:
        try:
            own = self.second_order.start(problem, point, p)
        except NotDifferentiableError:
            return state._replace(budget=math.inf)
        return State(state.first_order, own, True, p.index, _NEWTON_STEPS)


def _updated(state: State, own: Any) -> State:
    return state._replace(second_order=own) if state.on_newton else state._replace(first_order=own)


def _own_parameters(method: Solver[Any, Any], p: Parameters, began: int) -> Parameters:
    return replace(p, settings=method.settings, ranges=method.ranges, index=p.index - began)


def _first_order_steps(problem: StructuredVI, x: Tensor) -> float:
    """About how many first-order steps cost as much as a solve by Newton's method."""
    size, blocks = problem.size + problem.multipliers, problem.blocks
    storage, samples = storage_for(problem), x.shape[:-1].numel()
    if storage == "matrix-free" or not all(block.domain.convex for block in blocks):
        return math.inf
    if storage == "sparse":
        multiplications, entries = SparseJacobian.of(blocks, x).factorisation_cost()
        if multiplications > _MULTIPLICATIONS:
            return math.inf
        # Samples are factored one by one, but share each first-order step.
        return min(max(multiplications / entries, 10 * samples, _FEWEST), _MOST)
    if samples * size**2 > _ENTRIES:
        return math.inf
    if size <= _SMALL:
        return 0
    if size <= _SMALL_AFFINE and all(is_affine(block) and is_separable(block) for block in blocks):
        matrices = [block.f.M for block in blocks if isinstance(block.f, Affine)]
        matrices += [block.A for block in blocks]
        if samples <= _FEW * max(batch_shape(M).numel() for M in matrices):
            return 0
    return max(size / 2, _FEWEST)
