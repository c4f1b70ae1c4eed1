"""A structured VI whose blocks are spread over processes."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from torchvi._core.batching import batch_shape, dtype_like
from torchvi._core.tensors import Value
from torchvi._core.vectors import join
from torchvi.problems.base import Condition, Forms, Iterate, Problem
from torchvi.problems.block import Block
from torchvi.problems.structured import StructuredVI

# The most batch dimensions that the ranks compare.
_DIMS = 8


class DistributedVI(StructuredVI):
    """A `StructuredVI` of which each `torch.distributed` rank holds only its own blocks.

    Every rank builds it and calls `solvers.ProjSM` with the same arguments. Only Σ Aᵢxᵢ and a few
    numbers are all-reduced. `Solution.x` holds the rank's own blocks; the multiplier, status and
    residual are the same everywhere. It has no gradients and no certificates of infeasibility.

    Args:
        blocks: this rank's blocks, at least one.
        b: the whole right side, the same on every rank.
        group: the process group. None means the default one.

    Examples:
        In a script that `torchrun` starts, each rank takes an equal share of b:

        >>> import torch.distributed
        >>> import torchvi as tv
        >>> def share(b):
        ...     torch.distributed.init_process_group("gloo")
        ...     mine = tv.problems.Block([[1.0]], f=lambda x: x)
        ...     return tv.solvers.ProjSM()(DistributedVI([mine], b)).x
    """

    distributed = True

    def __init__(
        self, blocks: Sequence[Block], b: Value = 0.0, group: "dist.ProcessGroup | None" = None
    ) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "DistributedVI needs a process group. Start the script with torchrun and call "
                "torch.distributed.init_process_group first, or use StructuredVI on one process."
            )
        super().__init__(blocks, b)
        self.group = group
        like = dtype_like(self)
        zeros = (torch.empty(0) if like is None else like).new_zeros(*batch_shape(self), self.size)
        with torch.no_grad():  # A function may close over batched tensors.
            shape = join([block.field(x) for block, x in self.each(zeros)]).shape[:-1]
        own = [self.multipliers, -self.multipliers, len(shape), *[1] * (_DIMS - len(shape)), *shape]
        counts = [self.count, int(self.unique)]
        own_numbers, own_counts = (torch.tensor(t, device=zeros.device) for t in (own, counts))
        most, least, dims, *sizes = self._reduced(own_numbers, dist.ReduceOp.MAX).tolist()
        if most != -least:
            raise ValueError(
                f"The blocks' A have from {-least} to {most} rows on different ranks. "
                "Every block needs one row for each constraint."
            )
        self.count, costly = self._reduced(own_counts, dist.ReduceOp.SUM).tolist()
        self.unique, self.batch = costly > 0, tuple(sizes[_DIMS - dims :])
        self.hold("whole_batch", zeros.new_zeros(self.batch), dims=0)  # So that x gets it too.

    def total(self, own: Tensor) -> Tensor:
        return self._reduced(self._widened(own), dist.ReduceOp.SUM)

    def largest(self, own: Tensor) -> Tensor:
        return self._reduced(self._widened(own), dist.ReduceOp.MAX)

    def condition(
        self, point: Iterate, reference_scale: Tensor, otherwise: object = None
    ) -> Condition:
        for block, x in self.each(point.x):
            _refuse_gradient(block.A.matvec(block.prox(block.field(x), x.new_ones(1))))
        _refuse_gradient(self.read("b", reference_scale))
        return Condition(join(point), torch.zeros_like, lambda _: point)

    infeasible, unbounded = Problem.infeasible, Problem.unbounded

    def forms(self) -> Forms:
        return {}

    @property
    def _opaque(self) -> bool:
        return True  # Or ranks could disagree on whether finished samples are dropped.

    def _widened(self, own: Tensor) -> Tensor:
        """The same shape on every rank, whichever of them holds the batched data."""
        return own.expand(torch.broadcast_shapes(own.shape, (*self.batch, 1)))

    def _reduced(self, own: Tensor, how: "dist.ReduceOp.RedOpType") -> Tensor:
        _refuse_gradient(own)
        result = own.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(result, how, group=self.group)
        return result


def _refuse_gradient(value: Tensor) -> None:
    if value.requires_grad and torch.is_grad_enabled():
        raise RuntimeError(
            "A tensor of this DistributedVI requires a gradient, but gradients do not cross "
            "processes. Solve under torch.no_grad(), or use StructuredVI on one process."
        )
