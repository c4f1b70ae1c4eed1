"""The tensor methods for a quadratic program, run in turn. They serve every device."""

from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor

from torchvi._core.substitution import slots, substituted
from torchvi._core.tensors import Array, full_precision, has_float64, require, widened
from torchvi.engine.backward import with_implicit_gradient
from torchvi.engine.initial_state import InitialState, given_dtype, given_point
from torchvi.engine.loop import iterate
from torchvi.engine.options import Controls, Options
from torchvi.engine.record import Outcome, joined_history
from torchvi.engine.solution import Solution, Status, has_no_answer
from torchvi.engine.stopping import RUNNING, Termination
from torchvi.problems.base import Iterate
from torchvi.problems.qp.balanced import BalancedQP
from torchvi.problems.qp.problem import QP
from torchvi.solvers.primal_dual import PrimalDual
from torchvi.solvers.qp.candidates import TRUSTED, best_of
from torchvi.solvers.qp.douglas_rachford import DouglasRachford
from torchvi.solvers.qp.interior_point import InteriorPoint
from torchvi.solvers.qp.solution import QPSolver

# An interior-point method that has not converged in so many steps never will.
_INTERIOR_STEPS = 150
_SPLITTING_STEPS = 100


class Cascade(QPSolver):
    """Douglas–Rachford splitting if it pays, and the interior-point method for what is left.

    Both work in float64, on the host if the device has none. Matrices that cannot be factored, and
    gradients that are to be unrolled, go to the primal-dual method instead.
    """

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__({}, options)
        self.given_options = options

    def attempt(self, problem: Any, init: Array | Solution | None = None) -> Solution:
        like = given_dtype(problem, init)
        require(not like.is_meta, "qp needs values to factor and test, but its data are on meta.")
        with full_precision(like.device):
            if (solution := self._by_factors(problem, init, like)) is None:
                problem = problem.sized(problem.size)
                solution = PrimalDual(**self.given_options).attempt(problem, init)
            return self._confirmed(problem, _without_idle_multipliers(problem, solution))

    def _by_factors(
        self, problem: QP, init: Array | Solution | None, like: Tensor
    ) -> Solution | None:
        """The solution, or None if factorisations cannot give it."""
        matrices = problem.matrices
        if self.options.backward not in (None, "implicit") or not matrices.have_entries():
            return None
        wide = _widest(like, like)
        hard, start = _in_float64(problem, widened(like)), given_point(problem, init)
        start = Iterate(*(_widest(t.detach(), like) for t in start))
        if problem.soft is not None:
            hard, lift, _ = hard.elastic(wide)
            start = lift(start)
        hard = hard.sized(hard.size)
        if not hard.system(wide).factorable:
            return None
        options: Options = {
            **self.given_options,
            "rtol": self.options.relative(widened(like).dtype),
        }
        with torch.no_grad():
            balanced = hard.balanced(wide, start.x.shape[:-1].numel())
            initial = _initial(balanced, hard.to_balanced(start), init is not None, options)
            outcome = _in_turn(balanced, initial, options)
            point = _from_balanced(hard, balanced, outcome.point)
        outcome = outcome._replace(point=point, reference_scale=torch.zeros_like(point.x))
        if torch.is_grad_enabled() and any(slot.tensor.requires_grad for slot in slots(hard)):
            lost = has_no_answer(outcome.termination.status)
            outcome = with_implicit_gradient(hard, outcome, lost, Controls.of(options))
        return _on_device(outcome, problem, like)

    @torch.no_grad()
    def _confirmed(self, problem: QP, solution: Solution) -> Solution:
        """A ray proves a sample unbounded only if it has a feasible point. Look for one."""
        unbounded = solution.status == Status.UNBOUNDED
        if problem.soft is not None or not unbounded.any():
            return solution
        options: Options = {**self.given_options, "history": False}
        shortest = problem.least_norm(widened(solution.x.new_empty(0)))
        status = Cascade(**options).attempt(shortest).status
        doubtful = unbounded & (status != Status.CONVERGED)
        return replace(solution, status=torch.where(doubtful, status, solution.status))


def _widest(tensor: Tensor, like: Tensor) -> Tensor:
    """Real values in float64: on the device of `like` if it has that, and otherwise on the host."""
    tensor = tensor.to(like.device) if has_float64(like.device) else tensor.cpu()
    return tensor.double() if tensor.is_floating_point() else tensor


def _in_float64(problem: QP, like: Tensor) -> QP:
    """A copy in float64, which passes gradients back and has the scaling kept by the original."""
    # The host cannot use a scaling that was made on another device.
    scaled = problem.soft is None and has_float64(like.device)
    source = problem.sized(problem.size) if scaled else problem
    twin = substituted(source, [_widest(slot.tensor, like) for slot in slots(source)])
    if source is not problem:
        twin.derived_system = source.system(like)
    twin.eps = torch.finfo(like.dtype).eps
    return twin


def _initial(problem: BalancedQP, start: Iterate, given: bool, options: Options) -> InitialState:
    """The start within the bounds, and its status. One that is `given` is polished and tested."""
    point = Iterate(problem.project(start.x), start.multiplier)
    data = problem.data
    status = torch.full_like(point.x[..., 0], RUNNING, dtype=torch.long)
    residual = torch.full_like(point.x[..., 0], torch.inf)
    if (given or options.get("max_steps") == 0) and status.numel():
        found = problem.optimality(point)
        polished = problem.polished(point, found.active(), found.ratio())
        _, best = best_of(problem, [point, polished], Controls.of(options))
        point, (status, residual) = Iterate(*best[:2]), best.termination(best.error <= TRUSTED)
    lows, highs = (t.sum(-1) for t in (data.lb.clamp(min=0), data.upper.clamp(max=0)))
    total = point.x.sum(-1) + point.multiplier.sum(-1) + data.q.sum(-1) + data.rhs.sum(-1)
    total = total + lows + highs + data.lower.clamp(min=0).sum(-1)
    status = status.where(total.abs() < torch.inf, Status.NOT_FINITE.value)
    return InitialState(point, point.x, Termination(status, residual))


def _in_turn(problem: BalancedQP, initial: InitialState, options: Options) -> Outcome:
    limit = options.get("max_steps", _INTERIOR_STEPS)
    steps = 0 if problem.basis is None else _SPLITTING_STEPS
    if "max_steps" in options:
        steps = min(steps, limit - min(limit // 2, _INTERIOR_STEPS))
        limit -= steps
    if steps == 0:
        return iterate(InteriorPoint(**_limited(options, limit)), problem, initial)
    first = iterate(DouglasRachford(**_limited(options, steps)), problem, initial)
    if not (first.termination.status == RUNNING).any():
        return first
    initial = initial._replace(point=first.point, termination=first.termination)
    second = iterate(InteriorPoint(**_limited(options, limit)), problem, initial)
    return second._replace(steps=first.steps + second.steps, history=joined_history(first, second))


def _limited(options: Options, steps: int) -> Options:
    return {**options, "max_steps": steps}


def _from_balanced(problem: QP, balanced: BalancedQP, point: Iterate) -> Iterate:
    """The point in the user's units, and exactly on the bounds that it is on."""
    x, y = problem.from_balanced(point)
    if problem.boxed:
        x = problem.read("lb", x).where(point.x == balanced.data.lb, x)
        x = problem.read("ub", x).where(point.x == balanced.data.ub, x)
    return Iterate(x, y)


def _on_device(outcome: Outcome, problem: QP, like: Tensor) -> Solution:
    """The solution in the user's variables, dtype and device."""
    (x, y), (status, residual), history = outcome.point, outcome.termination, outcome.history

    def moved(tensor: Tensor, dtype: torch.dtype) -> Tensor:
        return tensor.to(dtype).to(like.device)

    point, real = (
        Iterate(*(moved(t, like.dtype) for t in (x[..., : problem.size], y))),
        widened(like).dtype,
    )
    termination = Termination(status.to(like.device), moved(residual, real))
    history = None if history is None else moved(history, real)
    steps = outcome.steps.to(like.device)
    return Outcome(point, point.x, termination, steps, history).solution(problem, like.dtype)


def _without_idle_multipliers(problem: QP, solution: Solution) -> Solution:
    """Zero the multipliers of samples that have no answer, or whose objective is flat.

    For the latter, the stopping test took them to be zero.
    """
    if (y := solution.multiplier) is None:
        return solution
    lost, x = has_no_answer(solution.status).unsqueeze(-1), widened(solution.x.detach())
    with torch.no_grad():
        gradient = problem.matrices.hessian_product(x) + problem.read("q", x)
    y = y.masked_fill(lost, 0.0)
    return replace(solution, multiplier=y - y.detach() * ~gradient.any(-1, keepdim=True))
