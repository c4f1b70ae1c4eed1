"""Many like blocks as one, and adaptors between `(*batch, t, n)` and flat vectors."""

from typing import cast

import torch
from torch import Tensor

from torchvi._core.tensors import Array, as_tensor
from torchvi._core.vectors import norm
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.maps import Map, MapLike
from torchvi.penalties.base import Penalty
from torchvi.problems.block import Block
from torchvi.problems.family import MapFamily, SetFamily
from torchvi.problems.term import Term
from torchvi.sets.base import Set, as_set
from torchvi.sets.stack import Stack


class StackedBlocks(Block):
    """t like blocks, with Σ Aᵢxᵢ in the constraint, evaluated together in one call.

    To a solver they are one block. `Solution.blocks` gives them as `(*batch, t, n)`.

    Args:
        A: the matrices, `(*batch, t, l, n)`.
        f: a monotone function or module from `(*batch, t, n)` to the same shape, row by row.
        domain: a set whose last batch dimension, if it has one, counts the blocks.
        penalty: a penalty of that kind.

    Examples:
        >>> from torchvi import problems, solvers
        >>> shares = StackedBlocks(torch.ones(4, 1, 1), f=lambda x: x)
        >>> solvers.ProjSM()(problems.StructuredVI([shares], 2.0)).blocks[0].mT.round(decimals=3)
        tensor([[0.5000, 0.5000, 0.5000, 0.5000]])
    """

    def __init__(
        self,
        A: Array,
        f: MapLike | None = None,
        domain: Set | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        if len(shape := as_tensor(A, "A").shape) < 3 or shape[-3] == 0:
            raise ValueError(
                f"A must hold one or more matrices, (*batch, t, l, n), but has shape "
                f"{tuple(shape)}. For a single matrix use problems.Block."
            )
        count, width = shape[-3], shape[-1]
        one = Term(f, domain, penalty, width, "the input of A")
        members = [Stack(as_set(domain, "domain"), count)]
        super().__init__(
            _SideBySide(A, shape),
            None if f is None else FlatMap(MapFamily([one.f], "f", members, width), count),
            FlatSet(SetFamily(members, "domain")),
        )
        self.penalty = None if penalty is None else _FlatPenalty(penalty, count)
        self.count = count

    def shaped(self, x: Tensor) -> Tensor:
        return _rows(x, self.count)


class FlatSet(Set):
    """The product of a family's sets."""

    def __init__(self, family: SetFamily) -> None:
        super().__init__()
        self.family = family

    def project(self, x: Tensor) -> Tensor:
        return self.family.project(_rows(x, self.family.count)).flatten(-2)

    def cut(self, at: Tensor, x: Tensor) -> Tensor:
        count = self.family.count
        return self.family.cut(_rows(at, count), _rows(x, count)).flatten(-2)

    def pinned(self, x: Tensor, gradient: Tensor, slack: Tensor) -> Tensor:
        count = self.family.count
        return self.family.pinned(
            _rows(x, count), _rows(gradient, count), slack[..., None]
        ).flatten(-2)


class FlatMap(Map):
    """The product of a family's maps."""

    def __init__(self, family: Map, count: int) -> None:
        super().__init__()
        self.family, self.count = family, count

    @property
    def is_gradient(self) -> bool:  # type: ignore[override]
        return self.family.is_gradient

    def forward(self, x: Tensor) -> Tensor:
        return self.family(_rows(x, self.count)).flatten(-2)

    def lipschitz(self, like: Tensor) -> Tensor | None:
        each = self.family.lipschitz(like)
        return None if each is None else each.amax(-2)


class _FlatPenalty(Penalty):
    _takes_dims = 1

    def __init__(self, members: Penalty, count: int) -> None:
        super().__init__()
        self.members, self.count = members, count

    def value(self, x: Tensor) -> Tensor:
        return self.members.value(_rows(x, self.count)).sum(-2)

    def prox(self, x: Tensor, step: Tensor | float = 1.0) -> Tensor:
        step = step.unsqueeze(-1) if isinstance(step, Tensor) else step
        return self.members.prox(_rows(x, self.count), step).flatten(-2)

    def _prox_on(self, domain: Set, x: Tensor, step: Tensor | float) -> Tensor:
        step = step.unsqueeze(-1) if isinstance(step, Tensor) else step
        stack = cast(FlatSet, domain).family.groups[0]
        members = stack.members if isinstance(stack, Stack) else cast(Set, stack)
        return self.members._prox_on(members, _rows(x, self.count), step).flatten(-2)

    def _slope(self, x: Tensor) -> Tensor:
        return norm(self.members._slope(_rows(x, self.count)).squeeze(-1))


class _SideBySide(LinearOperator):
    """[A₁, …, Aₜ], from matrices that stay where they are, so that they can be trained."""

    def __init__(self, matrices: Array, shape: torch.Size) -> None:
        super().__init__((shape[-2], shape[-3] * shape[-1]))
        self.count = shape[-3]
        self.hold("matrices", matrices, dims=3)

    def matvec(self, x: Tensor) -> Tensor:
        return torch.einsum("...tln,...tn->...l", self.read("matrices", x), _rows(x, self.count))

    def rmatvec(self, y: Tensor) -> Tensor:
        return torch.einsum("...tln,...l->...tn", self.read("matrices", y), y).flatten(-2)

    def to_dense(self, like: Tensor | None = None) -> Tensor:
        return self.read("matrices", self._like(like)).transpose(-3, -2).flatten(-2)

    def _norm(self, like: Tensor) -> Tensor:
        return Dense(self.to_dense(like)).norm(like)


def _rows(x: Tensor, count: int) -> Tensor:
    return x.unflatten(-1, (count, x.shape[-1] // count))
