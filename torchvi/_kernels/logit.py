"""The quantal response of small games: weight · log x + Mx + q is constant on each simplex.

This is `solvers.logit_newton` for an affine f on simplices, in float64. With y = log x, D = diag(x)
and a column of ones in E for each simplex, a Newton step at the temperature θ solves

    (θI + MD) Δy − E Δλ = −(θy + Mx + q),        EᵀD Δy = 0.

For a monotone M that matrix needs no pivoting. So samples share every instruction: the sample is
the last index of each work array, and the innermost loops run over a block of them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchvi._kernels.jit import kernel, routine

Array = NDArray[Any]

_BLOCK = 32
_MAX_BACKTRACKS = 12
# θ falls when no logit's residual is above the first, by a step that leaves none above the second.
_CENTRED, _NEIGHBOURHOOD = 1.5, 4.0
_FIRST_FACTOR, _LARGEST_FACTOR = 4.0, 1e3
# Entries with lower logits round to zero.
_NEGLIGIBLE = -460.0
# The bound on the error of a logit at which a sample may stop.
_ERROR = 1e-3


@kernel
def solve(
    start: int,
    stop: int,
    matrices: Array,
    data: Array,
    owner: Array,
    rtol: float,
    max_steps: int,
    logits: Array,
    report: Array,
) -> None:
    """Solve each sample, from `logits` if they are near the solution, and write its own there.

    A row of `data` is q, the totals and the weight. One of `report` gets the residual, its scale,
    a bound on the error of a logit, and the steps. The residual is inf if the sample is unsolved.
    """
    n = len(owner)
    for first in range(start, stop, _BLOCK):
        width = min(_BLOCK, stop - first)
        M, own, size = _load(first, width, matrices, data, owner)
        weight, y, step = own[-1], np.empty((n, width)), np.zeros((len(own) - 1, width))
        trial, x, residual = np.empty((n, width)), np.empty((n, width)), np.empty((n, width))
        system = np.empty((len(step), len(step), width))
        # `coldness` is 1/θ at y. `theta` is θ at the trial point, and `target` after a full step.
        coldness, theta, target = np.zeros(width), weight.copy(), weight.copy()
        length, factor = np.ones(width), np.full(width, _FIRST_FACTOR)
        before, measures = np.empty(width), np.empty((4, width))
        distance, squares, worst, scale = measures[0], measures[1], measures[2], measures[3]
        for s in range(width):
            for i in range(n):
                y[i, s] = logits[first + s, i]
            report[first + s, 0], report[first + s, 1], report[first + s, 3] = np.inf, 1.0, 0.0
        _evaluate(M, own, owner, y, step, length, theta, trial, x, residual, measures)
        for s in range(width):
            if distance[s] <= _CENTRED:
                coldness[s] = 1 / weight[s]
            else:
                theta[s] = target[s] = max(weight[s], size[s] / 4)
                for i in range(n):
                    y[i, s] = 0.0
        _evaluate(M, own, owner, y, step, length, theta, trial, x, residual, measures)

        for count in range(max_steps + 1):
            running = 0
            for s in range(width):
                error = worst[s] / weight[s] * (1 + size[s] / weight[s])
                met = theta[s] == weight[s] and worst[s] <= rtol * scale[s] and error <= _ERROR
                if length[s] > 0 and met:
                    row, length[s] = report[first + s], 0.0
                    row[0], row[1], row[2] = worst[s], scale[s], error
                if length[s] > 0 and count < max_steps:
                    running, length[s], report[first + s, 3] = running + 1, 1.0, count + 1
                    centred = count > 0 and distance[s] <= _CENTRED
                    target[s] = max(theta[s] / factor[s], weight[s]) if centred else theta[s]
                before[s] = squares[s]
                for i in range(n):
                    y[i, s] = trial[i, s]
                    step[i, s] = (theta[s] - target[s]) * y[i, s] - residual[i, s]
                for i in range(n, len(step)):
                    step[i, s] = 0.0
            if not running:
                break
            _factor(M, owner, x, target, system)
            _substitute(system, step, False)

            for tries in range(_MAX_BACKTRACKS + 1):
                for s in range(width):  # Part of a step in the logits is part of the way in 1/θ.
                    if length[s] == 1:
                        theta[s] = target[s]
                    elif length[s] > 0 and coldness[s] != 1 / target[s]:
                        theta[s] = 1 / (coldness[s] + length[s] * (1 / target[s] - coldness[s]))
                _evaluate(M, own, owner, y, step, length, theta, trial, x, residual, measures)
                rejected = 0
                for s in range(width):
                    if coldness[s] != 1 / target[s]:
                        accepted = distance[s] <= _NEIGHBOURHOOD
                    else:
                        accepted = squares[s] <= (1 - length[s] / 4) * before[s]
                    if length[s] > 0 and not accepted:
                        rejected += 1
                        length[s] = length[s] / 2.5 if tries < _MAX_BACKTRACKS - 1 else 0.0
                if not rejected:
                    break
            for s in range(width):
                if count > 0 and coldness[s] != 1 / target[s]:
                    easy = length[s] == 1 and distance[s] < _CENTRED / 2
                    gain = factor[s] if easy else np.sqrt(length[s])
                    factor[s] = min(max(factor[s] * gain, 2.0), _LARGEST_FACTOR)
                coldness[s] = 1 / theta[s]
        for s in range(width):
            for i in range(n):
                logits[first + s, i] = y[i, s]


@kernel
def pull_back(
    start: int,
    stop: int,
    matrices: Array,
    data: Array,
    owner: Array,
    logits: Array,
    grad: Array,
    out: Array,
) -> None:
    """From the gradient in x, write that in each entry of `data`, and then a relative residual."""
    n = len(owner)
    for first in range(start, stop, _BLOCK):
        width = min(_BLOCK, stop - first)
        M, own, _ = _load(first, width, matrices, data, owner)
        x, v = np.empty((n, width)), np.zeros((len(own) - 1, width))
        system, check = np.empty((len(v), len(v), width)), np.empty((3, width))
        for s in range(width):
            for i in range(n):
                x[i, s] = np.exp(logits[first + s, i])
                v[i, s] = x[i, s] * grad[first + s, i]
        _factor(M, owner, x, own[-1], system)
        _substitute(system, v, True)

        # Without pivoting, a matrix that is not monotone could spoil the factors unnoticed.
        product, miss, terms = check[0], check[1], check[2]
        miss[:], terms[:] = 0.0, 1e-300
        for i in range(n):
            product[:] = 0.0
            for j in range(n):
                for s in range(width):
                    product[s] += M[j, i, s] * v[j, s]
            for s in range(width):
                given = x[i, s] * grad[first + s, i]
                row = own[-1, s] * v[i, s] + x[i, s] * (product[s] + v[n + owner[i], s])
                miss[s], terms[s] = miss[s] + abs(row - given), terms[s] + abs(given)
        for s in range(width):
            result, by_weight = out[first + s], 0.0
            for i in range(n):
                result[i], by_weight = -v[i, s], by_weight - v[i, s] * logits[first + s, i]
            for i in range(n, len(v)):
                result[i] = v[i, s]
            result[-2], result[-1] = by_weight, miss[s] / terms[s]
            if terms[s] == 1e-300:  # The data of a sample with no gradient may not be finite.
                result[:] = 0.0


@routine
def _load(
    first: int, width: int, matrices: Array, data: Array, owner: Array
) -> tuple[Array, Array, Array]:
    """A block of M and of the data with the sample last, and how much Mx can vary."""
    n = len(owner)
    M, own, size = np.empty((n, n, width)), np.empty((data.shape[1], width)), np.zeros(width)
    for s in range(width):
        matrix = matrices[(first + s) % len(matrices)]
        for i in range(len(own)):
            own[i, s] = data[first + s, i]
        for i in range(n):
            for j in range(n):
                M[i, j, s] = matrix[i, j]
    for i in range(n):
        for j in range(n):
            total = own[n + owner[j]]
            for s in range(width):
                size[s] = max(size[s], abs(M[i, j, s]) * total[s])
    return M, own, size


@routine
def _evaluate(
    M: Array,
    own: Array,
    owner: Array,
    y: Array,
    step: Array,
    length: Array,
    theta: Array,
    trial: Array,
    x: Array,
    residual: Array,
    measures: Array,
) -> None:
    """Normalise y + length · step on each simplex, and measure θy + Mx + q − λ there.

    The first two measures are the largest residual in units of θ and the sum of squares, in which a
    logit far from zero counts less. The others are the residual that is reported, and its scale.
    """
    n, width = y.shape
    groups = len(own) - n - 1
    top, mass = np.full((groups, width), -np.inf), np.zeros((groups, width))
    for i in range(n):
        peak = top[owner[i]]
        for s in range(width):
            trial[i, s] = y[i, s] + length[s] * step[i, s] if length[s] > 0 else y[i, s]
            peak[s] = max(peak[s], trial[i, s])
    for i in range(n):
        for s in range(width):
            trial[i, s] -= top[owner[i], s]
            x[i, s] = np.exp(max(trial[i, s], 1.5 * _NEGLIGIBLE))
            mass[owner[i], s] += x[i, s]
    for g in range(groups):
        for s in range(width):
            mass[g, s] = own[n + g, s] / mass[g, s]
            top[g, s] = np.log(mass[g, s])
    for i in range(n):
        g = owner[i]
        for s in range(width):
            x[i, s] *= mass[g, s]
            trial[i, s] += top[g, s]
    mass[:], measures[:] = 0.0, 0.0
    for i in range(n):
        row, mean, total = residual[i], mass[owner[i]], own[n + owner[i]]
        for s in range(width):
            row[s] = own[i, s]
        for j in range(n):
            for s in range(width):
                row[s] += M[i, j, s] * x[j, s]
        for s in range(width):
            measures[3, s] = max(measures[3, s], theta[s] + abs(row[s]) * x[i, s] / total[s])
            row[s] += theta[s] * trial[i, s]
            mean[s] += row[s] * x[i, s] / total[s]
    for i in range(n):
        row, mean = residual[i], mass[owner[i]]
        for s in range(width):
            row[s] -= mean[s]
            share = abs(row[s]) / (1 + abs(trial[i, s]) / 8)
            measures[0, s] = max(measures[0, s], share / theta[s])
            measures[1, s] += share * share
            measures[2, s] = max(measures[2, s], abs(row[s]) / max(1.0, trial[i, s] / _NEGLIGIBLE))
    for s in range(width):  # A maximum would lose a NaN.
        measures[0, s] += 0 * measures[1, s]
        measures[2, s] += 0 * measures[1, s]


@routine
def _factor(M: Array, owner: Array, x: Array, theta: Array, system: Array) -> None:
    """Newton's matrix as LU, with the reciprocals of U's diagonal on the diagonal."""
    (n, width), size = x.shape, len(system)
    system[n:], system[:n, n:] = 0.0, 0.0
    for i in range(n):
        for j in range(n):
            for s in range(width):
                system[i, j, s] = M[i, j, s] * x[j, s]
        for s in range(width):
            system[i, i, s] += theta[s]
            system[i, n + owner[i], s], system[n + owner[i], i, s] = -1.0, x[i, s]
    for k in range(size):
        pivot = system[k, k]
        for s in range(width):
            pivot[s] = 1 / pivot[s]
        for i in range(k + 1, size):
            ratio = system[i, k]
            for s in range(width):
                ratio[s] *= pivot[s]
            for j in range(k + 1, size):
                for s in range(width):
                    system[i, j, s] -= ratio[s] * system[k, j, s]


@routine
def _substitute(system: Array, v: Array, transposed: bool) -> None:
    """Solve with LU or with its transpose, in place."""
    size, width = v.shape
    for i in range(size):
        for j in range(i):
            entry = system[j, i] if transposed else system[i, j]
            for s in range(width):
                v[i, s] -= entry[s] * v[j, s]
        for s in range(width * transposed):
            v[i, s] *= system[i, i, s]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            entry = system[j, i] if transposed else system[i, j]
            for s in range(width):
                v[i, s] -= entry[s] * v[j, s]
        for s in range(width * (not transposed)):
            v[i, s] *= system[i, i, s]
