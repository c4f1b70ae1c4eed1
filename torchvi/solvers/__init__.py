"""Published methods, by name. Each is a module: `solver(problem, init)` returns a `Solution`."""

from torchvi.engine.solver import Solver
from torchvi.solvers.cq import CQ
from torchvi.solvers.extragradient import Extragradient
from torchvi.solvers.forward_backward_forward import ForwardBackwardForward
from torchvi.solvers.forward_reflected_backward import ForwardReflectedBackward
from torchvi.solvers.golden_ratio import GoldenRatio
from torchvi.solvers.popov import Popov
from torchvi.solvers.projected_gradient import ProjectedGradient
from torchvi.solvers.projsm import ProjSM
from torchvi.solvers.relaxed_cq import RelaxedCQ

__all__ = [
    "CQ",
    "Extragradient",
    "ForwardBackwardForward",
    "ForwardReflectedBackward",
    "GoldenRatio",
    "Popov",
    "ProjSM",
    "ProjectedGradient",
    "RelaxedCQ",
    "Solver",
]
