"""The projected gradient method on a split feasibility problem whose rows have like lengths."""

from torchvi._core.tensors import widened
from torchvi.engine.initial_state import given_dtype
from torchvi.problems.base import Form, Problem
from torchvi.problems.split_feasibility import SplitFeasibility
from torchvi.problems.vi import VI
from torchvi.solvers.projected_gradient import ProjectedGradient


class BalancedGradient(ProjectedGradient):
    """`ProjectedGradient`, after scaling the rows of a problem that has a split form."""

    public = False

    def pose(self, problem: Problem) -> Form[VI]:
        if (split := problem.posed_as(SplitFeasibility)) is None:
            return super().pose(problem)
        balanced = split.problem.balanced(widened(given_dtype(problem, None)))
        return split.then(super().pose(balanced))
