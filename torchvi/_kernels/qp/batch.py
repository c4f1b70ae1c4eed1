"""Running the kernels on a batch: their arrays and their tolerances.

An array of data or results has a row for each sample, or one row for all of them.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvi._kernels.pool import run, stop_flag
from torchvi._kernels.qp import active_set, adjoint
from torchvi._kernels.qp.active_set import Answers
from torchvi._kernels.qp.factors import Factors, factor
from torchvi._kernels.qp.sample import Vectors
from torchvi._kernels.qp.stopping import Tolerances
from torchvi._kernels.qp.working_set import (
    LOWER,
    OUTSIDE,
    REDUNDANT,
    UPPER,
)
from torchvi._kernels.qp.workspace import (
    Array,
    all_products,
    per_thread,
    products_pay,
    shares_products,
    with_scratch,
)

# The cost of a sample beside its arithmetic, in the same units.
_OVERHEAD = 2_000
# The working sets' factors are kept up to so many entries in all, or the size of P's own factors.
# Beyond that, the backward pass computes them again.
_MOST_KEPT = 2**24
_NOTHING = np.empty((1, 0))


class Sensitivity(NamedTuple):
    """The solution (v, w) of the adjoint system. It is zero where the iteration did not end."""

    x: Array
    y: Array
    v: Array
    w: Array
    states: Array
    slopes: Array
    """The loss's derivative in each multiplier that is outside the working set."""
    error: Array
    """An estimate of the relative error, or infinity if the system has no solution."""

    def by_bound(self, rows: int, *, upper: bool) -> Array:
        """The gradient in the bounds of x, which follow so many `rows`."""
        return self.w[:, rows:] * (self.states[:, rows:] == (UPPER if upper else LOWER))

    def by_price(self) -> Array:
        """The gradient in the price, which the multipliers of violated rows are equal to."""
        return (self.slopes * np.sign(self.y) * (self.states == OUTSIDE)).sum(1)


class Solved(NamedTuple):
    factors: Factors
    answers: Answers

    def tight(self) -> Array:
        """Which constraints are in the working set or the basis. They are independent."""
        return (self.answers.states != OUTSIDE) & (self.answers.states != REDUNDANT)

    def sensitivity(self, batch: torch.Size, by_x: Tensor, by_multiplier: Tensor) -> Sensitivity:
        """Solve the adjoint system for the gradients of a loss in x and in the rows' −y."""
        f, found, count = self.factors, self.answers, batch.numel()
        q, g = -_as_rows(by_x, batch, (f.n,)), np.zeros((count, f.constraints))
        g[:, : f.rows] = -_as_rows(by_multiplier, batch, (f.rows,))
        v, w, error = np.zeros((count, f.n)), np.zeros(g.shape), np.zeros((count, 1))
        adjoints, room = adjoint.Adjoints(q, g, v, w, error), found.members.shape[1]
        again, cost = not found.R.shape[1], _OVERHEAD // 2 + 8 * (f.L.shape[1] + f.C.shape[1])
        workspace = per_thread(f, room, again and shares_products(f, count), None)

        def work(start: int, stop: int) -> None:
            adjoint.solve(start, stop, with_scratch(f), found, adjoints, workspace())

        run(work, count, cost + again * room * room * f.n, flag=f.flag)
        return Sensitivity(found.x, found.y, v, w, found.states, g, error)


def solve_batch(
    batch: torch.Size,
    n: int,
    *,
    P: Tensor | None = None,
    diagonal: Tensor | float = 0.0,
    q: Tensor | float,
    A: Tensor | None,
    b: Tensor | float,
    G: Tensor | None,
    h: Tensor | float,
    lb: Tensor | float | None = None,
    ub: Tensor | float | None = None,
    soft: Tensor | float | None = None,
    guess: Tensor | None = None,
    dtype: torch.dtype,
    rtol: float,
    max_steps: int,
    keep: bool,
) -> Solved:
    """Solve QPs whose data were rounded to `dtype`, and `keep` their working sets if asked.

    P is given whole or by its `diagonal`. The bounds are both given, or neither.
    """
    p, m = (0 if M is None else M.shape[-2] for M in (A, G))
    hessian = _as_rows(diagonal, batch, (n,)) if P is None else _as_rows(P, batch, (n, n))
    matrices = _as_rows(A, batch, (p, n)), _as_rows(G, batch, (m, n))
    f = _factored(n, hessian, *matrices, lb is not None, 0 if soft is not None else p, dtype)
    price = math.inf if soft is None else soft
    sizes = (q, n), (b, p), (h, m), (lb, n), (ub, n)
    shapes = *((value, (size,)) for value, size in sizes), (price, ()), (guess, (f.constraints,))
    vectors = Vectors(p, *(_as_rows(value, batch, shape) for value, shape in shapes))
    tight, noise = min(max(rtol / 100, 4e-15), 1e-12), max(10 * torch.finfo(dtype).eps, 1e-10)
    max_steps = min(max_steps, 100 + 10 * (f.constraints + min(n, f.constraints)))
    tolerances = Tolerances(tight, max(min(rtol / 10, noise), tight), noise, max_steps, keep)
    return Solved(f, _answers(f, vectors, batch.numel(), tolerances))


def outer_products(a: Array, b: Array, c: Array, d: Array, *, summed: bool) -> Array:
    """abᵀ + cdᵀ for each sample, or its sum over the samples."""
    if summed:
        left, right = (torch.from_numpy(np.concatenate(pair)) for pair in ((a, c), (b, d)))
        return (left.T @ right).numpy()
    out = np.empty((len(a), a.shape[1], b.shape[1]))
    factors = map(np.ascontiguousarray, (a, b, c, d))
    run(adjoint.outer_products, len(a), 2 * a.shape[1] * b.shape[1], *factors, out)
    return out


def _as_rows(value: Tensor | float | None, batch: torch.Size, shape: tuple[int, ...]) -> Array:
    """Values that broadcast to `(*batch, *shape)` as a kernel's array, in float64."""
    size = math.prod(shape)
    if value is None or size == 0:
        return _NOTHING
    if not isinstance(value, Tensor):
        return np.full((1, size), value)
    array = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    if array.ndim < len(shape):
        return np.full((1, size), array, np.float64)
    if array.size not in (size, batch.numel() * size):
        array = np.broadcast_to(array, (*batch, *shape)).copy()
    return np.ascontiguousarray(array, np.float64).reshape(-1, size)


def _factored(
    n: int, P: Array, A: Array, G: Array, boxed: bool, hard: int, dtype: torch.dtype
) -> Factors:
    C = G if A is _NOTHING else A if G is _NOTHING else _side_by_side(A, G)
    count, rows = len(C) if len(P) == 1 else len(P), C.shape[1] // n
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
        eps=(eps := torch.finfo(dtype).eps),
        dependent=max(4 * eps, 1e-11),
        C=C,
        first=integers(rows),
        widths=integers(rows),
        P=reals(triangle),
        L=reals(triangle),
        starts=integers(n + 1),
        shift=reals(1),
        units=reals(n),
        norms=reals(constraints),
        Q=reals(min(hard, n + 1) * n),
        ends=integers(hard),
        T=reals(min(hard, n) * (min(hard, n) + 1) // 2),
        basis=integers(hard),
        rank=integers(1),
        inverse_norms=reals(2),
        packed=np.arange(min(n, constraints) + 2, dtype=np.int64).cumsum(),
        flag=stop_flag(),
        scratch=None,
    )

    def work(start: int, stop: int) -> None:
        factor(start, stop, P, with_scratch(factors))

    cost = _OVERHEAD // 4 + triangle * (n // 3 + hard) + n * (rows + hard * hard)
    run(work, count, cost, flag=factors.flag)
    return factors


def _answers(f: Factors, vectors: Vectors, count: int, tolerances: Tolerances) -> Answers:
    rank = max(int(f.rank.min(initial=f.n)), 0) if f.hard else 0
    room = min(f.n - rank, f.constraints) + 1
    triangle = room * (room + 1) // 2
    keep = tolerances.differentiable and count * triangle <= max(_MOST_KEPT, f.L.size)
    numbers = np.full((3, count, 1), np.inf)
    answers = Answers(
        x=np.zeros((count, f.n)),
        y=np.zeros((count, f.constraints)),
        states=np.zeros((count, f.constraints), np.int8),
        steps=np.zeros((count, 1), np.int64),
        residual=numbers[0],
        scale=np.zeros((count, 1)),
        condition=numbers[1],
        error=numbers[2],
        farkas=np.zeros((count, f.rows)),
        ray=np.zeros((count, f.n)),
        size=np.full((count, 1), -1, np.int64),
        members=np.empty((count, room), np.int32),
        R=np.empty((count, keep * triangle)),
    )
    shared = shares_products(f, count)
    complete = all_products(f) if shared and products_pay(f, count, room) else None
    workspace = per_thread(f, room, shared, complete)

    def work(start: int, stop: int) -> None:
        active_set.solve(start, stop, with_scratch(f), vectors, answers, workspace(), tolerances)

    run(work, count, _OVERHEAD + room * (f.L.shape[1] + f.n * f.constraints) // 2, flag=f.flag)
    return answers


def _side_by_side(A: Array, G: Array) -> Array:
    C = np.empty((len(G) if len(A) == 1 else len(A), A.shape[1] + G.shape[1]))
    C[:, : A.shape[1]], C[:, A.shape[1] :] = A, G
    return C
