"""Making sure that a converged x is near the solution, and not only that its residual is small."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchvi._core.batching import can_select, mask_samples
from torchvi._core.part import shallow_copy
from torchvi._core.substitution import converted, slots
from torchvi._core.tensors import has_float64
from torchvi._core.vectors import divide
from torchvi.engine.backward import differentiable
from torchvi.engine.initial_state import InitialState
from torchvi.engine.method import Method
from torchvi.engine.options import Controls
from torchvi.engine.record import Outcome, joined_history
from torchvi.engine.solution import Status, has_no_answer
from torchvi.engine.states import where_state
from torchvi.engine.stopping import RUNNING, Termination
from torchvi.problems.base import Iterate, Problem
from torchvi.problems.error_bound import Accuracy

# Half of the 1% that is promised, since the error is only estimated.
_ERROR = 5e-3
# A caller who asks for a looser tolerance than this gets just that residual.
_CHECKED_UP_TO = 1e-5
# Finishing aims at this residual, which is enough for condition numbers up to 10⁸.
_FINISHING_RTOL, _ROUNDING = 1e-11, 1e-15
_FEWEST_PRODUCTS, _FEWEST_FINISHING_STEPS = 200, 1000
_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_CONVERGED, _INACCURATE = Status.CONVERGED.value, Status.INACCURATE.value


def refined(
    method: Method[Any, Any], problem: Problem, initial: InitialState, outcome: Outcome
) -> Outcome:
    """Estimate the error of each converged sample, and finish in float64 those that are in doubt.

    One that is still in doubt then gets the status INACCURATE.
    """
    options, x = method.options, outcome.point.x
    rtol, converged = options.relative(x.dtype), outcome.termination.status == _CONVERGED
    checked = rtol <= _CHECKED_UP_TO and options.atol == 0 and not problem.distributed
    if not (checked and problem.unique and x.numel() and converged.any()):
        return outcome
    steps = int(outcome.steps.max())
    accuracy = Accuracy(_ERROR, rtol, max(2 * steps, _FEWEST_PRODUCTS))
    doubtful = converged & ~(_error(problem, outcome, converged, accuracy) <= _ERROR)
    if not doubtful.any():
        return outcome
    status = outcome.termination.status.masked_fill(doubtful, _INACCURATE)
    outcome = outcome._replace(termination=outcome.termination._replace(status=status))
    if not has_float64(x.device):
        return outcome
    try:
        return _finished(method, problem, initial, outcome, doubtful, accuracy)
    except (RuntimeError, TypeError):
        if can_select(problem):
            raise
        return outcome  # The user's own code does not run in float64.


def _finished(
    method: Method[Any, Any],
    problem: Problem,
    initial: InitialState,
    outcome: Outcome,
    doubtful: Tensor,
    accuracy: Accuracy,
) -> Outcome:
    """The outcome with its `doubtful` samples solved further, in float64."""
    options, steps = method.options, int(outcome.steps[doubtful].max())
    rtol = options.relative(outcome.point.x.dtype)
    # Steps that are to be differentiated must run from the user's start.
    again = options.mode(problem.unique) == "unrolled"
    limit = min(options.max_steps - steps * (not again), max(4 * steps, _FEWEST_FINISHING_STEPS))
    tight = replace(options, rtol=min(rtol, _FINISHING_RTOL), max_steps=limit)
    problem = converted(problem, _in_float64)
    point = initial.point if again else Iterate(*(t.detach() for t in outcome.point))
    status = outcome.termination.status
    status = torch.where(has_no_answer(status), Status.NOT_FINITE.value, doubtful * RUNNING)
    start = InitialState(
        Iterate(*(t.double() for t in point)),
        outcome.reference_scale.double(),
        Termination(status, outcome.termination.residual.double()),
    )
    finisher = _with_options(converted(method, _in_float64), tight)
    later = differentiable(finisher, problem, start, replace(options, rtol=rtol))

    # The method may have ended in a worse place, if it converges at all only to a loose tolerance.
    with torch.no_grad():
        value, scale = problem.sized(point.x.shape[-1]).measure(later.point, later.reference_scale)
    reached = divide(value, scale).amax(-1, keepdim=True).clamp(min=_ROUNDING)
    kept = doubtful & (reached[..., 0] <= rtol) & ~has_no_answer(later.termination.status)
    error = _error(problem, later, kept, accuracy._replace(rtol=reached))
    # With no finite estimate at this residual, the solution is not unique to working precision.
    trusted = (error <= _ERROR) | (error.isinf() & (later.termination.status == _CONVERGED))
    status = outcome.termination.status.masked_fill(kept & trusted, _CONVERGED)
    residual, like = later.termination.residual, outcome.point.x
    point = Iterate(*(t.to(like.dtype) for t in later.point))
    return Outcome(
        where_state(kept, point, outcome.point),
        outcome.reference_scale,
        Termination(status, torch.where(kept, residual.to(like), outcome.termination.residual)),
        outcome.steps + later.steps,
        joined_history(outcome, later),
    )


@torch.no_grad()
def _error(problem: Problem, outcome: Outcome, wanted: Tensor, accuracy: Accuracy) -> Tensor:
    """The estimated relative error in x of the `wanted` samples, `(*batch,)`."""
    point = Iterate(*(t.detach() for t in outcome.point))
    if (lost := has_no_answer(outcome.termination.status)).any():
        problem = mask_samples(problem, lost)
        point = Iterate(*(t.masked_fill(lost.unsqueeze(-1), 0.0) for t in point))
    problem, own = problem.sized(point.x.shape[-1]), can_select(problem)
    if not own or any(slot.tensor.is_inference() for slot in slots(problem)):
        problem = converted(problem, _for_autograd)
    try:
        with torch.autograd.set_detect_anomaly(False):  # A NaN here only means "in doubt".
            error = problem.error(point, outcome.reference_scale, wanted.unsqueeze(-1), accuracy)
        return error.squeeze(-1)
    except RuntimeError:
        if own:
            raise
        return torch.full_like(point.x[..., 0], torch.inf)  # Autograd cannot follow the user's f.


def _for_autograd(value: Any) -> Any:
    """A copy of a tensor that was made in inference mode, since autograd cannot save those."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def _in_float64(value: Any) -> Any:
    if isinstance(value, torch.dtype):
        return _WIDER.get(value, value)
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        return value.to(torch.complex128 if value.is_complex() else torch.float64)
    return value


def _with_options(method: Method[Any, Any], options: Controls) -> Method[Any, Any]:
    twin = shallow_copy(method)
    inner = {
        k: _with_options(v, options) for k, v in twin.named_children() if isinstance(v, Method)
    }
    twin.__dict__.update(options=options, _modules={**twin._modules, **inner})
    return twin
