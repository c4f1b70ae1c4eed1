"""The generalised LASSO in CVXPY, and seeded problems of every kind."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse


def differences(n, order=1):
    D = scipy.sparse.eye(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def gradient(grid):
    """The matrix of forward differences, with each pixel's side by side."""
    units = np.eye(np.prod(grid)).reshape(-1, *grid)
    slopes = [np.diff(units, axis=k, append=units.take([-1], k)) for k in range(1, units.ndim)]
    return np.stack(slopes, -1).reshape(len(units), -1).T


class Instance(NamedTuple):
    """min ½‖Ax − y‖² + Σ radiiᵢ ‖(Dx)ᵢ‖ over a box, with `size` rows of D in each group."""

    A: np.ndarray
    y: np.ndarray
    D: np.ndarray
    radii: np.ndarray
    size: int = 1
    lb: np.ndarray | float | None = None
    ub: np.ndarray | float | None = None

    def objective(self, x):
        sizes = np.linalg.norm((self.D @ x).reshape(-1, self.size), axis=1)
        return np.linalg.norm(self.A @ x - self.y) ** 2 / 2 + np.sum(self.radii * sizes)

    def solve(self):
        x = cp.Variable(self.A.shape[1], complex=np.iscomplexobj(self.y))
        z = cp.reshape(self.D @ x, (self.D.shape[0] // self.size, self.size), order="C")
        sizes = cp.abs(z[:, 0]) if self.size == 1 else cp.norm(cp.abs(z), axis=1)
        objective = cp.sum_squares(self.A @ x - self.y) / 2 + cp.sum(cp.multiply(self.radii, sizes))
        bounds = [x >= self.lb] if self.lb is not None else []
        bounds += [x <= self.ub] if self.ub is not None else []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It may stop a little short of these tolerances.
            tolerances = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
            cp.Problem(cp.Minimize(objective), bounds).solve(cp.CLARABEL, **tolerances)
        return x.value


def distance(x, reference):
    return np.linalg.norm(np.asarray(x).ravel() - reference) / np.linalg.norm(reference)


MATRICES = {
    "identity": lambda random, n: np.eye(n),
    "tall": lambda random, n: random.normal(size=(2 * n, n)) / n**0.5,
    "wide": lambda random, n: random.normal(size=(n // 2, n)) / n**0.5,
    "blur": lambda random, n: np.exp(-((np.arange(n) - np.arange(n)[:, None]) ** 2) / 8) / 5,
    "holes": lambda random, n: np.eye(n)[np.arange(n) % 3 != 1],
    "twin columns": lambda random, n: random.normal(size=(n, n // 2)).repeat(2, 1) / n**0.5,
    "uneven columns": lambda random, n: np.diag(10 ** random.uniform(-2, 0, n)),
}
TRANSFORMS = {
    "first": lambda random, n: differences(n).toarray(),
    "second": lambda random, n: differences(n, 2).toarray(),
    "fused": lambda random, n: np.vstack([np.eye(n), differences(n).toarray()])[:-1],
    "twin rows": lambda random, n: differences(n).toarray()[::3].repeat(2, 0),
    "frame": lambda random, n: random.normal(size=(2 * n, n)) / n**0.5,
    "grid": lambda random, n: gradient((n // 4, 4)),
}


def draw(seed):
    """An instance whose entries are near 1, with a penalty from negligible to overwhelming."""
    random = np.random.default_rng(seed)
    n = 4 * int(random.integers(2, 12))
    names = random.choice(list(MATRICES)), random.choice(list(TRANSFORMS))
    A, D = MATRICES[names[0]](random, n), TRANSFORMS[names[1]](random, n)
    x = random.normal(size=n // 4).repeat(4) + random.choice([0, 1])
    y = A @ x + random.choice([0, 0.1]) * random.normal(size=len(A))
    size = 2 if len(D) % 2 == 0 and random.random() < 0.4 else 1
    radii = np.full(len(D) // size, random.choice([1e-4, 1e-2, 0.1, 1, 1e4]))
    if random.random() < 0.3:
        radii = radii * random.choice([0, 0.5, 2], len(radii))
    return names, Instance(A, y, D, radii, size, lb=0.0 if random.random() < 0.3 else None)
