"""Sparse recovery in one call."""

from typing import Any, Unpack

import torch

from torchvi import _kernels
from torchvi._core.batching import batch_shape, can_select, dtype_like
from torchvi._core.tensors import Array, Value, uncompiled, widened
from torchvi.engine.options import Controls, Options
from torchvi.engine.solution import Solution
from torchvi.engine.solver import Solver
from torchvi.operators.convert import Matrix
from torchvi.operators.dense import Dense
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers.lasso.active_set import ActiveSet
from torchvi.solvers.lasso.fista import RestartedFISTA
from torchvi.solvers.lasso.splitting import LeastSquaresSplitting, PursuitSplitting
from torchvi.solvers.primal_dual import PrimalDual

# A is factored if that takes at most so many multiplications, about a second's worth.
_FACTORING_WORK = 2**35
# An operator is written out as a matrix if that has at most so many entries.
_ENTRIES_TO_FACTOR, _ENTRIES_TO_COMPILE = 2**20, 2**22


@uncompiled
def lasso(
    A: Matrix,
    y: Array,
    *,
    radius: Value | None = None,
    penalty: Value | None = None,
    noise: Value | None = None,
    weights: Value | None = None,
    positive: bool = False,
    l2: Value | None = None,
    groups: Array | None = None,
    row_weights: Value | None = None,
    init: Array | Solution | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Recover a sparse x from y ≈ Ax, for each sample of y. Give exactly one of the three levels.

    A converged sample has a duality gap of at most rtol · ½‖y‖², or with a noise level
    rtol · ‖x‖₁. Gradients reach every tensor among the arguments but `groups`. If A or y is
    complex then so is x, and ‖x‖₁ sums the moduli.

    Args:
        A: a matrix `(m, n)`, one for each sample, a sparse matrix or an operator.
        y: the measurements, `(*batch, m)`.
        radius: minimise ½‖Ax − y‖² over ‖x‖₁ ≤ radius. A number, or `(*batch,)`.
        penalty: minimise ½‖Ax − y‖² + penalty · ‖x‖₁. Zero is least squares.
        noise: minimise ‖x‖₁ over ‖Ax − y‖ ≤ noise. Zero is basis pursuit.
        weights: multiplies each term of ‖x‖₁: `(*batch, n)`, or one for each group. A weight of 0
            frees its entry, and inf holds it at zero.
        positive: whether x ≥ 0. With `penalty=0` that is non-negative least squares.
        l2: adds ½ · l2 · ‖x‖² to the objective, as in the elastic net. A number, or `(*batch,)`.
        groups: the sizes of consecutive groups of entries. ‖x‖₁ becomes the sum of their
            Euclidean norms.
        row_weights: multiplies each squared residual in ‖Ax − y‖², `(*batch, m)`. A weight of 0
            leaves its measurement out, even a NaN.
        init: a starting point, or an earlier `Solution`.

    Returns:
        A `Solution` whose `x` is `(*batch, n)`. With `noise`, its `multiplier` is `(*batch, m)`.

    Examples:
        >>> import torch
        >>> y = torch.tensor([3.0, -0.5, -1.5])
        >>> lasso(torch.eye(3), y, penalty=1.0).x
        tensor([ 2.0000,  0.0000, -0.5000])
        >>> lasso(torch.eye(3), y, penalty=1.0, weights=[0, 1, 1], positive=True).x
        tensor([3., 0., 0.])
    """
    problem = Lasso(
        A,
        y,
        radius=radius,
        penalty=penalty,
        noise=noise,
        weights=weights,
        positive=positive,
        l2=l2,
        groups=groups,
        row_weights=row_weights,
    )
    return choose_lasso(problem, options)(problem, init)


def choose_lasso(problem: Lasso, options: Options) -> Solver[Any, Any]:
    """The solver that `lasso` runs on a problem."""
    if _suits_active_set(problem, Controls.of(options)):
        return ActiveSet(_first_order, options)
    return _first_order(problem, options)


def _suits_active_set(problem: Lasso, options: Controls) -> bool:
    like = dtype_like(problem)
    like = widened(torch.empty(0) if like is None else like)
    piecewise_linear = problem.regulariser.groups is None and (
        problem.noise is None or problem.data.l2 is None
    )
    # It has no steps to record or unroll, and cannot go below the rounding of its answer.
    direct = options.backward in (None, "implicit") and not options.history
    attainable = options.relative(like.dtype) >= torch.finfo(like.dtype).eps
    written_out = _can_write_out(problem, _ENTRIES_TO_COMPILE)
    return (
        piecewise_linear
        and direct
        and attainable
        and written_out
        and like.is_cpu
        and _kernels.has_numba()
    )


def _first_order(problem: Lasso, options: Options) -> Solver[Any, Any]:
    data = problem.data
    small, large = sorted(data.A.shape)
    # Each sample with row weights of its own needs a factorisation of its own.
    masks = data.row_weights.shape[:-1].numel() if isinstance(data.row_weights, torch.Tensor) else 1
    affordable = masks * small * small * large <= _FACTORING_WORK // (1 if masks == 1 else 64)
    # Singular vectors have no derivative at repeated values, so those steps cannot be unrolled.
    implicit = options.get("backward") in (None, "implicit")
    if affordable and implicit and _can_write_out(problem, _ENTRIES_TO_FACTOR):
        return (LeastSquaresSplitting if problem.noise is None else PursuitSplitting)(**options)
    if problem.noise is None:
        return RestartedFISTA(**options)
    return PrimalDual(**options)


def _can_write_out(problem: Lasso, entries: int) -> bool:
    A = problem.data.A
    if 0 in A.shape:
        return False
    return isinstance(A, Dense) or (
        can_select(A) and batch_shape(A).numel() * A.shape[0] * A.shape[1] <= entries
    )
