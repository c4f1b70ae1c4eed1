"""Running the kernels on a batch: their arrays, their tolerances and each thread's workspace.

Every array has two dimensions: a row for each sample, or one row for all of them.
"""

import math
import threading
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchvi._kernels.pool import run
from torchvi._kernels.qp import active_set, adjoint
from torchvi._kernels.qp.active_set import CONVERGED, UNFINISHED, Answers, Vectors, Workspace
from torchvi._kernels.qp.factors import Factors, factor
from torchvi._kernels.qp.residuals import Residuals
from torchvi._kernels.qp.stopping import Tolerances
from torchvi._kernels.qp.working_set import Constraints, WorkingSet

Array: TypeAlias = NDArray[Any]

# Products of rows are kept for all samples up to so many constraints.
_MOST_SHARED = 4_000
# The cost of a sample beside its arithmetic, in the same units.
_OVERHEAD = 2_000
# The adjoint system has no solution if more than this share of its right side is left.
_UNSOLVED = 1e-6


def as_rows(value: Tensor | float, batch: torch.Size, shape: tuple[int, ...]) -> Array:
    """Values that broadcast to `(*batch, *shape)` as a kernel's array, in float64."""
    size = math.prod(shape)
    if not isinstance(value, Tensor):
        return np.full((1, size), value)
    array = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    count = math.prod(array.shape[: -len(shape)])
    if count not in (1, batch.numel()) or array.size != count * size:
        array, count = np.broadcast_to(array, (*batch, *shape)).copy(), batch.numel()
    return np.ascontiguousarray(array, np.float64).reshape(count, size)


def factored(
    n: int, P: Array, A: Array, G: Array, *, boxed: bool, soft: bool, dtype: torch.dtype
) -> Factors:
    """The factors of matrices that were given in `dtype`. P may be only a diagonal."""
    C = G if not A.size else A if not G.size else _side_by_side(A, G)
    count, rows, hard = max(len(P), len(C)), C.shape[1] // n, 0 if soft else A.shape[1] // n
    constraints, triangle = rows + n * boxed, (P.shape[1] + n) // 2

    def reals(size: int) -> Array:
        return np.empty((count, size))

    def integers(size: int) -> Array:
        return np.empty((count, size), np.int64)

    factors = Factors(
        n=n,
        hard=hard,
        rows=rows,
        constraints=constraints,
        dependent=max(4 * torch.finfo(dtype).eps, 1e-11),
        C=C,
        first=integers(rows),
        widths=integers(rows),
        P=reals(triangle),
        L=reals(triangle),
        starts=integers(n + 1),
        units=reals(n),
        norms=reals(constraints),
        Q=reals(min(hard, n + 1) * n),
        ends=integers(hard),
        T=reals(min(hard, n) * (min(hard, n) + 1) // 2),
        basis=integers(hard),
        rank=integers(1),
        packed=np.arange(min(n, constraints) + 2, dtype=np.int64).cumsum()[None],
        scratch=None,
    )

    def work(start: int, stop: int) -> None:
        factor(start, stop, P, _with_scratch(factors))

    run(work, count, _OVERHEAD // 4 + triangle * (n // 3 + hard) + n * (rows + hard * hard))
    return factors


def solved(
    f: Factors,
    vectors: Vectors,
    count: int,
    *,
    dtype: torch.dtype,
    rtol: float,
    max_steps: int,
    keep: bool,
) -> Answers:
    """The answers for `count` samples, with their working sets if `keep`."""
    room = min(f.n - max(int(f.rank.min()), 0), f.constraints) + 1
    answers = Answers(
        x=np.zeros((count, f.n)),
        y=np.zeros((count, f.constraints)),
        states=np.zeros((count, f.constraints), np.int64),
        status=np.full((count, 1), UNFINISHED, np.int64),
        steps=np.zeros((count, 1), np.int64),
        residual=np.zeros((count, 1)),
        size=np.zeros((count, 1), np.int64),
        members=np.empty((count, keep * room), np.int64),
        R=np.empty((count, keep * room * (room + 1) // 2)),
    )
    tight, noise = min(max(rtol / 100, 4e-15), 1e-12), max(10 * torch.finfo(dtype).eps, 1e-10)
    limit = min(max_steps, 100 + 10 * (f.constraints + room))
    tolerances = Tolerances(tight, max(min(rtol / 10, noise), tight), noise, limit)
    shared = len(f.rank) == 1 and count > 1 and f.constraints <= _MOST_SHARED
    by_thread: dict[int, Workspace] = {}

    def work(start: int, stop: int) -> None:
        if (thread := threading.get_ident()) not in by_thread:
            by_thread[thread] = _workspace(f, room, shared)
        own = _with_scratch(f)
        active_set.solve(start, stop, own, vectors, answers, by_thread[thread], tolerances)

    run(work, count, _OVERHEAD + room * (f.L.shape[1] + f.n * f.constraints) // 2)
    return answers


class Sensitivity(NamedTuple):
    """The solution (v, w) of the adjoint system, with Cv. All are zero where there is none."""

    v: Array
    w: Array
    values: Array
    unsolved: Array
    """Which of the converged samples have none."""


def sensitivity(f: Factors, answers: Answers, by_x: Array, by_y: Array) -> Sensitivity:
    """Solve the adjoint system for the gradients of a loss in x and y."""
    count, converged = len(by_x), answers.status == CONVERGED
    finite = np.isfinite(by_x.sum(1, keepdims=True) + by_y.sum(1, keepdims=True))
    v, error = np.zeros((count, f.n)), np.zeros((count, 1))
    w, values = np.zeros((2, count, f.constraints))
    size = np.where(converged & finite, answers.size, -1)
    adjoints = adjoint.Adjoints(size, answers.members, answers.R, -by_x, by_y, v, w, values, error)

    def work(start: int, stop: int) -> None:
        both = np.empty((2, f.constraints))
        adjoint.solve(start, stop, _with_scratch(f), adjoints, _residuals(f), both)

    run(work, count, _OVERHEAD // 2 + 8 * (f.L.shape[1] + f.C.shape[1]))
    unsolved = ~(error[:, 0] <= _UNSOLVED)
    if unsolved.any() or not finite.all():
        for array in (v, w, values):  # A gradient that is not finite is passed on.
            array[unsolved], array[(converged & ~finite)[:, 0]] = 0.0, np.nan
    return Sensitivity(v, w, values, unsolved)


def _workspace(f: Factors, room: int, shared: bool) -> Workspace:
    lower, upper, price, y, before, scores, dy = np.empty((7, 1, f.constraints))
    states, left = np.empty((2, 1, f.constraints), np.int64)
    excess, direction, spare = np.empty((3, 1, room))
    working = WorkingSet(
        room=room,
        shared=shared,
        counts=np.empty((1, 2), np.int64),
        members=np.empty((1, room), np.int64),
        left=left,
        R=np.empty((1, room * (room + 1) // 2)),
        excess=excess,
        direction=direction,
        spare=spare,
        Z=np.empty((1, f.constraints * f.n)),
        lengths=np.full((1, f.constraints), -1.0),
        products=np.full((1, shared * f.constraints**2), np.nan),
    )
    constraints = Constraints(lower, upper, price, y, before, states)
    return Workspace(constraints, working, _residuals(f), scores, dy)


def _residuals(f: Factors) -> Residuals:
    return Residuals(*np.empty((2, 1, f.n)), *np.empty((2, 1, f.constraints)))


def _with_scratch(f: Factors) -> Factors:
    return Factors(*f[:-1], np.empty((1, f.hard)))


def _side_by_side(A: Array, G: Array) -> Array:
    C = np.empty((max(len(A), len(G)), A.shape[1] + G.shape[1]))
    C[:, : A.shape[1]], C[:, A.shape[1] :] = A, G
    return C
