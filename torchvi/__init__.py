"""Batched, differentiable variational inequalities for PyTorch."""

from torchvi import layers, operators, penalties, problems, sets, solvers, traffic
from torchvi._core.errors import ConvergenceWarning
from torchvi.auto.lasso import lasso
from torchvi.auto.qp import qp
from torchvi.auto.solve import solve
from torchvi.engine.failure import ConvergenceError
from torchvi.engine.solution import Solution, Status
from torchvi.layers.unrolled import Unrolled

__version__ = "0.1.0"
__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "Solution",
    "Status",
    "Unrolled",
    "lasso",
    "layers",
    "operators",
    "penalties",
    "problems",
    "qp",
    "sets",
    "solve",
    "solvers",
    "traffic",
]
