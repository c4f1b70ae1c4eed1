"""The working-set method as an entry in the driver's list, and its backward pass."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, can_select, mask_samples
from torchvi._core.substitution import slots, substituted
from torchvi._core.vectors import dot
from torchvi.engine.method import Cost, Kernel, Proposal
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.engine.stopping import MOST_ERROR, checks_error
from torchvi.operators.dense import Dense
from torchvi.operators.sparse import Sparse
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers.lasso.working_set.batch import WORK_AN_ENTRY, Batch, design_of, entries_of
from torchvi.solvers.lasso.working_set.linalg import Array, inner, length, sizes
from torchvi.solvers.lasso.working_set.path import Path

# An operator is written out as a matrix if that has at most so many entries. The dense kernel is
# faster on those, unless writing out a sparse A comes to more than so many for each sample.
_ENTRIES, _ENTRIES_A_SAMPLE = 2**22, 2**19
# Tensor operations are faster for more than a few joint samples with less work than this each.
_FEW_JOINT, _LARGE_JOINT = 16, 2**16
# The Python around the sweeps takes as long as so many multiplications for each sample.
_OVERHEAD = 2**23
# The backward pass settles the support to this relative violation, and solves on it as closely.
_BACKWARD_RTOL = 1e-9
# A Hessian whose inverse has a norm above this is searched for dependent columns.
_SUSPECT = 1e10


class WorkingSet(Kernel[Lasso]):
    """Coordinate descent on the support and on the columns that most want to join it.

    It reads only the nonzeros of a sparse A. A step is a solve on one working set.

    Args:
        largest: it gives up on a sample whose support outgrows this.
    """

    def __init__(self, largest: float = np.inf) -> None:
        super().__init__()
        self.largest = largest

    @classmethod
    def in_front(cls, problem: Lasso, options: ResolvedOptions) -> "WorkingSet | None":
        """This method, if it is likely to be the fastest for the problem."""
        (A, signals), samples = design_of(problem), batch_shape(problem).numel()
        m, n = A.shape
        if A is not problem.data.A:
            many_small = samples > _FEW_JOINT and m * n * signals < _LARGE_JOINT
            return None if many_small and not options.compiled else cls()
        if isinstance(A, Sparse):
            return cls() if m * n > min(_ENTRIES, _ENTRIES_A_SAMPLE * samples) else None
        # Descent crawls when the support nears the number of rows, and pivoting does not.
        one_path = batch_shape(problem.data).numel() == 1
        return cls(m / 2) if isinstance(A, Dense) and one_path and m * n > _ENTRIES else None

    def obstacle(self, problem: Lasso, options: ResolvedOptions) -> str | None:
        (A, _), groups = design_of(problem), problem.regulariser.groups
        joint, batch = A is not problem.data.A, batch_shape(A)
        if problem.is_complex or (
            groups is not None and not (joint and groups.count == A.shape[1])
        ):
            return "the working-set kernel takes neither groups nor complex data"
        if joint and batch[-1:] not in ((), (1,)):
            return "the signals that share a support differ in A"
        small = can_select(A) and batch.numel() * entries_of(A) <= _ENTRIES
        if not (small or type(A) in (Dense, Sparse)) or 0 in A.shape:
            return "A cannot be written out as a matrix"
        return None

    def cost(self, problem: Lasso) -> Cost:
        A, signals = design_of(problem)
        each = WORK_AN_ENTRY * entries_of(A) * signals + _OVERHEAD
        return Cost(batch_shape(problem).numel() * each, 30_000)

    def solve(
        self, problem: Lasso, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        shape = batch_shape(problem) if start is None else start.x.shape[:-1]
        batch, form, count = Batch(problem, like, shape), problem.form, shape.numel()
        rtol, checked = options.relative(like.dtype), checks_error(problem, options, like)
        numbers = like.detach().numpy().dtype
        x, multiplier = (np.zeros((count, n), numbers) for n in (problem.size, problem.multipliers))
        # A sample whose data are not finite keeps its NaN.
        residuals = np.full((count, 2 if form == "penalty" else 3, 2), np.nan)
        penalties, errors, steps = np.zeros(count), np.zeros(count), np.zeros(count, np.int64)

        def solve_sample(i: int, path: Path) -> None:
            level, path.steps_left, path.largest = (
                batch.level[i][0],
                options.max_steps,
                self.largest,
            )
            if solved := path.solve(form, level, rtol):
                errors[i] = path.error(form, level, MOST_ERROR) if checked else 0.0
                residuals[i] = path.residuals(form, level)
                if form == "noise":
                    multiplier[i] = (batch.roots(i) * path.r / path.penalty).T.ravel()
            if not solved or np.isnan(residuals[i]).any():
                residuals[i] = np.inf, 0.0
            if np.isfinite(used := path.x[:, path.support].astype(numbers)).all():
                x[i].reshape(-1, batch.signals)[path.support] = used.T
            else:
                residuals[i] = np.inf, 0.0
            penalties[i], steps[i] = path.penalty, options.max_steps - path.steps_left

        init = None if start is None else start.x.detach().reshape(count, problem.size).numpy()
        batch.run(solve_sample, np.full(count, True), init)
        tensors = [slot.tensor for slot in slots(problem)]
        # With no penalty, the support does not show a column whose correlation is lost in rounding.
        least_squares = not (penalties.all() or problem.regulariser.positive)
        backward = partial(_pull_back, problem, batch, x, penalties)
        return Proposal(
            Iterate(_tensor(x, shape), _tensor(multiplier, shape)),
            _tensor(steps, shape),
            Residual(*_tensor(residuals, shape).unbind(-1)),
            None if least_squares else _tensor(errors, shape),
            adjoint=Pullback(tensors, backward),
        )


class _Adjoint(NamedTuple):
    """What the gradients of a sample are made of.

    With g the gradient in x and s that of the norm, v solves Hv = g − μs on the support. For a
    radius or a noise level μ makes ⟨s, v⟩ = 0, and for a penalty it is 0.
    """

    x: Array
    v: Array
    by_residual: Array
    """The gradient in row_weights · (y − Ax), beyond Av."""
    by_misfit: Array
    """The gradient in the weighted ‖y − Ax‖²."""
    by_level: Array
    by_weights: Array
    by_l2: Array
    error: Array


def _pull_back(
    problem: Lasso, batch: Batch, x: Array, penalties: Array, grad: Iterate, needed: Sequence[bool]
) -> Gradients:
    """Solve for each sample's adjoint, and then differentiate one scalar that is linear in it.

    Autograd takes that scalar through A as an operator, so a sparse A is never made dense.
    """
    shape, (m, n) = grad.x.shape[:-1], problem.data.A.shape
    given = [tensor.reshape(batch.count, tensor.shape[-1]).numpy() for tensor in grad]
    widths = n, n, m, 1, 1, n // batch.signals, 1, 1
    out = _Adjoint(*(np.zeros((batch.count, width), x.dtype) for width in widths))

    def solve_sample(i: int, path: Path) -> None:
        g, by_multiplier = (batch.unflatten(array[i]) for array in given)
        found = _adjoint(path, batch, i, penalties[i], g, by_multiplier)
        for array, value in zip(out, found, strict=True):
            array[i] = np.ravel(value, "F")

    wanted = given[0].any(-1) | given[1].any(-1)
    batch.run(solve_sample, wanted, x)
    found = _Adjoint(*(_tensor(array, shape) for array in out))
    with torch.enable_grad():
        pairs = zip(slots(problem), needed, strict=True)
        leaves = [slot.tensor.detach().requires_grad_(need) for slot, need in pairs]
        problem = substituted(problem, leaves)
        if not wanted.all():  # Their data may not be finite.
            problem = mask_samples(problem, _tensor(~wanted, shape))
        data, like = problem.data, found.x
        r = data.residual(found.x)
        total = dot(data.weighted(r), data.A.matvec(found.v) + found.by_residual)
        total = total + found.by_misfit * dot(data.weighted(r), r)
        total = total + found.by_level * problem.level(like)
        if problem.regulariser.weights is not None:
            total = total + dot(found.by_weights, problem.regulariser.finite_weights(like))
        if data.l2 is not None:
            total = total + found.by_l2 * data.read("l2", like)
        inputs = [leaf for leaf in leaves if leaf.requires_grad]
        values = iter(torch.autograd.grad(total.sum(), inputs, allow_unused=True))
    return Gradients([next(values) if need else None for need in needed], found.error.squeeze(-1))


def _adjoint(
    path: Path, batch: Batch, i: int, penalty: float, g: Array, by_multiplier: Array
) -> _Adjoint:
    """Differentiate Aᵀ(y − Ax) = ridge · x + thresholds · x / ‖x‖, with the level's equation."""
    form, level = batch.form, batch.level[i][0]
    # A loose solve may have columns on the wrong side of their thresholds.
    path.steps_left, ridge = -1, path.ridge_for(form, penalty)
    settled = path.descend(penalty, ridge, 1.0, _BACKWARD_RTOL * length(path.y))
    # An entry that nothing holds at zero can leave it.
    free = (path.thresholds == 0) & (not path.positive)
    index, hessian = path.hessian(free)
    if not hessian.sensitivity()[0] * hessian.scales.min(initial=np.inf) < _SUSPECT:
        # Solutions may be many. If so, the gradient is that of one which holds some columns fixed.
        index, hessian = path.hessian(free, but=index[hessian.dependent()])
    x, g, by_residual, by_penalty = path.x[:, index], g[:, index], 0.0, 0.0
    if form == "noise":  # The multiplier is row_weights · (y − Ax) / penalty.
        by_residual = by_multiplier / penalty
        g = g - hessian.columns.correlate(batch.roots(i) * by_residual)
        by_penalty = -inner(batch.roots(i) * by_residual, path.r) / penalty

    size = length(g * hessian.moving / hessian.scales)
    v, solved = hessian.solve(g, _BACKWARD_RTOL * size)
    growth = length(v * hessian.scales) / size if size else 0.0
    # v is rounded to the user's dtype, and what it has along flat directions must cancel in Av.
    noise = 10 * _BACKWARD_RTOL + 2 * np.finfo(batch.y.values.dtype).eps
    error = noise * growth if settled and solved else np.inf
    directions = hessian.directions * x.any(0)
    mu, by_level = 0.0, -inner(path.weights[index] * directions, v)
    if form != "penalty":
        tangent, slope = path.tangent(form, index, hessian)
        mu = (inner(tangent, g) - by_penalty) / slope
        v, by_level = v - mu * tangent, mu if form == "radius" else -mu * level / penalty
        error = error if np.isfinite(mu) else np.inf

    whole, by_weights = np.zeros_like(path.x), -(form == "radius") * mu * sizes(path.x)
    whole[:, index] = v
    by_weights[index] -= penalty * (directions * v).sum(0)
    by_misfit = mu / (2 * penalty) if form == "noise" else 0.0
    by_l2 = -inner(v, x) * (penalty if form == "noise" else 1.0)
    return _Adjoint(path.x, whole, by_residual, by_misfit, by_level, by_weights, by_l2, error)


def _tensor(array: Array, shape: torch.Size) -> Tensor:
    return torch.from_numpy(array).view((*shape, *array.shape[1:]))
