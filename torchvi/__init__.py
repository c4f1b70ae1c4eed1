"""Batched, differentiable variational inequalities for PyTorch."""

from importlib import import_module as _import_module

from torchvi import io, layers, operators, penalties, problems, sets, solvers, traffic
from torchvi._core.errors import ConvergenceWarning
from torchvi._moved import register_old_names as _register_old_names
from torchvi.auto.lasso import lasso
from torchvi.auto.qp import qp
from torchvi.auto.solve import solve
from torchvi.auto.total_variation import total_variation
from torchvi.engine.failure import ConvergenceError
from torchvi.engine.solution import Solution, Status
from torchvi.layers.unrolled import Unrolled
from torchvi.solvers.qp.solution import QPSolution

__version__ = "0.1.0"
__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "QPSolution",
    "Solution",
    "Status",
    "Unrolled",
    "io",
    "lasso",
    "layers",
    "operators",
    "penalties",
    "problems",
    "qp",
    "sets",
    "solve",
    "solvers",
    "total_variation",
    "traffic",
]

_register_old_names()


def __getattr__(name: str) -> object:
    """`torchvi.cvxpy` is imported at its first use, since it needs cvxpylayers."""
    if name == "cvxpy":
        return _import_module("torchvi.cvxpy")
    raise AttributeError(f"module 'torchvi' has no attribute {name!r}")
