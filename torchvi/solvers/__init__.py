"""Published methods, by name. Each is a module: `solver(problem, init)` returns a `Solution`."""

from torchvi.engine.solver import Solver
from torchvi.solvers.cq import CQ
from torchvi.solvers.projsm import ProjSM
from torchvi.solvers.relaxed_cq import RelaxedCQ

__all__ = ["CQ", "ProjSM", "RelaxedCQ", "Solver"]
