"""Small problems held as NumPy arrays beside their torchvi form, and a way to watch a solver."""

from dataclasses import dataclass

import numpy as np
import torch

from torchvi import operators, problems, sets
from torchvi.engine.run import Run


def states(solver, problem, x, steps, multiplier=None):
    """The solver's state at the start and after each step."""
    run = Run(solver, problem, problem.as_iterate(torch.as_tensor(x), multiplier, "init"))
    found = [run.state]
    for _ in range(steps):
        run.advance(1)
        found.append(run.state)
    return found


def flat(point):
    """x and λ as one NumPy vector."""
    return torch.cat(list(point)).numpy()


def assert_same_path(found, expected, tolerance=1e-11):
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), rtol=0, atol=tolerance)


def path(step, w, steps):
    """w, step(w), step(step(w)), …"""
    found = [w]
    for _ in range(steps):
        found.append(step(found[-1]))
    return found


def monotone_matrix(rng, n):
    root, skew = rng.normal(size=(2, n, n))
    return root @ root.T / n + (skew - skew.T) / 3 + 0.3 * np.eye(n)


@dataclass
class Structured:
    """m blocks with fᵢ = Mᵢxᵢ + qᵢ on xᵢ ≥ 0, built around a known solution. x is `(m, n)`."""

    A: np.ndarray
    M: np.ndarray
    q: np.ndarray
    b: np.ndarray
    solution: np.ndarray

    @classmethod
    def draw(cls, m, n=3, rows=2, seed=0):
        rng = np.random.default_rng(seed)
        A, M = rng.normal(size=(m, rows, n)), np.array([monotone_matrix(rng, n) for _ in range(m)])
        signed, lam = rng.normal(0.7, 1, size=(m, n)), rng.normal(size=rows)
        x, slack = np.maximum(signed, 0), np.maximum(-signed, 0)
        q = slack + lam @ A - np.einsum("ijk,ik->ij", M, x)
        return cls(A, M, q, np.einsum("ijk,ik->j", A, x), np.r_[x.ravel(), lam])

    @classmethod
    def alike(cls, m):
        """f = 0 and Σxᵢ = 5m in m scalar blocks, which all move the same way at once."""
        zeros, best = np.zeros((m, 1)), np.r_[[5.0] * m, 0]
        return cls(np.ones((m, 1, 1)), zeros[..., None], zeros, np.array([5.0 * m]), best)

    @property
    def problem(self):
        blocks = [
            problems.Block(A, operators.Affine(M, q), sets.NonNegative())
            for A, M, q in zip(self.A, self.M, self.q, strict=True)
        ]
        return problems.StructuredVI(blocks, self.b)

    @property
    def start(self):
        """w⁰, with x = 1 and λ = 0."""
        return np.r_[np.ones(self.q.size), np.zeros(self.b.size)]

    def states(self, solver, steps, start=None):
        x, lam = self.split(self.start if start is None else start)
        return states(solver, self.problem, x.ravel(), steps, lam)

    def split(self, w):
        return w[: self.q.size].reshape(self.q.shape), w[self.q.size :]

    def f(self, x):
        return np.einsum("ijk,ik->ij", self.M, x) + self.q

    def images(self, x):
        return np.einsum("ijk,ik->ij", self.A, x)

    def violation(self, x):
        return self.images(x).sum(0) - self.b

    def field(self, w):
        x, lam = self.split(w)
        return np.r_[(self.f(x) - lam @ self.A).ravel(), self.violation(x)]

    def project(self, w):
        x, lam = self.split(w)
        return np.r_[np.maximum(x, 0).ravel(), lam]
