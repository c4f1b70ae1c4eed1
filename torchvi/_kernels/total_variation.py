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

# Pixels that are taken through a whole step together, while they are in the fastest cache.
_BLOCK = 1024
_CHECK_EVERY = 10
# These allocate nothing. Counting the references of their many slices would double a step's time.
_routine = functools.partial(kernel, no_cpython_wrapper=True, _nrt=False)


class Sample(NamedTuple):
    """One sample's data in the unit of its typical entry, and its iterates."""

    y: Floats
    """`(channels, pixels)`."""
    bounds: Floats
    """`(2, pixels)`, or `(0, pixels)` if there are none."""
    radii: Floats
    """`(groups, pixels)`: of the dual's balls, or if linearised the slopes of their projections."""
    normals: Floats
    """`(planes, pixels)` if linearised, and otherwise `(0, pixels)`."""
    strides: NDArray[np.int64]
    inside: NDArray[np.uint8]
    """`(axes, pixels)`: 0 at the far edge of each axis, and 1 elsewhere."""
    x: Floats
    """With a margin of the longest stride behind it."""
    p: Floats
    """The dual, with that margin before it."""
    ahead: Floats
    """The extrapolated dual, likewise."""
    trial: Floats
    """`(planes + 2, block)`: scratch."""


@kernel
def denoise(
    start: int,
    stop: int,
    data: tuple[Floats, Floats, Floats, Floats],
    layout: tuple[NDArray[np.int64], NDArray[np.uint8], int],
    tolerances: tuple[Floats, float, int],
    results: tuple[Floats, Floats, Floats, NDArray[np.int64]],
    flag: NDArray[np.uint8],
) -> None:
    """Solve each sample, from the dual that `results` holds.

    Args:
        data: y, bounds, radii and normals, each with one row or one for each sample.
        layout: the strides, `inside`, and how many groups of planes a pixel has.
        tolerances: rtol for each sample, atol, and the most steps.
        results: x, the dual, four numbers, and the steps. The numbers are the residual beyond
            rounding, its scale, the whole residual and the length of x. NaN data give a NaN.
    """
    ys, bounds, radii, normals = data
    (strides, inside, groups), (rtols, atol, max_steps) = layout, tolerances
    xs, ps, numbers, counts = results
    (_, channels, n), planes, margin, dtype = xs.shape, ps.shape[1], strides[0], xs.dtype
    first = integer(0)
    for b in range(start, stop):
        y, limits = ys[b % len(ys)], bounds[b % len(bounds)]
        s = Sample(
            np.empty((channels, n), dtype),
            np.empty((len(limits), n), dtype),
            np.empty((groups, n), dtype),
            normals[b % len(normals)],
            strides,
            inside,
            np.zeros((channels, n + margin), dtype),
            np.zeros((planes, margin + n), dtype),
            np.zeros((planes, margin + n), dtype),
            np.empty((planes + 2, _BLOCK), dtype),
        )
        linear, unit = len(s.normals) > 0, _unit(y, limits)
        _copy(y, first, s.y, first, 1 / unit)
        _copy(limits, first, s.bounds, first, 1 / unit)
        _copy(radii[b % len(radii)], first, s.radii, first, 1.0 if linear else 1 / unit)
        _copy(ps[b], first, s.p, margin, 1 / unit)
        _copy(ps[b], first, s.ahead, margin, 1 / unit)
        units, steps, age = unit if linear else unit * unit, 0, 0
        _primal(s, s.p, first, n)
        value, scale, gap = (np.inf, 0.0, np.inf) if linear else _gap(s)
        if not _squares(s.y) < np.inf or math.isnan(_squares(s.radii) + _squares(s.bounds)):
            value = np.nan
        while steps < max_steps and value > atol / units + rtols[b] * scale:
            if is_set(flag):
                return
            moved = 0.0
            for _ in range(min(_CHECK_EVERY, max_steps - steps)):
                moved, against = _step(s, age / (age + 4))
                steps, age = steps + 1, 0 if against > 0 else age + 1
            _primal(s, s.p, first, n)
            value, scale, gap = _linear_residual(s, moved) if linear else _gap(s)
        _copy(s.x, first, xs[b], first, unit)
        _copy(s.p, margin, ps[b], first, unit)
        numbers[b, 0], numbers[b, 1], numbers[b, 2] = value * units, scale * units, gap * units
        numbers[b, 3], counts[b] = _lengths(s)[0] * unit, steps


@_routine
def _step(s: Sample, momentum: float) -> tuple[float, float]:
    """One step. Returns its squared length, and a number that is positive if it turned back."""
    never_inline()
    (channels, n), margin, real = s.y.shape, s.strides[0], s.y.dtype.type
    size, beta = len(s.p) // len(s.radii), real(momentum)
    length, tiny = real(1 / (4 * len(s.strides))), real(1e-30)
    moved, against, known = 0.0, 0.0, integer(0)
    for lo in range(0, n, _BLOCK):
        count = min(_BLOCK, n - lo)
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
def _gap(s: Sample) -> tuple[float, float, float]:
    """The duality gap beyond rounding, its scale, and the whole gap, as the problem has them."""
    never_inline()
    (channels, n), margin, real = s.y.shape, s.strides[0], s.y.dtype.type
    size, (length, spread) = len(s.p) // len(s.radii), _lengths(s)
    cap, gap, objective, total = real(8 * spread / len(s.strides)), 0.0, 0.0, 0.0
    for lo in range(0, n, _BLOCK):
        count, sizes, pairing = min(_BLOCK, n - lo), s.trial[-1], s.trial[-2]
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
            objective += float(x[i] - y[i]) ** 2 / 2
    rounding = np.finfo(s.y.dtype).eps * spread / math.sqrt(s.y.size)
    return max(gap - rounding * total, 0.0), min(objective, length**2 / 4), max(gap, 0.0)


@_routine
def _linear_residual(s: Sample, moved: float) -> tuple[float, float, float]:
    """The same three numbers for the linearised problem, from the last step's squared length."""
    residual, (length, spread) = 4 * len(s.strides) * math.sqrt(moved), _lengths(s)
    return max(residual - np.finfo(s.y.dtype).eps * spread, 0.0), length, residual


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
    flat, total = rows.reshape(rows.size), 0.0
    for i in range(len(flat)):
        total += flat[i] * flat[i]
    return total


@_routine
def _unit(y: Floats, bounds: Floats) -> float:
    """A power of two near the mean modulus of y or x. In that unit, squares stay in range."""
    never_inline()
    flat, total = y.reshape(y.size), 0.0
    for i in range(len(flat)):
        total += abs(flat[i])
    for i in range(bounds.shape[1] if len(bounds) else 0):
        total += max(0.0, bounds[0, i], -bounds[1, i])
    return (
        float(2.0 ** math.floor(math.log2(total / len(flat)))) if 1e-300 < total < np.inf else 1.0
    )


@_routine
def _copy(source: Floats, skipped: int, target: Floats, margin: int, factor: float) -> None:
    """target = factor · source, past the entries that each has in front."""
    never_inline()
    for row in range(len(target)):
        old, new = source[row, skipped:], target[row, margin:]
        for i in range(min(len(old), len(new))):
            new[i] = factor * old[i]
