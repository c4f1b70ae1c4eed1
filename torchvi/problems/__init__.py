"""What is asked. Each problem knows its own residual, and the forms that solvers take it in."""

from torchvi.problems.base import Problem
from torchvi.problems.block import Block
from torchvi.problems.consensus import ResourceAllocation
from torchvi.problems.constrained import ConstrainedVI
from torchvi.problems.distributed import DistributedVI
from torchvi.problems.lasso.problem import Lasso
from torchvi.problems.minimum_norm import MinimumNorm
from torchvi.problems.multiple_sets import ConvexFeasibility, MultipleSetSplitFeasibility
from torchvi.problems.qp.problem import QP
from torchvi.problems.split_equality import GeneralizedSplitEquality, SplitEquality
from torchvi.problems.split_feasibility import SplitFeasibility
from torchvi.problems.split_vi import (
    CommonVIPoint,
    MultipleSetSplitVI,
    SplitMinimization,
    SplitVI,
    SplitZeros,
)
from torchvi.problems.stacked import StackedBlocks
from torchvi.problems.structured import StructuredVI
from torchvi.problems.vi import VI

__all__ = [
    "QP",
    "VI",
    "Block",
    "CommonVIPoint",
    "ConstrainedVI",
    "ConvexFeasibility",
    "DistributedVI",
    "GeneralizedSplitEquality",
    "Lasso",
    "MinimumNorm",
    "MultipleSetSplitFeasibility",
    "MultipleSetSplitVI",
    "Problem",
    "ResourceAllocation",
    "SplitEquality",
    "SplitFeasibility",
    "SplitMinimization",
    "SplitVI",
    "SplitZeros",
    "StackedBlocks",
    "StructuredVI",
]
