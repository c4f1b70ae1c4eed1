"""What a solve returns."""

from dataclasses import dataclass, field
from enum import IntEnum

from torch import Tensor


class Status(IntEnum):
    """Why a sample stopped. It compares with tensors: `solution.status == Status.DIVERGED`.

    Examples:
        >>> import torch
        >>> import torchvi as tv
        >>> f = tv.operators.Affine([[1.0]], torch.tensor([[1.0], [torch.nan]]))
        >>> solution = tv.solve(tv.problems.VI(f), on_failure="ignore")
        >>> [Status(code).name for code in solution.status.tolist()]
        ['CONVERGED', 'NOT_FINITE']
    """

    CONVERGED = 0
    """The problem's own residual is at most atol + rtol · scale, and x can be trusted."""
    MAX_STEPS = 1
    """The step limit came first. x is the last iterate."""
    DIVERGED = 2
    """The iterates overflowed, or left the region where f is defined."""
    NOT_FINITE = 3
    """The data, or f at the start, holds NaN or infinity. x is NaN."""
    INFEASIBLE = 4
    """A certificate shows that no point meets the constraints."""
    UNBOUNDED = 5
    """A certificate shows a ray along which the objective falls for ever."""
    INACCURATE = 6
    """The residual is small, but x cannot be trusted at this precision."""


def has_no_answer(status: Tensor) -> Tensor:
    """Which samples ended without even an approximate solution."""
    return (status > Status.MAX_STEPS.value) & (status != Status.INACCURATE.value)


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The answers to a batch of problems. Pass it as `init` to warm-start another solve.

    Examples:
        >>> import torch
        >>> import torchvi as tv
        >>> problem = tv.problems.VI(lambda x: x - 2, tv.sets.Box(0, 1))
        >>> solution = tv.solve(problem, init=torch.zeros(3, 2))
        >>> solution.x.shape, solution.converged
        (torch.Size([3, 2]), tensor([True, True, True]))
        >>> tv.solve(problem, init=solution).steps
        tensor([0, 0, 0])
    """

    x: Tensor
    """The problem's own unknown at the last projected point, `(*batch, n)`."""
    blocks: tuple[Tensor, ...] = field(repr=False)
    """x split into the problem's blocks."""
    multiplier: Tensor | None
    """The multiplier of the linear constraints, `(*batch, l)`, if the solve had any."""
    status: Tensor
    """A `Status` for each sample, as integers, `(*batch,)`."""
    steps: Tensor
    """How many steps each sample took, `(*batch,)`."""
    residual: Tensor
    """The largest of the problem's residuals, in the user's units, `(*batch,)`."""
    history: Tensor | None = field(default=None, repr=False)
    """With `history=True`, the residual after each step, `(*batch, steps.max())`. A sample that
    has finished repeats its last."""

    @property
    def converged(self) -> Tensor:
        """Whether each sample met the tolerance, `(*batch,)`."""
        return self.status == Status.CONVERGED.value
