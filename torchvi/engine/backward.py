"""The three ways to differentiate a solve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvi._core.batching import mask_samples
from torchvi._core.implicit import attach
from torchvi._core.pullback import outside_checkpoints
from torchvi._core.tensors import tracing
from torchvi._core.vectors import norm, probe_vector
from torchvi.engine.failure import report
from torchvi.engine.initial_state import InitialState
from torchvi.engine.loop import iterate
from torchvi.engine.method import Method
from torchvi.engine.options import Controls
from torchvi.engine.record import Outcome
from torchvi.engine.run import Run
from torchvi.engine.solution import Status, has_no_answer
from torchvi.engine.states import where_state
from torchvi.engine.stopping import check_convergence
from torchvi.problems.base import Iterate, Problem

Link = Callable[[Problem, Iterate, Tensor], Iterate]
"""Makes a point differentiable, given its problem and its reference scale."""

# A start is warm if its relative residual is below this.
_WARM = 0.1
# A run was chaotic if it magnifies a move of its start by more than this. If the solution is
# unique, the move should all but vanish.
_MOST_GROWTH, _MOST_GROWTH_IF_UNIQUE = 2.0, 0.1


def differentiable(
    method: Method[Any, Any], problem: Problem, initial: InitialState, options: Controls
) -> Outcome:
    """Solve, and connect the answer to the problem's tensors as the `options` of backward ask."""
    mode = options.mode(problem.unique)
    wanted = torch.is_grad_enabled() and _needs_gradient(problem)
    if mode == "unrolled":
        return (_unrolled_and_corrected if wanted else _unrolled)(method, problem, initial)
    with torch.no_grad(), outside_checkpoints():  # A method may run autograd for its Jacobians.
        outcome = iterate(method, problem, initial)
    link = partial(_implicit, options) if mode == "implicit" else partial(_one_step, method)
    failed = has_no_answer(outcome.termination.status)
    return _with_gradient(problem, outcome, failed, link) if wanted else outcome


def with_implicit_gradient(
    problem: Problem, outcome: Outcome, skipped: Tensor, options: Controls
) -> Outcome:
    """The outcome, differentiable by the optimality condition for all but the `skipped` samples."""
    return _with_gradient(problem, outcome, skipped, partial(_implicit, options))


def _unrolled_and_corrected(
    method: Method[Any, Any], problem: Problem, initial: InitialState
) -> Outcome:
    """An unrolled solve, with an implicit correction where the unrolled gradient is unreliable.

    From a warm start too few steps run for that gradient to converge. With step lengths that come
    from the iterates, it may not converge at all.
    """
    start = check_convergence(
        problem, initial.point, initial.reference_scale, replace(method.options, rtol=_WARM)
    )
    doubtful = (start.status == Status.CONVERGED) | method.erratic
    if method.erratic and start.residual.requires_grad and not tracing():
        outcome, chaotic = _unrolled_without_chaos(method, problem, initial)
    else:
        outcome, chaotic = _unrolled(method, problem, initial), torch.zeros_like(doubtful)
    unreliable = chaotic if method.options.backward else chaotic | doubtful
    unreliable = unreliable & (outcome.termination.status == Status.CONVERGED)
    completion = partial(_completion, method.options)
    return (
        _with_gradient(problem, outcome, ~unreliable, completion) if unreliable.any() else outcome
    )


def _unrolled_without_chaos(
    method: Method[Any, Any], problem: Problem, initial: InitialState
) -> tuple[Outcome, Tensor]:
    """An unrolled solve and its chaotic samples. They converge, but get no unrolled gradient."""
    shift = torch.zeros_like(initial.point.x, requires_grad=True)
    start = initial.point._replace(x=initial.point.x + shift)
    outcome = _unrolled(method, problem, initial._replace(point=start))
    x = outcome.point.x + 0 * shift  # A set of one point would leave it no graph.
    probe = probe_vector(x.shape[-1], x).expand_as(x)
    (growth,) = torch.autograd.grad(x, shift, probe, retain_graph=True)
    most = _MOST_GROWTH_IF_UNIQUE if problem.unique else _MOST_GROWTH
    chaotic = ~(norm(growth).squeeze(-1) <= most) & (outcome.termination.status == Status.CONVERGED)
    cut = Iterate(*(t.detach() for t in outcome.point))
    return outcome._replace(point=where_state(chaotic, cut, outcome.point)), chaotic


def _with_gradient(problem: Problem, outcome: Outcome, skipped: Tensor, link: Link) -> Outcome:
    """The outcome, with the gradient from `link` added for all samples but the `skipped`."""
    point, reference_scale = outcome.point, outcome.reference_scale
    if skipped.any():  # One that failed must not spoil the gradient of a shared tensor.
        problem, reference_scale = (
            mask_samples(problem, skipped),
            _with_finite_filler(reference_scale, skipped),
        )
        point = Iterate(*(_with_finite_filler(t, skipped) for t in point))
    pairs = zip(
        outcome.point,
        link(problem.sized(reference_scale.shape[-1]), point, reference_scale),
        strict=True,
    )
    return outcome._replace(point=Iterate(*(_with_gradient_of(*pair, skipped) for pair in pairs)))


def _implicit(
    options: Controls, problem: Problem, point: Iterate, reference_scale: Tensor
) -> Iterate:
    condition = problem.condition(point, reference_scale)
    root = attach(
        condition.function,
        condition.root,
        rtol=min(options.relative(reference_scale.dtype), 1e-5),
        guess=condition.guess,
        report=partial(report, options.on_failure),
    )
    return condition.decode(root)


def _one_step(method: Method[Any, Any], problem: Problem, point: Iterate, _: Tensor) -> Iterate:
    run = Run(method, problem, point)
    run.advance(1)
    return run.answer()


def _completion(
    options: Controls, problem: Problem, point: Iterate, reference_scale: Tensor
) -> Iterate:
    """The correction that makes an unrolled derivative meet the linearised condition."""
    condition = problem.condition(point, reference_scale)
    own = condition.root - condition.root.detach()
    root = attach(
        lambda u: condition.function(u + own),
        condition.root,
        report=partial(report, options.on_failure),
        singular=True,
    )
    return condition.decode(root)


def _unrolled(method: Method[Any, Any], problem: Problem, initial: InitialState) -> Outcome:
    outcome = iterate(method, problem, initial)
    diverged = outcome.termination.status == Status.DIVERGED
    if not (outcome.point.x.requires_grad and diverged.any()):
        return outcome
    # Their overflow is in the graph, and would reach shared tensors. Solve again without them.
    status = torch.where(diverged, Status.NOT_FINITE, initial.termination.status)
    clean = iterate(
        method, problem, initial._replace(termination=initial.termination._replace(status=status))
    )
    lost = Iterate(*(t.detach() for t in outcome.point))
    return outcome._replace(point=where_state(diverged, lost, clean.point))


def _needs_gradient(problem: Problem) -> bool:
    """False if it is plain, without evaluating anything, that no tensor asks for a gradient."""
    sources = problem._sources()
    return sources is None or any(source.requires_grad for source in sources)


def _with_finite_filler(vectors: Tensor, skipped: Tensor) -> Tensor:
    """Give the skipped samples another sample's vector, at which f is likely to be finite."""
    good = vectors.detach()[~skipped]
    return torch.where(skipped.unsqueeze(-1), good[0] if len(good) else 0.0, vectors)


def _with_gradient_of(value: Tensor, linked: Tensor, skipped: Tensor) -> Tensor:
    """Exactly `value`, with the gradient of `linked` added except for the skipped samples."""
    if not linked.requires_grad or linked.shape[-1] != value.shape[-1]:
        return value
    return value + torch.where(skipped.unsqueeze(-1), 0.0, linked - linked.detach())
