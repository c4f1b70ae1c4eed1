"""What is asked. Each problem knows its own residual, and the forms that solvers take it in."""

from torchvi.problems.base import Problem
from torchvi.problems.block import Block
from torchvi.problems.split_feasibility import SplitFeasibility
from torchvi.problems.structured import StructuredVI
from torchvi.problems.vi import VI

__all__ = ["VI", "Block", "Problem", "SplitFeasibility", "StructuredVI"]
