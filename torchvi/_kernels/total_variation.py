"""Denoising by total variation: accelerated projected steps on the dual, and their linearisation.

A grid of any dimension is one flat array, in which the neighbour along an axis is a stride away.
Each difference has a plane of its own, so every inner loop is a plain run that vectorises. A dual
entry at the far edge of its axis stays 0, which makes it harmless to read across an edge.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchvi._kernels.jit import integer, is_set, kernel, never_inline

Floats = NDArray[Any]

_FEWEST_STEPS = 5
# These allocate nothing. Counting the references of their many slices would double a step's time.
_uncounted = functools.partial(kernel, _nrt=False)
_routine = functools.partial(_uncounted, no_cpython_wrapper=True)


class Sample(NamedTuple):
    """One sample's data, whose entries are near 1, and its iterates."""

    y: Floats
    """`(channels, pixels)`."""
    bounds: Floats
    """`(2, pixels)`, or `(0, pixels)` if there are none."""
    radii: Floats
    """`(groups, pixels)`: of the dual's balls, or if linearised the slopes of their projections."""
    normals: Floats
    """`(planes, pixels)` if linearised, and otherwise `(0, pixels)`."""
    x: Floats
    """With a margin of the longest stride behind it."""
    p: Floats
    """The dual, with that margin before it."""
    ahead: Floats
    """The extrapolated dual, likewise. It starts as a copy."""
    trial: Floats
    """`(planes + 2, block)`: scratch, for the pixels that are in the fastest cache."""
    strides: NDArray[np.int64]
    inside: NDArray[np.uint8]
    """`(axes, pixels)`: 0 at the far edge of each axis, and 1 elsewhere."""


@_uncounted
def denoise(
    start: int,
    stop: int,
    batch: tuple[Floats, ...],
    layout: tuple[NDArray[np.int64], NDArray[np.uint8]],
    tolerances: Floats,
    max_steps: int,
    numbers: Floats,
    flag: NDArray[np.uint8],
) -> None:
    """Solve each sample in place, from the dual that it holds.

    Args:
        batch: the first fields of a `Sample`, each with a row for each sample.
        layout: its last two.
        tolerances: each sample's rtol and atol.
        numbers: receives the residual beyond rounding, its scale, the whole residual, the length
            of x and the steps. The first is NaN if the data are not finite.
    """
    y, bounds, radii, normals, x, p, ahead, trial = batch
    for b in range(start, stop):
        s = Sample(y[b], bounds[b], radii[b], normals[b], x[b], p[b], ahead[b], trial[b], *layout)
        finite = _squares(s.y) < np.inf and not math.isnan(_squares(s.radii) + _squares(s.bounds))
        steps, age, moved = 0, 0, np.inf
        while not is_set(flag):
            _primal(s, s.p, integer(0), s.y.shape[1])
            length, spread = _lengths(s)
            if len(s.normals):  # The last step's length bounds the linearised problem's residual.
                whole, scale, rounding = 4 * len(s.strides) * math.sqrt(moved), length, spread
            else:
                whole, objective, radius_sum = _gap(s, 8 * spread / len(s.strides))
                scale = min(objective, length * length / 20)
                rounding = radius_sum * spread / (2 * math.sqrt(s.y.size))
            value = max(whole - np.finfo(s.y.dtype).eps * rounding, 0.0) if finite else np.nan
            for k, number in enumerate((value, scale, max(whole, 0.0), length, float(steps))):
                numbers[b, k] = number
            goal = tolerances[b, 0] * scale + tolerances[b, 1]
            if steps == max_steps or not value > goal:
                break
            # A test costs three steps, so wait for as long as a fall like 1 / steps³ would take.
            growth = min(value / goal, 8.0) ** (1 / 3) - 1 if goal > 0 else 1.0
            for _ in range(min(int(growth * steps) + _FEWEST_STEPS, max_steps - steps)):
                moved, against = _step(s, age / (age + 4))
                steps, age = steps + 1, 0 if against > 0 else age + 1


@_routine
def _step(s: Sample, momentum: float) -> tuple[float, float]:
    """One step. Returns its squared length, and a number that is positive if it turned back."""
    never_inline()
    (channels, n), margin, real = s.y.shape, s.strides[0], s.y.dtype.type
    size, beta = len(s.p) // len(s.radii), real(momentum)
    length, tiny = real(1 / (4 * len(s.strides))), real(1e-30)
    moved, against, known = 0.0, 0.0, integer(0)
    for lo in range(0, n, s.trial.shape[1]):
        count = min(s.trial.shape[1], n - lo)
        # x is needed a stride ahead. It reads the dual only from this block on, which is still old.
        _primal(s, s.ahead, known, min(lo + count + margin, n))
        known = min(lo + count + margin, n)
        inner, factor, linear = s.trial[-1], s.trial[-2], len(s.normals) > 0
        for group in range(len(s.radii)):
            for i in range(count):
                inner[i] = 0
            for k in range(group * size, (group + 1) * size):
                axis, x, w = k // channels, s.x[k % channels, lo:], s.trial[k]
                inside, there = s.inside[axis, lo:], x[s.strides[axis] :]
                z = s.ahead[k, margin + lo :]
                if linear:
                    u = s.normals[k, lo:]
                    for i in range(count):
                        w[i] = z[i] + length * real(inside[i]) * (there[i] - x[i])
                        inner[i] += w[i] * u[i]
                else:
                    for i in range(count):
                        w[i] = z[i] + length * real(inside[i]) * (there[i] - x[i])
                        inner[i] += w[i] * w[i]
            radius = s.radii[group, lo:]
            if not linear:
                for i in range(count):
                    ratio = radius[i] / (math.sqrt(inner[i]) + tiny)
                    factor[i] = ratio if ratio < 1 else real(1)
            for k in range(group * size, (group + 1) * size):
                p, z, w = s.p[k, margin + lo :], s.ahead[k, margin + lo :], s.trial[k]
                if linear:
                    u = s.normals[k, lo:]
                    for i in range(count):
                        w[i] -= inner[i] * u[i]
                shrink, square, turn = radius if linear else factor, real(0), real(0)
                for i in range(count):
                    new = shrink[i] * w[i]
                    back, change = z[i] - new, new - p[i]
                    square, turn = square + back * back, turn + back * change
                    p[i], z[i] = new, new + beta * change
                moved, against = moved + square, against + turn
    return moved, against


@_routine
def _primal(s: Sample, dual: Floats, lo: int, hi: int) -> None:
    """x = y − Dᵀ dual, within its bounds, for the pixels from lo up to hi."""
    never_inline()
    channels, margin = len(s.y), s.strides[0]
    for channel in range(channels):
        x, y = s.x[channel, lo:], s.y[channel, lo:]
        for axis in range(len(s.strides)):
            here = dual[axis * channels + channel, margin + lo :]
            before = dual[axis * channels + channel, margin + lo - s.strides[axis] :]
            if axis == 0:
                for i in range(hi - lo):
                    x[i] = y[i] + (here[i] - before[i])
            else:
                for i in range(hi - lo):
                    x[i] += here[i] - before[i]
        if len(s.bounds):
            lower, upper = s.bounds[0, lo:], s.bounds[1, lo:]
            for i in range(hi - lo):
                above = lower[i] if x[i] < lower[i] else x[i]
                x[i] = upper[i] if above > upper[i] else above


@_routine
def _gap(s: Sample, largest: float) -> tuple[float, float, float]:
    """The duality gap, the objective and the sum of the radii, with none above `largest`."""
    never_inline()
    (channels, n), margin, real = s.y.shape, s.strides[0], s.y.dtype.type
    size = len(s.p) // len(s.radii)
    cap, gap, objective, total = real(largest), 0.0, 0.0, 0.0
    for lo in range(0, n, s.trial.shape[1]):
        count, sizes, pairing = min(s.trial.shape[1], n - lo), s.trial[-1], s.trial[-2]
        for group in range(len(s.radii)):
            for i in range(count):
                sizes[i] = pairing[i] = 0
            for k in range(group * size, (group + 1) * size):
                axis, x = k // channels, s.x[k % channels, lo:]
                inside, there, p = s.inside[axis, lo:], x[s.strides[axis] :], s.p[k, margin + lo :]
                for i in range(count):
                    difference = real(inside[i]) * (there[i] - x[i])
                    sizes[i] += difference * difference
                    pairing[i] += difference * p[i]
            radii, part, terms, radius_sum = s.radii[group, lo:], real(0), real(0), real(0)
            for i in range(count):
                radius = radii[i] if radii[i] < cap else cap
                term = radius * math.sqrt(sizes[i])
                part, terms, radius_sum = (
                    part + (term - pairing[i]),
                    terms + term,
                    radius_sum + radius,
                )
            gap, objective, total = gap + part, objective + terms, total + radius_sum
    for channel in range(channels):
        x, y = s.x[channel], s.y[channel]
        for i in range(n):
            objective += (x[i] - y[i]) * (x[i] - y[i]) / 2
    return gap, objective, total


@_routine
def _lengths(s: Sample) -> tuple[float, float]:
    """‖x‖, kept above a thousandth of ‖y‖, and a bound on the terms of Dx = D(y − Dᵀp)."""
    never_inline()
    x, gain = math.sqrt(_squares(s.x)), 2 * math.sqrt(len(s.strides))
    return max(x, 1e-3 * math.sqrt(_squares(s.y))), gain * (x + gain * math.sqrt(_squares(s.p)))


@_routine
def _squares(rows: Floats) -> float:
    """The sum of all squares."""
    never_inline()
    total = 0.0
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            total += rows[row, i] * rows[row, i]
    return total
