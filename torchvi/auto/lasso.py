"""Sparse recovery in one call."""

from collections.abc import Iterator
from typing import Any, Unpack

import torch

from torchvi import _kernels
from torchvi._core.tensors import Array, Value, uncompiled
from torchvi.auto.joint import solve_jointly
from torchvi.auto.total_variation import generalised_lasso
from torchvi.engine.driver import drive
from torchvi.engine.initial_state import Start
from torchvi.engine.method import Method
from torchvi.engine.options import Options, ResolvedOptions
from torchvi.engine.solution import Solution
from torchvi.operators.convert import Matrix
from torchvi.problems.lasso.misfit import Misfit
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers.lasso.active_set import ActiveSet
from torchvi.solvers.lasso.homotopy import Homotopy, PreciseHomotopy
from torchvi.solvers.lasso.singular_basis import singular_basis
from torchvi.solvers.lasso.splitting import LeastSquaresSplitting, PursuitSplitting
from torchvi.solvers.lasso.working_set.method import WorkingSet
from torchvi.solvers.primal_dual import PrimalDual
from torchvi.solvers.projected_gradient import ProjectedGradient

# A is factored if that takes at most so many multiplications, about a second's worth.
_FACTORING_WORK = 2**35
# An operator is written out as a matrix if that has at most so many entries.
_ENTRIES_TO_FACTOR = 2**20
# The homotopy takes a step for each column of the support. From this rank on, and up to this
# condition number, splitting is tried first, for so many steps.
_LARGE_RANK, _WELL_CONDITIONED, _SPLITTING_STEPS = 200, 30, 300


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
    joint: bool = False,
    transform: Matrix | None = None,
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
        joint: whether the signals along the last batch dimension share one support. The norm is
            then Σⱼ‖x[..., :, j]‖₂. They count as one sample, with one level, one set of `weights`
            and one status, and ‖Ax − y‖ runs over all of them.
        transform: a linear map D, so that the norm is ‖Dx‖₁. `weights` and `groups` are then on Dx,
            and `positive` is still on x. It needs `penalty`.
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
    terms: dict[str, Any] = {
        "radius": radius,
        "penalty": penalty,
        "noise": noise,
        "weights": weights,
        "positive": positive,
        "l2": l2,
        "groups": groups,
        "row_weights": row_weights,
    }
    if joint:
        return solve_jointly(lasso, A, y, transform=transform, init=init, **terms, **options)
    if transform is not None:
        if penalty is None or radius is not None or noise is not None:
            raise TypeError("transform needs penalty, and takes neither radius nor noise.")
        data = Misfit(A, y, row_weights, l2)
        return generalised_lasso(data, transform, penalty, weights, positive, groups, init, options)
    return drive(lasso_methods, Lasso(A, y, **terms), init, ResolvedOptions.of(options))


def lasso_methods(problem: Lasso, start: Start, options: ResolvedOptions) -> Iterator[Method[Any]]:
    """The kernels, the homotopy for what they leave, and a first-order method for the rest."""
    if working_set := WorkingSet.in_front(problem, options):
        yield working_set
    yield ActiveSet()
    data = problem.data
    small, large = sorted(data.A.shape)
    # Each sample with row weights of its own needs a factorisation of its own.
    masks = data.row_weights.shape[:-1].numel() if isinstance(data.row_weights, torch.Tensor) else 1
    affordable = masks * small * small * large <= _FACTORING_WORK // (1 if masks == 1 else 64)
    # Singular vectors have no derivative at repeated values, so those steps cannot be unrolled.
    implicit = options.backward in (None, "implicit")
    factored = affordable and implicit and data.can_write_out(_ENTRIES_TO_FACTOR)
    if factored and _suits_splitting(problem, start.like):
        yield LeastSquaresSplitting().limited(_SPLITTING_STEPS)
    # On the host, what a kernel has left is there because it needs float64.
    after_kernel = options.compiled is not False and _kernels.serves(start.like)
    if start.like.dtype != torch.float64 and not after_kernel:
        yield Homotopy()
    yield PreciseHomotopy()
    if factored:
        yield LeastSquaresSplitting() if problem.noise is None else PursuitSplitting()
    else:
        yield ProjectedGradient(accelerate=True) if problem.noise is None else PrimalDual()


def _suits_splitting(problem: Lasso, like: torch.Tensor) -> bool:
    """Whether supports can be large and A is well conditioned, which favours splitting."""
    m, n = problem.data.A.shape
    widest = min(m, n) if problem.data.l2 is None else n / 2
    if problem.noise is not None or widest < _LARGE_RANK or problem.regulariser.groups is not None:
        return False
    with torch.no_grad():
        values = singular_basis(problem, like).values
    return bool((values[..., -1] <= _WELL_CONDITIONED**2 * values[..., 0]).all())
