"""Signals that share a support, posed as one group LASSO.

X, `(*batch, signals, n)`, becomes one vector in which the signals' entries for each column are
neighbours, and so form a group. Y, the row weights and the multiplier are interleaved likewise.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import Array, Value, as_point, as_tensor, has_own_dtype
from torchvi.engine.solution import Solution
from torchvi.operators._signals import EachSignal, interleaved, separated
from torchvi.operators.convert import Matrix, as_operator
from torchvi.problems.lasso.misfit import Misfit
from torchvi.sets.groups import Groups


def solve_jointly(
    lasso: Callable[..., Solution],
    A: Matrix,
    y: Array,
    *,
    groups: Array | None = None,
    row_weights: Value | None = None,
    transform: Matrix | None = None,
    init: Array | Solution | None = None,
    **others: Any,
) -> Solution:
    """Call `lasso` on the interleaved signals, and separate them again in its answer."""
    apart = Misfit(A, y, row_weights, None)
    (m, n), batch, like = apart.A.shape, batch_shape(apart), dtype_like(apart)
    if not batch or batch[-1] == 0:
        raise ValueError(
            "joint=True needs signals along the last batch dimension, but y has shape "
            f"{tuple(apart.y.shape)}. Pass (*batch, signals, {m})."
        )
    signals = batch[-1]

    def flat(value: Any, name: str, size: int) -> Tensor:
        rows = as_point(value, name, None if has_own_dtype(value) else like, allow_complex=True)
        if rows.shape[-1] != size or rows.shape[-2:-1] not in ((), (1,), (signals,)):
            raise ValueError(
                f"{name} has shape {tuple(rows.shape)}, but with joint=True it must be "
                f"(*batch, {signals}, {size})."
            )
        return interleaved(rows.expand(*rows.shape[:-2], signals, size))

    if isinstance(apart.row_weights, Tensor) and apart.row_weights.ndim:
        row_weights = flat(row_weights, "row_weights", m)
    if isinstance(init, Solution):
        multiplier = None if init.multiplier is None else flat(init.multiplier, "init", m)
        init = replace(init, x=flat(init.x, "init", n), multiplier=multiplier)
    elif init is not None:
        init = flat(init, "init", n)
    if transform is not None:
        D = as_operator(transform, "transform", allow_complex=True)
        if D.shape[1] != n:
            raise ValueError(f"transform has shape {D.shape}, but must have A's {n} columns.")
        others["transform"], n = EachSignal(D, signals), D.shape[0]
    found = lasso(
        EachSignal(apart.A, signals),
        flat(y, "y", m),
        groups=signals * _group_sizes(groups, n),
        row_weights=row_weights,
        init=init,
        **others,
    )
    x = separated(found.x, signals).contiguous()
    multiplier = None if found.multiplier is None else separated(found.multiplier, signals)
    return replace(found, x=x, blocks=(x,), multiplier=multiplier)


def _group_sizes(groups: Array | None, entries: int) -> Tensor:
    if groups is None:
        return torch.ones(entries, dtype=torch.int64, device="cpu")
    if (total := Groups(groups, name="groups").size) != entries:
        raise ValueError(
            f"groups adds up to {total}, but the norm is on {entries} entries of each signal. List "
            "the size of each group of consecutive entries, and not a label for each entry."
        )
    return as_tensor(groups, "groups").long()
