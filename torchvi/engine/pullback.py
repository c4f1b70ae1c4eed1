"""The adjoint of a method that computes the gradients in its data by itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvi._core.batching import can_select
from torchvi._core.implicit import refuse_traced, refuse_vectorised
from torchvi._core.substitution import converted
from torchvi._core.tensors import concrete, full_precision
from torchvi.engine.adjoints import Adjoint, Implicit
from torchvi.engine.failure import report
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.placement import widest
from torchvi.engine.stopping import MOST_ERROR
from torchvi.problems.base import Iterate, Problem


class Gradients(NamedTuple):
    """What a method's backward pass found."""

    values: Sequence[Tensor | None]
    """One for each input that needs it. It may keep batch dimensions that its input lacks."""
    error: Tensor | None = None
    """An estimate of each sample's relative error, `(*batch,)`."""


@dataclass
class Pullback(Adjoint):
    """First derivatives by a method's own backward pass.

    Higher derivatives come from the problem's optimality condition. So do the first derivatives of
    the samples whose error is too large, in float64.
    """

    inputs: Sequence[Tensor]
    """The tensors that the answer was computed from, with their autograd history."""
    function: Callable[[Iterate, Sequence[bool]], Gradients]
    """Takes the gradient in the answer, and whether each input needs one. A sample whose gradient
    in the answer is zero must add nothing, whatever its data hold."""
    retry: bool = True
    """False if the condition would do no better, so that a large error is only reported."""

    def attach(
        self, problem: Problem, outcome: Outcome, skipped: Tensor, options: ResolvedOptions
    ) -> Iterate:
        trained = None
        if can_select(problem):
            trained = {id(t): t for t in problem._sources() or () if t.requires_grad}
            sources = list(trained.values())
        else:  # What a user's function closes over is found only by calling it, and now.
            sources = list(Implicit().attach(problem, outcome, skipped, options))
        solved = _Solved(self, problem, outcome, skipped, options, trained)
        return Iterate(*_Answer.apply(solved, *self.inputs, *sources))


class _Solved(NamedTuple):
    adjoint: Pullback
    problem: Problem
    outcome: Outcome
    skipped: Tensor
    options: ResolvedOptions
    trained: dict[int, Tensor] | None
    """The problem's tensors that need a gradient, by id. None if they cannot all be seen."""


class _Answer(torch.autograd.Function):
    """The answer as a function of the method's inputs, and of the problem's own tensors."""

    @staticmethod
    def forward(ctx: Any, solved: _Solved, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        ctx.solved = solved
        ctx.save_for_backward(*tensors)
        # Copies, so that writing to the answer in place does not change the backward pass.
        return solved.outcome.point.x.clone(), solved.outcome.point.multiplier.clone()

    @staticmethod
    def backward(ctx: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        for tensor in given:
            refuse_vectorised(tensor)
            refuse_traced(tensor)
        solved, tensors, needed = ctx.solved, ctx.saved_tensors, ctx.needs_input_grad[1:]
        adjoint, count, grad = solved.adjoint, len(solved.adjoint.inputs), Iterate(*given)
        by_source: Sequence[Tensor | None] = [None] * (len(tensors) - count)
        with full_precision(grad.x.device, convolutions=not grad.x.is_cpu):
            if torch.is_grad_enabled() or not concrete(grad.x):
                return (
                    None,
                    *[None] * count,
                    *_by_condition(solved, tensors[count:], needed[count:], grad),
                )
            if solved.skipped.any():
                grad = _masked(grad, solved.skipped)
            values, error = adjoint.function(grad, needed[:count])
            if error is not None and (doubtful := ~((error <= MOST_ERROR) | solved.skipped)).any():
                # A gradient that is not finite passes on, as it would through any layer.
                doubtful &= grad.x.isfinite().all(-1)
                if adjoint.retry:
                    values = adjoint.function(_masked(grad, doubtful), needed[:count]).values
                    rest = solved._replace(skipped=~doubtful), tensors[count:], needed[count:]
                    by_source = _by_condition(*rest, _masked(grad, ~doubtful), wide=True)
                elif doubtful.any():
                    report(
                        solved.options.on_failure,
                        f"The gradient is inexact for {solved.options.name_samples(doubtful)}: its "
                        f"estimated error is up to {error[doubtful].max():.1e}. The solution may "
                        "not be unique there. If it is, use float64, a smaller rtol or more steps.",
                    )
        pairs = zip(values, tensors[:count], strict=True)
        return None, *(g if g is None else g.sum_to_size(t.shape) for g, t in pairs), *by_source


def _masked(grad: Iterate, samples: Tensor) -> Iterate:
    return Iterate(*(t.masked_fill(samples.unsqueeze(-1), 0.0) for t in grad))


def _by_condition(
    solved: _Solved,
    sources: Sequence[Tensor],
    needed: Sequence[bool],
    grad: Iterate,
    wide: bool = False,
) -> Sequence[Tensor | None]:
    """The gradients in the `sources` by the general adjoint, in float64 if `wide`."""
    _, problem, outcome, skipped, options, trained = solved
    if trained is None:
        return grad
    differentiable, like = torch.is_grad_enabled(), grad.x.new_empty(0)
    with torch.enable_grad():
        # A view for each, or a tensor that was computed from another would be counted twice.
        views = [t.view_as(t) for t in sources]
        places = dict(zip(trained, views, strict=True))
        problem = converted(problem, lambda value: places.get(id(value), value))
        if wide:
            problem, outcome = problem.to_precision(widest(like), like), outcome.to(widest(like))
            skipped = skipped.to(outcome.steps.device)
        point = Implicit().attach(problem, outcome, skipped, options)
        point = outcome._replace(point=point).to(like).point
    pairs = [(t, weight) for t, weight in zip(point, grad, strict=True) if t.requires_grad]
    if not pairs:
        return [None] * len(sources)
    wanted = [view for view, need in zip(views, needed, strict=True) if need]
    outputs, weights = zip(*pairs, strict=True)
    results = iter(
        torch.autograd.grad(
            outputs, wanted, weights, create_graph=differentiable, allow_unused=True
        )
    )
    return [next(results) if need else None for need in needed]
