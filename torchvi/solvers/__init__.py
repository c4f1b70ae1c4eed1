"""Published methods, by name. Each is a module: `solver(problem, init)` returns a `Solution`."""

from torchvi.engine.method import NAMED as _NAMED
from torchvi.engine.parameters import Range
from torchvi.engine.solver import Solver
from torchvi.solvers.admm import ADMM
from torchvi.solvers.cq import CQ
from torchvi.solvers.descent_adm import DescentADM
from torchvi.solvers.direct_split_vi import DirectSplitVI, ParallelSplitVI
from torchvi.solvers.extragradient import Extragradient
from torchvi.solvers.forward_backward_forward import ForwardBackwardForward
from torchvi.solvers.forward_reflected_backward import ForwardReflectedBackward
from torchvi.solvers.golden_ratio import GoldenRatio
from torchvi.solvers.inexact_psalm import InexactPSALM
from torchvi.solvers.newton.method import Newton
from torchvi.solvers.outer_approximation import OuterApproximation
from torchvi.solvers.peaceman_rachford import PeacemanRachford
from torchvi.solvers.popov import Popov
from torchvi.solvers.projected_gradient import ProjectedGradient
from torchvi.solvers.projsm import ProjSM
from torchvi.solvers.psalm import PSALM
from torchvi.solvers.relaxed_cq import RelaxedCQ
from torchvi.solvers.relaxed_projection import RelaxedProjection
from torchvi.solvers.relaxed_split_equality import RelaxedSplitEquality
from torchvi.solvers.subgradient_extragradient import SubgradientExtragradient

__all__ = [
    "ADMM",
    "CQ",
    "PSALM",
    "DescentADM",
    "DirectSplitVI",
    "Extragradient",
    "ForwardBackwardForward",
    "ForwardReflectedBackward",
    "GoldenRatio",
    "InexactPSALM",
    "Newton",
    "OuterApproximation",
    "ParallelSplitVI",
    "PeacemanRachford",
    "Popov",
    "ProjSM",
    "ProjectedGradient",
    "Range",
    "RelaxedCQ",
    "RelaxedProjection",
    "RelaxedSplitEquality",
    "Solver",
    "SubgradientExtragradient",
]

_NAMED.extend(globals()[name] for name in __all__ if name not in ("Range", "Solver"))
