"""The three ways to differentiate a solve."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvi._core.batching import blank
from torchvi._core.implicit import attach
from torchvi.engine.failure import report
from torchvi.engine.loop import iterate
from torchvi.engine.method import Method
from torchvi.engine.outset import Outset
from torchvi.engine.record import Outcome
from torchvi.engine.run import Run
from torchvi.engine.solution import Status
from torchvi.engine.states import where_state
from torchvi.problems.base import Iterate, Problem


def differentiable(method: Method[Any, Any], problem: Problem, outset: Outset) -> Outcome:
    """Solve, and connect the answer to the problem's tensors as the option `backward` asks."""
    mode = method.options.mode(problem.unique)
    if mode == "unrolled":
        return _unrolled(method, problem, outset)
    with torch.no_grad():
        outcome = iterate(method, problem, outset)
    failed = outcome.verdict.status > Status.MAX_STEPS
    if not torch.is_grad_enabled() or not _needs_gradient(problem):
        return outcome

    found, anchor = outcome.point, outcome.anchor
    point = found
    if failed.any():  # They get no gradient, and must not spoil that of a shared tensor.
        problem = blank(problem, failed)
        point, anchor = Iterate(*(_stand_in(t, failed) for t in found)), _stand_in(anchor, failed)
    if mode == "implicit":
        linked = _implicit(method, problem, point, anchor)
    else:
        run = Run(method, problem, point)
        run.advance(1)
        linked = run.answer()
    return outcome._replace(
        point=Iterate(*(_graft(a, b, failed) for a, b in zip(found, linked, strict=True)))
    )


def _implicit(
    method: Method[Any, Any], problem: Problem, point: Iterate, anchor: Tensor
) -> Iterate:
    condition = problem.sized(anchor.shape[-1]).condition(point, anchor)
    root = attach(
        condition.function,
        condition.root,
        rtol=min(method.options.relative(anchor.dtype), 1e-5),
        guess=condition.guess,
        report=partial(report, method.options.on_failure),
    )
    return condition.decode(root)


def _unrolled(method: Method[Any, Any], problem: Problem, outset: Outset) -> Outcome:
    outcome = iterate(method, problem, outset)
    diverged = outcome.verdict.status == Status.DIVERGED
    if not (outcome.point.x.requires_grad and diverged.any()):
        return outcome
    # Their overflow is in the graph, and would reach shared tensors. Solve again without them.
    status = torch.where(diverged, Status.NOT_FINITE, outset.verdict.status)
    clean = iterate(
        method, problem, outset._replace(verdict=outset.verdict._replace(status=status))
    )
    lost = Iterate(*(t.detach() for t in outcome.point))
    return outcome._replace(point=where_state(diverged, lost, clean.point))


def _needs_gradient(problem: Problem) -> bool:
    """False if it is plain, without evaluating anything, that no tensor asks for a gradient."""
    sources = problem._sources()
    return sources is None or any(source.requires_grad for source in sources)


def _stand_in(vectors: Tensor, failed: Tensor) -> Tensor:
    """Give the failed samples a good sample's vector, at which f is likely to be finite."""
    good = vectors[~failed]
    return torch.where(failed.unsqueeze(-1), good[0] if len(good) else 0.0, vectors)


def _graft(value: Tensor, linked: Tensor, failed: Tensor) -> Tensor:
    """Exactly `value`, with the gradient of `linked` except for the failed samples."""
    if not linked.requires_grad or linked.shape[-1] != value.shape[-1]:
        return value
    return value + torch.where(failed.unsqueeze(-1), 0.0, linked - linked.detach())
