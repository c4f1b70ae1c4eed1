"""The ways to differentiate a solve: one class for each, behind the option `backward`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvi._core import implicit
from torchvi._core.batching import mask_samples
from torchvi._core.jacobian import outside_checkpoints
from torchvi._core.precision import exact_convolutions
from torchvi._core.tensors import tracing
from torchvi._core.vectors import norm, probe_vector
from torchvi.engine.failure import report
from torchvi.engine.initial_state import InitialState
from torchvi.engine.loop import iterate
from torchvi.engine.method import IterativeMethod, Method
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.outcome import Outcome
from torchvi.engine.run import Run
from torchvi.engine.solution import Status
from torchvi.engine.states import where_state
from torchvi.engine.stopping import CHECKED_UP_TO, check_convergence
from torchvi.problems.base import Condition, Iterate, Problem

# A start is warm if its relative residual is below this.
_WARM = 0.1
# A run was chaotic if it magnifies a move of its start by more than this. If the solution is
# unique, the move should all but vanish.
_MOST_GROWTH, _MOST_GROWTH_IF_UNIQUE = 2.0, 0.1


def adjoint_for(method: Method[Any], problem: Problem, options: ResolvedOptions) -> "Adjoint":
    """The adjoint that the option `backward` names."""
    mode = options.mode(problem.unique)
    if mode == "implicit":
        return OwnOrImplicit(method)
    assert isinstance(method, IterativeMethod)
    if mode == "one_step":
        return OneStep(method)
    if needs_gradient(problem) and (method.erratic or options.backward is None):
        return CompletedUnrolled()
    return Unrolled()


def needs_gradient(problem: Problem) -> bool:
    """False if it is plain, without evaluating anything, that no tensor asks for a gradient."""
    if not torch.is_grad_enabled():
        return False
    sources = problem._sources()
    return sources is None or any(source.requires_grad for source in sources)


class Adjoint:
    """A way to connect an answer to the tensors of its problem."""

    def run(
        self, method: IterativeMethod[Any, Any], problem: Problem, initial: InitialState
    ) -> Outcome:
        """Iterate, and keep of the steps only what this adjoint needs."""
        with torch.no_grad(), outside_checkpoints():  # A method may run autograd for its Jacobians.
            return iterate(method, problem, initial)

    def attach(
        self, problem: Problem, outcome: Outcome, skipped: Tensor, options: ResolvedOptions
    ) -> Iterate:
        """The outcome's point, with a gradient for all samples but the `skipped`."""
        point, reference = outcome.point, outcome.reference(problem)
        if skipped.any():  # One that failed must not spoil the gradient of a shared tensor.
            problem, reference = mask_samples(problem, skipped), _filled(reference, skipped)
            point = Iterate(*(_filled(t, skipped) for t in point))
        with exact_convolutions:
            linked = self.link(problem.sized(reference.shape[-1]), point, reference, options)
        pairs = zip(outcome.point, linked, strict=True)
        return Iterate(*(_with_gradient_of(*pair, skipped) for pair in pairs))

    def link(
        self, problem: Problem, point: Iterate, reference_scale: Tensor, options: ResolvedOptions
    ) -> Iterate:
        """A point whose gradient the answer is to have. Every sample has finite data here."""
        raise NotImplementedError


@dataclass
class Implicit(Adjoint):
    """Differentiates an optimality condition. `_core.implicit` checks its linear solves."""

    condition: Callable[[Any, Iterate, Tensor], Condition] | None = None
    """Replaces the problem's condition, such as by the same one with a better `guess`."""

    def link(
        self, problem: Problem, point: Iterate, reference_scale: Tensor, options: ResolvedOptions
    ) -> Iterate:
        condition = (self.condition or type(problem).condition)(problem, point, reference_scale)
        root = implicit.attach(
            condition.function,
            condition.root,
            rtol=min(options.relative(reference_scale.dtype), CHECKED_UP_TO),
            guess=condition.guess,
            report=partial(report, options.on_failure),
            name=options.name_samples,
        )
        return condition.decode(root)


@dataclass
class OwnOrImplicit(Adjoint):
    """The method's own adjoint if it offers one, and otherwise the general one."""

    method: Method[Any]

    def attach(
        self, problem: Problem, outcome: Outcome, skipped: Tensor, options: ResolvedOptions
    ) -> Iterate:
        adjoint = self.method.own_adjoint(problem, outcome.point) or Implicit()
        return adjoint.attach(problem, outcome, skipped, options)


@dataclass
class OneStep(Adjoint):
    """Differentiates one more step from the answer, or two if blocks are coupled."""

    method: IterativeMethod[Any, Any]

    def link(
        self, problem: Problem, point: Iterate, reference_scale: Tensor, options: ResolvedOptions
    ) -> Iterate:
        run = Run(self.method, problem, point)
        # What a tensor does to one block reaches the others a step later, through the multiplier.
        coupled = point.multiplier.shape[-1] or run.form.problem.size != point.x.shape[-1]
        run.advance(2 if coupled else 1)
        return run.answer()


class Unrolled(Adjoint):
    """Differentiates the steps as they ran."""

    def run(
        self, method: IterativeMethod[Any, Any], problem: Problem, initial: InitialState
    ) -> Outcome:
        outcome = iterate(method, problem, initial)
        diverged = outcome.termination.status == Status.DIVERGED
        if not (outcome.point.x.requires_grad and diverged.any()):
            return outcome
        # Their overflow is in the graph, and would reach shared tensors. Solve again without them.
        status = torch.where(diverged, Status.NOT_FINITE, initial.termination.status)
        termination = initial.termination._replace(status=status)
        clean = iterate(method, problem, initial._replace(termination=termination))
        lost = Iterate(*(t.detach() for t in outcome.point))
        return outcome._replace(point=where_state(diverged, lost, clean.point))

    def attach(
        self, problem: Problem, outcome: Outcome, skipped: Tensor, options: ResolvedOptions
    ) -> Iterate:
        return outcome.point


class CompletedUnrolled(Unrolled):
    """Differentiates the steps, and then makes that derivative meet the linearised condition.

    From a warm start too few steps run for their derivative to converge. With step lengths that
    come from the iterates, it may not converge at all. If the caller asked for unrolled steps,
    only the chaotic samples are completed.
    """

    incomplete: Tensor

    def run(
        self, method: IterativeMethod[Any, Any], problem: Problem, initial: InitialState
    ) -> Outcome:
        loose = replace(method.options, rtol=_WARM)
        start = check_convergence(problem, initial.point, initial.reference_scale, loose)
        doubtful = (start.status == Status.CONVERGED) | method.erratic
        if method.erratic and start.residual.requires_grad and not tracing():
            outcome, chaotic = self._run_and_find_chaos(method, problem, initial)
        else:
            outcome, chaotic = super().run(method, problem, initial), torch.zeros_like(doubtful)
        incomplete = chaotic if method.options.backward else chaotic | doubtful
        self.incomplete = incomplete & (outcome.termination.status == Status.CONVERGED)
        return outcome

    def _run_and_find_chaos(
        self, method: IterativeMethod[Any, Any], problem: Problem, initial: InitialState
    ) -> tuple[Outcome, Tensor]:
        """The outcome and its chaotic samples. They converge, but get no unrolled gradient."""
        shift = torch.zeros_like(initial.point.x, requires_grad=True)
        start = initial.point._replace(x=initial.point.x + shift)
        outcome = super().run(method, problem, initial._replace(point=start))
        x = outcome.point.x + 0 * shift  # A set of one point would leave it no graph.
        probe = probe_vector(x.shape[-1], x).expand_as(x)
        (growth,) = torch.autograd.grad(x, shift, probe, retain_graph=True)
        most = _MOST_GROWTH_IF_UNIQUE if problem.unique else _MOST_GROWTH
        converged = outcome.termination.status == Status.CONVERGED
        chaotic = ~(norm(growth).squeeze(-1) <= most) & converged
        cut = Iterate(*(t.detach() for t in outcome.point))
        return outcome._replace(point=where_state(chaotic, cut, outcome.point)), chaotic

    def attach(
        self, problem: Problem, outcome: Outcome, skipped: Tensor, options: ResolvedOptions
    ) -> Iterate:
        if (skipped := skipped | ~self.incomplete).all():
            return outcome.point
        return Adjoint.attach(self, problem, outcome, skipped, options)

    def link(
        self, problem: Problem, point: Iterate, reference_scale: Tensor, options: ResolvedOptions
    ) -> Iterate:
        condition = problem.condition(point, reference_scale)
        own = condition.root - condition.root.detach()
        root = implicit.attach(
            lambda u: condition.function(u + own),
            condition.root,
            report=partial(report, options.on_failure),
            name=options.name_samples,
            singular=True,
        )
        return condition.decode(root)


def _filled(vectors: Tensor, skipped: Tensor) -> Tensor:
    """Give the skipped samples another sample's vector, at which f is likely to be finite."""
    good = vectors.detach()[~skipped]
    return torch.where(skipped.unsqueeze(-1), good[0] if len(good) else 0.0, vectors)


def _with_gradient_of(value: Tensor, linked: Tensor, skipped: Tensor) -> Tensor:
    """Exactly `value`, with the gradient of `linked` added except for the skipped samples."""
    if not linked.requires_grad or linked.shape[-1] != value.shape[-1]:
        return value
    return value + torch.where(skipped.unsqueeze(-1), 0.0, linked - linked.detach())
