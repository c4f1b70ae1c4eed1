"""Sweeps of block coordinate descent for the LASSO, over the columns of a working set."""

from typing import Any

import numpy as np

from torchvi._kernels.jit import kernel


@kernel
def sweep(
    starts: Any,
    rows: Any,
    values: Any,
    squares: Any,
    thresholds: Any,
    ridge: float,
    positive: bool,
    points: Any,
    residuals: Any,
) -> None:
    """Minimise ½‖r‖² + ½ · ridge · ‖x‖² + Σⱼ thresholdsⱼ‖x[:, j]‖ over each column j in turn.

    Args:
        starts: column j has the entries from `starts[j]` up to `starts[j + 1]`. They are unsigned,
            which spares every access a test for a negative index.
        rows: the row of each entry, also unsigned. It is not read for a column that is full.
        values: the value of each entry.
        squares: the squared length of each column.
        thresholds: the penalty times the weight of each column.
        ridge: the weight of ½‖x‖².
        positive: whether x ≥ 0.
        points: `(sweeps + 1, signals, columns)`. The first is given, and each sweep fills the next.
        residuals: y − Ax for each of those points, `(sweeps + 1, signals, m)`.
    """
    count, signals, m = residuals.shape
    for done in range(1, count):
        old, x, r = points[done - 1], points[done], residuals[done]
        for t in range(signals):
            for i in range(m):
                r[t, i] = residuals[done - 1, t, i]
        for j in range(len(squares)):
            begin, end = starts[j], starts[j + 1]
            full, size = end - begin == m, 0.0
            for t in range(signals):
                pull = squares[j] * old[t, j]
                if full:
                    for entry in range(begin, end):
                        pull += values[entry] * r[t, entry - begin]
                else:
                    for entry in range(begin, end):
                        pull += values[entry] * r[t, rows[entry]]
                x[t, j] = pull = 0.0 if positive and pull < 0 else pull
                size += pull * pull
            size = np.sqrt(size)
            shrink = (1 - thresholds[j] / size) if size > thresholds[j] else 0.0
            for t in range(signals):
                x[t, j] *= shrink / (squares[j] + ridge)
                change = x[t, j] - old[t, j]
                if change != 0 and full:
                    for entry in range(begin, end):
                        r[t, entry - begin] -= change * values[entry]
                elif change != 0:
                    for entry in range(begin, end):
                        r[t, rows[entry]] -= change * values[entry]
