"""One design and one y: the outer loop of the working set, for one level after another."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from torchvi.solvers.lasso.working_set.descent import Subproblem
from torchvi.solvers.lasso.working_set.linalg import (
    EPS,
    Array,
    Columns,
    Hessian,
    inner,
    length,
    sizes,
)

# A round adds at most so many columns to the working set, or as many as the support has.
_FEWEST_ADDED = 64
# A round aims to reduce the violation by at least this factor.
_ROUGH = 0.1
# A penalty is given up after so many rounds, and a search below this fraction of the largest one.
_MOST_ROUNDS, _LEAST_PENALTY = 100, 1e-6
# A free term's correlation is held to this fraction of the tolerance, as in the problem's own test.
_FREE = 0.1
# A column may yet enter if it is within so many times the violation of doing so.
_NEAR = 30.0
# How many times a descent is resumed to make the error small enough.
_TIGHTENINGS = 3


class Survey(NamedTuple):
    """How far x is from optimal for a penalty, over all columns."""

    excess: Array
    """How far each column's correlation is above its threshold, over the column's length."""
    violation: float
    """The least norm of a subgradient, for columns of length 1."""
    rounding: float
    """The violation that float64 cannot get below."""
    dual_norm: float
    """The largest correlation over its weight."""
    free: float
    """The largest correlation of a column that is not penalised, over its length."""
    alignment: float
    """⟨x, Aᵀr − ridge · x⟩."""
    norm: float
    """Σⱼ weightsⱼ‖x[:, j]‖."""


class Path:
    """The LASSO for one A and y. Each solve starts from the last, which is kept in `x`.

    A step is a round: a solve on the working set, and one pass over all of A. A solve is given up
    when no `steps_left` remain, or when the support outgrows `largest`. Only the `usable` columns
    may enter it.
    """

    def __init__(
        self,
        A: Columns,
        y: Array,
        weights: Array,
        l2: float,
        positive: bool,
        usable: Array,
        start: Array | None,
    ) -> None:
        self.A, self.y, self.l2, self.positive = A, y, l2, positive
        self.finite = weights < np.inf
        self.usable, self.weights = usable & self.finite, np.where(self.finite, weights, 0.0)
        self.reciprocals, self.lengths = np.where(weights > 0, 1 / weights, 0.0), np.sqrt(A.squares)
        self.penalty, self.ridge, self.scales = np.inf, 0.0, self.lengths
        self.steps_left, self.largest = 0, np.inf
        self.x, self.support, self.r = np.zeros((len(y), len(weights))), np.empty(0, np.int64), y
        if start is not None:
            kept = self.usable & np.isfinite(start) & ((start > 0) | (not positive))
            self.x[kept] = start[kept]
            used = self.support = np.flatnonzero(self.x.any(0))
            self.r = y - A.take(used).times(self.x[:, used])
        self.correlations = A.correlate(self.r)

    def ridge_for(self, form: str, penalty: float) -> float:
        """With a noise level l2 stands beside the norm, so the penalty multiplies both."""
        return self.l2 * (penalty if form == "noise" else 1.0)

    def solve(self, form: str, level: float, rtol: float) -> bool:
        """Go to the solution for a penalty, a radius or a noise level. Returns whether it did.

        A radius or a noise level is met by Brent's search on the penalty, and only if it binds.
        """
        if form == "penalty":
            return self.descend(level, self.l2, rtol, rtol * length(self.y))

        def overshoot(penalty: float) -> float:
            """Positive if the penalty is too large, and 0 if it is right."""
            ridge = self.ridge_for(form, penalty)
            if not self.descend(penalty, ridge, rtol, rtol / 1000 * length(self.r)):
                raise ValueError
            over = length(self.r) - level if form == "noise" else level - self.survey.norm
            residuals = [(abs(over), level), *self.residuals(form, level)]
            return 0.0 if all(value <= rtol / 2 * scale for value, scale in residuals) else over

        # No penalised column enters above this penalty, whatever the free ones leave of y.
        top = length(self.y) * (self.lengths * self.reciprocals).max()
        high = low = min(self.penalty, top)
        try:
            if not level * top > 0 or (overshoot(low) < 0 and overshoot(high := top) <= 0):
                return False
            while (over := overshoot(low)) > 0:
                high, low = low, min(low, self.survey.dual_norm) / 2
                if low < _LEAST_PENALTY * top:
                    return False
            if over < 0:
                overshoot(scipy.optimize.brentq(overshoot, low, high, xtol=EPS * low, disp=False))
        except ValueError:  # A solve failed, or rounding left no change of sign.
            return False
        return bool(self.survey.norm > 0)

    def descend(self, penalty: float, ridge: float, rtol: float, violation: float) -> bool:
        """Bring the gap within rtol and the violation within its bound, or both to rounding."""
        if ridge != self.ridge:
            self.ridge, self.scales = ridge, np.sqrt(self.A.squares + ridge)
        self.penalty, self.thresholds = penalty, penalty * self.weights
        for _ in range(_MOST_ROUNDS):
            survey = self.survey = self._survey()
            (gap, scale), (free, terms) = self.residuals("penalty", penalty)
            worst = np.fmax(np.fmax(gap / scale, free / terms) / rtol, survey.violation / violation)
            if worst <= 1 or survey.violation <= survey.rounding:
                return True
            spent = self.steps_left == 0 or len(self.support) > self.largest
            if spent or not np.isfinite(survey.violation):
                break
            # The gap is about proportional to the violation, but precision is wasted on a
            # working set that still lacks columns.
            index, entering = self._working_set()
            tolerance = survey.violation * min(0.2 / worst, _ROUGH)
            tolerance = max(tolerance, _ROUGH**2 * entering, survey.rounding / 8)
            subproblem = self._on(index)
            x = self.x[:, index] = subproblem.minimise(self.x[:, index], tolerance)
            self.support, self.r = index[x.any(0)], subproblem.residual(x)
            self.correlations = self.A.correlate(self.r)
            self.steps_left -= 1
        return False

    def residuals(self, form: str, level: float) -> list[tuple[float, float]]:
        """The residuals of `problems.lasso.gap` at x, each with its scale."""
        survey, penalty, used = self.survey, self.penalty, self.x[:, self.support]
        start, fit, square = inner(self.y, self.y), inner(self.r, self.r), inner(used, used)
        free = survey.free, _FREE * np.sqrt(start)
        if form == "radius":
            gap = abs(level * survey.dual_norm - survey.alignment)
            return [(gap, start / 2), (max(survey.norm - level, 0.0), level), free]
        fraction = penalty / survey.dual_norm if 0 < penalty < survey.dual_norm else 1.0
        if form == "penalty":
            gap = (1 - fraction) ** 2 * (fit + self.ridge * square) / 2
            gap += penalty * survey.norm - fraction * survey.alignment
            return [(abs(gap), 0.48 * start), free]
        ridge, excess = self.l2 * square / 2, max(np.sqrt(fit) - level, 0.0)
        bound = fraction * (inner(self.r, self.y) - level * np.sqrt(fit)) / penalty
        gap = max(survey.norm + ridge - bound + fraction**2 * ridge, 0.0)
        return [(excess, np.sqrt(start)), (gap, survey.norm + ridge), free]

    def error(self, form: str, level: float, wanted: float) -> float:
        """An estimate of the relative error in x, after descending further if it is not `wanted`.

        It is the violation times the norm of the inverse Hessian on the support and on the columns
        that may yet enter, plus the move that would meet a radius or a noise level exactly.
        """
        if self.survey.violation == 0 and not len(self.support):
            return 0.0
        probed = None
        for attempt in range(_TIGHTENINGS + 1):
            survey = self.survey
            violation, size = max(survey.violation, survey.rounding), length(self.x)
            index, hessian = self.hessian(survey.excess >= -_NEAR * violation)
            if probed is None or not np.array_equal(index, probed):
                probed, (anywhere, regular) = index, hessian.sensitivity()
            error = violation * (regular if violation == survey.rounding else anywhere) / size
            if error <= wanted or violation == survey.rounding or attempt == _TIGHTENINGS:
                break
            self.descend(self.penalty, self.ridge, 1.0, violation * wanted / error / 4)
        if form == "penalty":
            return float(error)
        tangent, slope = self.tangent(form, index, hessian)
        if form == "radius":
            return float(error + abs(self.survey.norm - level) * length(tangent) / slope / size)
        change = abs(inner(self.r, self.r) - level**2) / (2 * self.penalty * slope)
        return float(error + change * length(tangent) / size)

    def hessian(self, also: Array, but: Array | None = None) -> tuple[Array, Hessian]:
        """The support, `also` the marked columns `but` those listed, and the Hessian on them."""
        chosen = also & self.usable
        chosen[self.support] = True
        chosen[[] if but is None else but] = False
        index = np.flatnonzero(chosen)
        x, pull = self.x[:, index], self.correlations[:, index]
        pull = np.where(x.any(0), x, np.maximum(pull, 0.0) if self.positive else pull)
        directions = np.where(pull.any(0), pull / sizes(pull), len(x) ** -0.5)
        return index, self._on(index).hessian(x, directions)

    def tangent(self, form: str, index: Array, hessian: Hessian) -> tuple[Array, float]:
        """How x falls as the penalty rises, H⁻¹s, and ⟨s, H⁻¹s⟩.

        Here s is the gradient of all that the penalty multiplies.
        """
        s = self.weights[index] * hessian.directions
        s = s + self.l2 * self.x[:, index] if form == "noise" else s
        tangent, solved = hessian.solve(s, 1e-8 * length(s / hessian.scales))
        return tangent, np.float64(inner(s, tangent) if solved else np.nan)

    def _on(self, index: Array) -> Subproblem:
        columns = self.A.take(index)
        return Subproblem(columns, self.y, self.thresholds[index], self.ridge, self.positive)

    def _working_set(self) -> tuple[Array, float]:
        """The support and the columns that violate most, and the violation of those."""
        excess = np.where(self.usable, self.survey.excess, 0.0)
        excess[self.support] = 0.0
        added, most = np.flatnonzero(excess > 0), max(len(self.support), _FEWEST_ADDED)
        if len(added) > most:
            added = added[np.argpartition(excess[added], -most)[-most:]]
        return np.sort(np.concatenate([self.support, added])), length(excess[added])

    def _survey(self) -> Survey:
        used, x = self.support, self.x[:, self.support]
        pull = self.correlations[:, used] - self.ridge * x
        strengths = sizes(
            np.maximum(self.correlations, 0.0) if self.positive else self.correlations
        )
        strengths[used] = sizes(np.maximum(pull, 0.0) if self.positive else pull)
        excess = (strengths - self.thresholds) / self.scales

        slope = pull - self.thresholds[used] * x / sizes(x)
        slope = np.where(self.positive & (x == 0), np.maximum(slope, 0.0), slope)
        outside = (excess > 0) & self.usable
        outside[used] = False
        violation = np.hypot(length(slope / self.scales[used]), length(excess[outside]))
        rounding = 16 * EPS * (length(self.y) + length(self.scales[used] * x))

        strengths -= rounding * self.lengths  # No fit could pass the test if its rounding counted.
        dual_norm = max((strengths * self.reciprocals).max(), 0.0)
        free = np.flatnonzero((self.thresholds == 0) & self.finite)
        largest = np.fmax.reduce(strengths[free] / self.lengths[free], initial=0.0)
        norm = inner(self.weights[used], sizes(x))
        return Survey(excess, violation, rounding, dual_norm, largest, inner(x, pull), norm)
