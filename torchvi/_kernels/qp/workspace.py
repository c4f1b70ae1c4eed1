"""Each thread's arrays, and the products of rows that samples with the same matrices share."""

import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from torchvi._kernels.pool import run
from torchvi._kernels.qp.factors import Factors, reduce_rows
from torchvi._kernels.qp.working_set import (
    Constraints,
    Correction,
    Residuals,
    WorkingSet,
    Workspace,
)

Array: TypeAlias = NDArray[Any]

# Products of rows are kept for all samples up to so many constraints.
_MOST_SHARED = 4_000
# With fewer entries in the constraints, those products are computed only as they are needed.
_FEWEST_ENTRIES = 2_000


def shares_products(f: Factors, count: int) -> bool:
    """Whether the products of rows that one sample needs are worth keeping for the next."""
    return len(f.rank) == 1 and count > 1 and f.constraints <= min(_MOST_SHARED, 8 * count * f.n)


def products_pay(f: Factors, count: int, room: int) -> bool:
    """Whether the products of all rows, computed at once, cost less than the updates they spare."""
    update = 2 * (f.L.shape[1] + f.Q.shape[1]) + (f.rows - f.hard) * f.n
    worthwhile = room * f.constraints <= 2 * update and f.constraints * f.n >= _FEWEST_ENTRIES
    return worthwhile and f.constraints <= 16 * count and f.rank[0, 0] >= 0


def all_products(f: Factors) -> tuple[Array, Array, Array]:
    """`Z`, `lengths` and `products` of a `WorkingSet`, for all threads."""
    Z, lengths = np.empty((f.constraints, f.n)), np.empty(f.constraints)

    def work(start: int, stop: int) -> None:
        reduce_rows(start, stop, with_scratch(f), Z, lengths)

    run(work, f.constraints, f.L.shape[1] + 4 * f.Q.shape[1])
    rows = torch.from_numpy(Z)
    return Z.ravel(), lengths, (rows @ rows.T).numpy().ravel()


def per_thread(
    f: Factors, room: int, shared: bool, complete: tuple[Array, Array, Array] | None
) -> Callable[[], Workspace]:
    """A function that gives the calling thread its own workspace, which lasts between ranges."""
    made: dict[int, Workspace] = {}

    def workspace() -> Workspace:
        if (thread := threading.get_ident()) not in made:
            made[thread] = _workspace(f, room, shared, complete)
        return made[thread]

    return workspace


def _workspace(
    f: Factors, room: int, shared: bool, complete: tuple[Array, Array, Array] | None
) -> Workspace:
    n, m, empty = f.n, f.constraints, np.empty
    Z, lengths, products = complete or (
        empty(m * n),
        np.full(m, -1.0) if shared else empty(m),
        np.full(m * m, np.nan) if shared else empty(0),
    )
    working = WorkingSet(
        room=room,
        shared=shared,
        complete=complete is not None,
        counts=empty(2, np.int64),
        members=empty(room, np.int64),
        left=empty(m, np.int64),
        R=empty(room * (room + 1) // 2),
        excess=empty(room),
        direction=empty(room),
        spare=empty(room),
        Z=Z,
        lengths=lengths,
        products=products,
    )
    return Workspace(
        Constraints(empty(m), empty(m), empty(m), empty(m), empty(m), empty(m), empty(m, np.int64)),
        working,
        Residuals(empty(n), empty(n), empty(m), empty(m)),
        Correction(empty(m), empty(n), empty(m), empty(n)),
    )


def with_scratch(f: Factors) -> Factors:
    """The factors with a `scratch` for the calling thread."""
    return Factors(*f[:-1], np.empty(f.n))
