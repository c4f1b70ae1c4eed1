"""The base class of solvers that finish in one call, such as the compiled active-set methods."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchvi._core.batching import select, take
from torchvi._core.implicit import refuse_vectorised
from torchvi._core.substitution import slots, substituted
from torchvi._core.tensors import Array, concrete, full_precision
from torchvi.engine.backward import with_implicit_gradient
from torchvi.engine.initial_state import given_dtype, given_point
from torchvi.engine.loop import progress_bar
from torchvi.engine.options import Controls, Options
from torchvi.engine.record import Outcome
from torchvi.engine.solution import Solution, has_no_answer
from torchvi.engine.solver import Solver
from torchvi.engine.stopping import RUNNING, Termination
from torchvi.problems.base import Iterate, Problem

P = TypeVar("P", bound=Problem)

Pullback = Callable[[Iterate, Sequence[bool]], Sequence[Tensor | None]]
"""Maps the gradient in the answer to one for each input that is flagged as needing it.

A gradient may keep batch dimensions that its input lacks. Samples that have no answer must add
nothing to it, whatever their data hold.
"""


class DirectResult(NamedTuple):
    """What a direct method found. Every tensor has the whole batch."""

    point: Iterate
    termination: Termination
    """A sample that the method could not finish has the status RUNNING, and a finite point."""
    steps: Tensor
    inputs: Sequence[Tensor]
    """The tensors that the answer was computed from, with their autograd history."""
    pullback: Pullback


class DirectSolver(Solver[P, None]):
    """A method that runs each sample to its end at once, and has its own backward pass.

    A subclass implements `solve` and `fallback`. It answers for the accuracy of the samples that
    it calls converged. The others go on to the fallback, which starts from where they stand.
    """

    public = False

    def __init__(self, options: Options) -> None:
        super().__init__({}, options)
        self.given_options = options

    def solve(self, problem: P, start: Iterate | None, like: Tensor) -> DirectResult:
        """Solve in the dtype of `like`, which may be half precision. Autograd is on."""
        raise NotImplementedError

    def fallback(self, problem: P, options: Options) -> Solver[Any, Any]:
        """The solver for the samples that `solve` leaves unfinished."""
        raise NotImplementedError

    def attempt(self, problem: Any, init: Array | Solution | None = None) -> Solution:
        like = given_dtype(problem, init)
        with full_precision(like.device):
            start = None if init is None else given_point(problem, init)
            found = self.solve(problem, start, like)
            point = found.point
            if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in found.inputs):
                sources = [slot.tensor for slot in slots(problem)]
                point = Iterate(
                    *_Answer.apply(problem, self.options, found, *found.inputs, *sources)
                )
        outcome = Outcome(point, point.x, found.termination, found.steps, None)
        solution = outcome.solution(problem, like.dtype)
        unfinished = (solution.status == RUNNING) & (solution.steps < self.options.max_steps)
        if unfinished.any():
            return self._finished(problem, solution, unfinished)
        if self.options.progress:
            with progress_bar(self, solution.steps.numel()) as show:
                show(0, 0)
        return solution

    def _finished(self, problem: P, solution: Solution, unfinished: Tensor) -> Solution:
        """The solution with the fallback's answers for the `unfinished` samples."""
        index = unfinished.flatten().nonzero().squeeze(-1)
        rest, start = select(problem, unfinished.shape, index), samples_of(solution, index)
        options: Options = {**self.given_options}
        if "max_steps" in options:
            options["max_steps"] -= int(start.steps.max())
        return merged(solution, index, self.fallback(rest, options).attempt(rest, start), problem)


def samples_of(solution: Solution, index: Tensor) -> Solution:
    """The samples of a solution at the flat positions `index`, without gradients."""
    batch = solution.status.shape
    x, multiplier = (
        None if t is None else take(t.detach(), batch, index)
        for t in (solution.x, solution.multiplier)
    )
    status, steps, residual = (
        take(t, batch, index, dims=0) for t in (solution.status, solution.steps, solution.residual)
    )
    assert x is not None
    return Solution(
        x=x, blocks=(x,), multiplier=multiplier, status=status, steps=steps, residual=residual
    )


def merged(solution: Solution, index: Tensor, later: Solution, problem: Problem) -> Solution:
    """`solution` with the samples of a `later` solve at the flat positions `index`."""
    dims = solution.status.ndim

    def put(old: Tensor, new: Tensor) -> Tensor:
        flat = old.reshape(solution.status.numel(), *old.shape[dims:])
        return flat.index_copy(0, index, new.to(old)).view_as(old)

    x, multiplier = put(solution.x, later.x), solution.multiplier
    if multiplier is not None and later.multiplier is not None:
        multiplier = put(multiplier, later.multiplier)
    return replace(
        solution,
        x=x,
        blocks=problem.split(x),
        multiplier=multiplier,
        status=put(solution.status, later.status),
        steps=solution.steps + put(torch.zeros_like(solution.steps), later.steps),
        residual=put(solution.residual, later.residual),
    )


class _Answer(torch.autograd.Function):
    """The answer as a function of the method's inputs, and of the problem's own tensors.

    A first derivative goes to the inputs, by the method's pullback. One that is to be
    differentiated again goes to the problem's tensors, by its optimality condition.
    """

    @staticmethod
    def forward(
        ctx: Any, problem: Problem, options: Controls, found: DirectResult, *tensors: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.problem, ctx.options, ctx.found = problem, options, found
        ctx.save_for_backward(*tensors)
        # Copies, so that writing to the answer in place does not change the backward pass.
        return found.point.x.clone(), found.point.multiplier.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        for grad in grads:
            refuse_vectorised(grad)
        found, count, tensors = ctx.found, len(ctx.found.inputs), ctx.saved_tensors
        inputs, sources, needed = tensors[:count], tensors[count:], ctx.needs_input_grad[3:]
        with full_precision(grads[0].device):
            if torch.is_grad_enabled() or not all(map(concrete, grads)):
                by_source = _by_condition(ctx, sources, needed[count:], grads)
                return (None,) * (3 + count) + by_source
            by_input = found.pullback(Iterate(*grads), needed[:count])
        summed = (
            None if grad is None else grad.sum_to_size(tensor.shape)
            for grad, tensor in zip(by_input, inputs, strict=True)
        )
        return (None, None, None, *summed) + (None,) * len(sources)


def _by_condition(
    ctx: Any, sources: Sequence[Tensor], needed: Sequence[bool], grads: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    found, differentiable = ctx.found, torch.is_grad_enabled()
    with torch.enable_grad():
        # A view for each, or a tensor that was computed from another would be counted twice.
        views = [t.view_as(t) if need else t for t, need in zip(sources, needed, strict=True)]
        problem = substituted(ctx.problem, views)
        reference_scale = problem.project(torch.zeros_like(found.point.x)).detach()
        outcome = Outcome(found.point, reference_scale, found.termination, found.steps, None)
        skipped = has_no_answer(found.termination.status)
        point = with_implicit_gradient(problem, outcome, skipped, ctx.options).point
    pairs = [(t, grad) for t, grad in zip(point, grads, strict=True) if t.requires_grad]
    if not pairs:
        return (None,) * len(sources)
    wanted = [view for view, need in zip(views, needed, strict=True) if need]
    outputs, weights = zip(*pairs, strict=True)
    results = iter(
        torch.autograd.grad(
            outputs, wanted, weights, create_graph=differentiable, allow_unused=True
        )
    )
    return tuple(next(results) if need else None for need in needed)
