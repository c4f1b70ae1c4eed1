"""Coordinate descent and Newton's method on the few columns of a working set."""

import numpy as np

from torchvi.solvers.lasso.working_set.linalg import (
    EPS,
    Array,
    Columns,
    Hessian,
    inner,
    length,
    sizes,
)

# Anderson's extrapolation follows every so many sweeps. Newton's method is tried when so many
# extrapolations have not reached the tolerance.
_SWEEPS, _EXTRAPOLATIONS = 5, 8
# A Newton step is solved to this relative residual, and shortened at most so many times. While
# steps drop columns, up to so many follow each other.
_FORCING, _BACKTRACKS, _NEWTON_STEPS = 1e-2, 8, 4
# Damping at the level of rounding keeps a singular Hessian's solves finite.
LEAST_DAMPING = 32 * EPS
# A column at zero is given this many times the curvature across its direction that it has along it.
_SHARPEST_BEND = 1e8


class Subproblem:
    """Minimise ½‖Ax − y‖² + ½ · ridge · ‖x‖² + Σⱼ thresholdsⱼ‖x[:, j]‖, where A has few columns."""

    def __init__(
        self, columns: Columns, y: Array, thresholds: Array, ridge: float, positive: bool
    ) -> None:
        self.columns, self.y, self.thresholds = columns, y, thresholds
        self.ridge, self.positive = ridge, positive
        self.scales = np.sqrt(columns.squares + ridge)

    def take(self, index: Array) -> "Subproblem":
        """The same problem on fewer columns."""
        columns, thresholds = self.columns.take(index), self.thresholds[index]
        return Subproblem(columns, self.y, thresholds, self.ridge, self.positive)

    def residual(self, x: Array) -> Array:
        """y − Ax."""
        return self.y - self.columns.times(x)

    def minimise(self, x: Array, tolerance: float) -> Array:
        """Descend from x until a sweep moves `scales` · x by at most the tolerance, or for long."""
        from torchvi._kernels.coordinate_descent import sweep

        data = *self.columns.compressed(), self.columns.squares, self.thresholds
        points, residuals = (np.empty((_SWEEPS + 1, *array.shape)) for array in (x, self.y))
        points[0], residuals[0] = x, self.residual(x)
        for _ in range(_EXTRAPOLATIONS):
            sweep(*data, self.ridge, self.positive, points, residuals)
            moves = ((points[1:] - points[:-1]) * self.scales).reshape(_SWEEPS, -1)
            if not length(moves[-1]) > tolerance:
                return points[-1]
            points[0], residuals[0] = self._extrapolated(points[1:], residuals[1:], moves)
        x = points[-1]
        for _ in range(_NEWTON_STEPS):
            used = np.flatnonzero(x.any(0))
            x[:, used] = self.take(used).newton_step(x[:, used])
            if x[:, used].any(0).all():  # No column left the support, so sweeps can take over.
                break
        return x

    def newton_step(self, x: Array) -> Array:
        """A damped Newton step from an x that uses every column. Entries stop at zero."""
        r, directions = self.residual(x), x / sizes(x)
        slope = self.columns.correlate(r) - self.ridge * x - self.thresholds * directions
        size = length(np.where(self.positive & (x == 0), 0.0, slope) / self.scales)
        if not size > 0:
            return x
        # Levenberg and Marquardt's damping: along a flat direction, the step is about as long as x.
        hessian = self.hessian(x, directions, size / length(self.scales * x))
        step = hessian.solve(slope, _FORCING * size)[0]
        # Among the trials is the first kink, since between nearly equal columns the best point is
        # there. Shorter steps would only ever approach it.
        kinks = -(x * x).sum(0) / (x * step).sum(0)
        kink = (1 + 1e-9) * kinks.min(initial=1.0, where=(kinks > 0) & (self.thresholds > 0))
        fractions = 0.4 ** np.arange(_BACKTRACKS)
        for fraction in [*fractions[fractions > kink], *min(kink, 1.0) * fractions]:
            trial = self._stopped_at_zero(x, x + fraction * step)
            if self._change(x, r, trial, -self.columns.times(trial - x)) < 0:
                return trial
        return x

    def hessian(self, x: Array, directions: Array, damping: float = 0.0) -> Hessian:
        """The Hessian at x. A column at zero may leave it only along its direction."""
        bends = np.fmin(self.thresholds / sizes(x), _SHARPEST_BEND * self.scales**2)
        bends = np.where(self.thresholds > 0, bends, 0.0)
        moving = directions > 0 if self.positive else np.ones(x.shape, bool)
        damping = max(damping, LEAST_DAMPING)
        return Hessian(self.columns, self.ridge, directions, bends, moving, damping)

    def _extrapolated(self, points: Array, residuals: Array, moves: Array) -> tuple[Array, Array]:
        """Anderson's combination of the points and its residual, if it is better than the last."""
        x, r, gram = points[-1], residuals[-1], moves @ moves.T
        gram += (1e-12 * gram[-1, -1] + 8 * EPS * gram.diagonal()) * np.eye(_SWEEPS)
        weights = np.linalg.solve(gram, np.ones(_SWEEPS))
        weights = weights[:-1] / weights.sum()
        # Differences from the last point keep their precision as the moves become small.
        free = x + (weights @ (points[:-1] - x).reshape(_SWEEPS - 1, -1)).reshape(x.shape)
        trial = self._stopped_at_zero(x, free)
        if (trial == free).all():
            shift = (weights @ (residuals[:-1] - r).reshape(_SWEEPS - 1, -1)).reshape(r.shape)
        else:
            shift = -self.columns.times(trial - x)
        return (trial, r + shift) if self._change(x, r, trial, shift) < 0 else (x, r)

    def _stopped_at_zero(self, x: Array, trial: Array) -> Array:
        """The trial point, with zeros for the columns that passed a kink on the way from x."""
        trial = trial * (((trial * x).sum(0) > 0) | (self.thresholds == 0))
        return np.maximum(trial, 0.0) if self.positive else trial

    def _change(self, x: Array, r: Array, trial: Array, shift: Array) -> float:
        """The change in the objective from x to a trial point, whose residual is r + shift.

        It is summed from differences, since the objectives themselves agree to rounding long
        before x has converged.
        """
        squares = ((trial - x) * (trial + x)).sum(0)
        norms = squares / np.maximum(sizes(trial) + sizes(x), np.finfo(np.float64).tiny)
        smooth = inner(shift, r + shift / 2) + self.ridge * squares.sum() / 2
        return float(smooth + inner(self.thresholds, norms))
