"""Random programs that have every kind of constraint, some of each active."""

import torch


def program(samples, kind="plain", n=8, p=2):
    """The arguments of `qp`, in float64. The matrices are shared."""
    m = 30 if kind == "many rows" else 5
    root, G, A, q, inside = (
        torch.randn(shape, dtype=torch.float64)
        for shape in [(2 * n, n), (m, n), (p, n), (samples, n), (samples, n)]
    )
    if kind == "correlated":
        root, G, A = (0.05 * M + M[:, :1] for M in (root, G, A))
    root = root[: {"low rank": 3, "linear": 0}.get(kind)]
    inside, bound = 0.4 * inside.tanh(), torch.ones_like(q)
    return {
        "P": root.T @ root / (2 * n),
        "q": q,
        "G": G,
        "h": inside @ G.T + 0.5,
        "A": A,
        "b": inside @ A.T,
        "lb": -bound / 2,
        "ub": bound,
    }


def sample(data, index):
    return {name: t if name in "PGA" else t[index] for name, t in data.items()}
