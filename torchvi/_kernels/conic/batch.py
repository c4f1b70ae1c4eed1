"""Solving a batch of programs that share a pattern, and their adjoint systems."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchvi._kernels.conic import path, polish
from torchvi._kernels.conic.constants import GOALS, STALLS
from torchvi._kernels.conic.pattern import Pattern
from torchvi._kernels.conic.workspace import Workspace
from torchvi._kernels.lanes import WIDTH
from torchvi._kernels.pool import run

# Lanes pay from this many samples on, and fit while the factor has at most so many entries.
_SAMPLES, _ENTRIES = 3, 2**22
# The operations after which Ctrl-C is looked for.
_UNINTERRUPTED = 2**28


class Data(NamedTuple):
    """Arrays with a row for each sample, or one for all. `Workspace` describes them."""

    P: np.ndarray
    A: np.ndarray
    G: np.ndarray
    constant: np.ndarray
    equal: np.ndarray
    unequal: np.ndarray
    finite: np.ndarray
    """Which samples have finite data. The others have zeros here."""
    crossed: np.ndarray
    """Which samples have a lower bound above its upper one."""

    @classmethod
    def of(cls, pattern: Pattern, *arrays: np.ndarray) -> "Data":
        """From the values of P, A and G in the order of the `Structure`, and q, c, lb and ub."""
        (P, A, G, q, c, lb, ub), structure = arrays, pattern.structure
        n, lower, upper = structure.n, structure.lower, structure.upper
        pinned = lb == ub  # One equality stands for both bounds.
        constant = _joined([-q, -lb[:, lower], np.where(pinned, np.inf, ub)[:, upper], c])
        equal, first_row = np.zeros_like(constant, bool), pattern.indices["first_row"]
        equal[:, n : n + len(lower)] = pinned[:, lower]
        equal[:, first_row : first_row + structure.equalities] = True
        absent = (constant == np.inf) & ~equal
        absent[:, :n] = absent[:, pattern.indices["first_cone"] :] = False
        constant[absent], unequal = 0.0, ~(absent | equal)
        unequal[:, :n] = False
        values, tested = [P / 2, A, G, constant], [np.maximum(lb, 0), np.minimum(ub, 0)]
        finite = _joined([np.isfinite(t).all(1, keepdims=True) for t in values + tested]).all(1)
        if not finite.all():
            values = [np.where(np.isfinite(t), t, 0.0) for t in values]
        return cls(*values, equal, unequal, finite, (lb > ub).any(1))  # type: ignore[call-arg]


class Answers(NamedTuple):
    """A row for each sample. The vectors are (x, z), equilibrated, with the bounds' z first."""

    best_u: np.ndarray
    best_s: np.ndarray
    u: np.ndarray
    """Where the path ended."""
    units: np.ndarray
    ratio: np.ndarray
    steps: np.ndarray
    convex: np.ndarray
    error: np.ndarray
    largest: np.ndarray
    change: np.ndarray


def solve_batch(
    pattern: Pattern, data: Data, count: int, warm: np.ndarray | None, spread: float, max_steps: int
) -> Answers:
    """Solve `count` programs. The active set of `warm`, x and the rows' z, is tried first."""
    size = pattern.indices["first_extra"]
    answers = Answers(
        *(np.empty((count, size if k < 4 else 1)) for k in range(len(Answers._fields)))
    )
    calls = int(_UNINTERRUPTED / (pattern.operations + 50 * size)) + 1
    wanted = (data.finite & ~data.crossed)[:, None]

    def solve_group(w: Workspace, samples: slice) -> None:
        w.ratio[:] = w.running[:] = 1.0
        w.steps[:] = w.stalls[:] = w.best_u[:] = w.best_s[:] = 0.0
        w.lowest[:] = w.error[:] = w.largest[:] = w.change[:] = np.inf
        path.begin(w, spread)
        _load(w.running, wanted, samples)
        w.running[:] *= w.convex
        if warm is not None:
            w.trial_u[:] = 0.0
            _load(w.trial_u, warm[:, : w.n], samples)
            _load(w.trial_u[w.first_row :], warm[:, w.n :], samples)
            w.trial_u[:size] /= w.units[:size]
            polish.polish(w, True)
        for goal in GOALS:
            if not w.running.any():
                break
            while not path.follow(w, goal, float(max_steps), calls):
                pass
            w.trial_u[:], w.trial_s[:] = w.u, w.s
            polish.polish(w, False)
            w.running[:] *= (w.stalls < STALLS) & (w.steps < max_steps)
        for name, found in zip(Answers._fields, answers, strict=True):
            _store(getattr(w, name), found[samples])

    _in_groups(solve_group, pattern, data, count, steps=15)
    broken = ~np.broadcast_to(data.finite, count)
    answers.error[broken], answers.convex[broken] = np.nan, 1.0
    return answers


def solve_adjoints(
    pattern: Pattern, data: Data, answers: Answers, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The solution of [P Cᵀ; C −H] v = right in the user's units, and its two residuals."""
    solution, errors = np.empty_like(right), np.empty((2, len(right), 1))

    def solve_group(w: Workspace, samples: slice) -> None:
        _load(w.trial_u, answers.best_u, samples)
        _load(w.trial_s, answers.best_s, samples)
        _load(w.units, answers.units, samples)
        _load(w.ratio, answers.ratio, samples)
        _load(w.target, right, samples)
        polish.adjoint(w)
        _store(w.du, solution[samples])
        _store(w.error, errors[0, samples])
        _store(w.largest, errors[1, samples])

    _in_groups(solve_group, pattern, data, len(right), steps=1)
    return solution, errors


def _in_groups(
    work: Callable[[Workspace, slice], None], pattern: Pattern, data: Data, count: int, steps: int
) -> None:
    """Load each group of samples into its thread's workspace, and do the work on it."""
    indices, structure = pattern.indices, pattern.structure
    width = WIDTH if count >= _SAMPLES and len(indices["column_rows"]) <= _ENTRIES else 1
    signs = np.repeat([[-1.0, 1.0]], [len(structure.lower), len(structure.upper)], 1)
    own = threading.local()

    def on_groups(start: int, stop: int) -> None:
        if not hasattr(own, "workspace"):
            own.workspace = Workspace(pattern, width)
        w = own.workspace
        for group in range(start, stop):
            samples = slice(group * width, (group + 1) * width)
            w.values[w.cones_start :] = w.diagonal[:] = w.right[:] = w.ds[:] = 0.0
            at = 0
            for values in (data.P, data.A, data.G, signs):
                _load(w.values[at:], values, samples)
                at += values.shape[1]
            _load(w.constant, data.constant, samples)
            _load(w.equal, data.equal, samples)
            _load(w.unequal, data.unequal, samples)
            work(w, samples)

    cost = steps * (pattern.operations + 10 * len(indices["rows"]) + 100 * indices["size"])
    run(on_groups, -(-count // width), cost)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    (count,) = np.broadcast_shapes(*map(len, parts))
    return np.concatenate([np.broadcast_to(t, (count, t.shape[1])) for t in parts], 1)


def _load(vector: np.ndarray, rows: np.ndarray, samples: slice) -> None:
    """Copy a group's rows into lanes. Lanes to spare repeat the last sample."""
    rows = rows if len(rows) == 1 else rows[samples]
    if vector.ndim == 1:
        vector[: rows.shape[1]] = rows[0]
    else:
        vector[: rows.shape[1], : len(rows)] = rows.T
        vector[: rows.shape[1], len(rows) :] = rows[-1:].T


def _store(vector: np.ndarray, rows: np.ndarray) -> None:
    rows[:] = vector[: rows.shape[1]].T[: len(rows) if vector.ndim > 1 else None]
