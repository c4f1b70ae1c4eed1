"""Sparse recovery in one call."""

from typing import Any, Unpack

from torchvi._core.batching import batch_shape, can_select
from torchvi._core.tensors import Array, Value, uncompiled
from torchvi.auto.solve import choose
from torchvi.engine.options import Options
from torchvi.engine.solution import Solution
from torchvi.engine.solver import Solver
from torchvi.operators.convert import Matrix
from torchvi.operators.dense import Dense
from torchvi.problems.lasso.problem import BasisPursuit, ConstrainedLasso, Lasso, PenalisedLasso
from torchvi.solvers.lasso.splitting import LeastSquaresSplitting, PursuitSplitting

# A is factored if that takes at most so many multiplications, about a second's worth. One that is
# not dense already must also be small enough for its density to cost nothing.
_FACTORING_WORK = 2**35
_ENTRIES_TO_DENSIFY = 2**20


@uncompiled
def lasso(
    A: Matrix,
    y: Array,
    *,
    radius: Value | None = None,
    penalty: Value | None = None,
    noise: Value | None = None,
    init: Array | Solution | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Recover a sparse x from y ≈ Ax, for each sample of y. Give exactly one of the three levels.

    Convergence is judged by the duality gap: at most rtol · ½‖y‖² with a radius or a penalty, and
    rtol · ‖x‖₁ with a noise level. Gradients reach A, y and the level.

    Args:
        A: a matrix `(m, n)`, one for each sample, a sparse matrix or an operator.
        y: the measurements, `(*batch, m)`.
        radius: minimise ‖Ax − y‖ over ‖x‖₁ ≤ radius. A number, or `(*batch,)`.
        penalty: minimise ½‖Ax − y‖² + penalty · ‖x‖₁.
        noise: minimise ‖x‖₁ over ‖Ax − y‖ ≤ noise. Zero is basis pursuit.
        init: a starting point, or an earlier `Solution`.

    >>> import torch
    >>> lasso(torch.eye(3), torch.tensor([3.0, -0.5, 1.5]), penalty=1.0).x.round(decimals=3)
    tensor([2.0000, 0.0000, 0.5000])
    """
    levels = {"radius": radius, "penalty": penalty, "noise": noise}
    given = {name: level for name, level in levels.items() if level is not None}
    if len(given) != 1:
        raise TypeError(
            "lasso needs exactly one of radius, penalty and noise, but got "
            f"{' and '.join(given) or 'none'}. For exact measurements pass noise=0."
        )
    ((name, level),) = given.items()
    kind = {"radius": ConstrainedLasso, "penalty": PenalisedLasso, "noise": BasisPursuit}[name]
    problem = kind(A, y, level)
    return _solver_for(problem, options)(problem, init)


def _solver_for(problem: Lasso, options: Options) -> Solver[Any, Any]:
    A = problem.data.A
    small, large = sorted(A.shape)
    affordable = (
        small * small * large <= _FACTORING_WORK
        if isinstance(A, Dense)
        else can_select(A) and batch_shape(A).numel() * small * large <= _ENTRIES_TO_DENSIFY
    )
    # Singular vectors have no derivative at repeated values, so those steps cannot be unrolled.
    if affordable and small > 0 and options.get("backward") in (None, "implicit"):
        splitting = PursuitSplitting if isinstance(problem, BasisPursuit) else LeastSquaresSplitting
        return splitting(**options)
    return choose(problem, options)
