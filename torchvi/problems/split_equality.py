"""The split equality problem, and He and Xu's generalisation of it."""

from collections.abc import Sequence
from typing import cast

from torch import Tensor

from torchvi._core.tensors import Array, Value
from torchvi.operators.algebra import hstack
from torchvi.operators.convert import Matrix, as_operator
from torchvi.problems.base import Form, Forms, Iterate
from torchvi.problems.block import Block
from torchvi.problems.family import Members, as_list
from torchvi.problems.split_feasibility import Feasibility, SplitFeasibility
from torchvi.problems.stacked import StackedBlocks
from torchvi.problems.structured import StructuredVI
from torchvi.sets.base import Set, as_set
from torchvi.sets.combined import Product
from torchvi.sets.simple import Point
from torchvi.sets.stack import Stack


class GeneralizedSplitEquality(StructuredVI, Feasibility):
    """Find xᵢ in `sets[i]` with Σ Aᵢxᵢ = b.

    This is (5.1) of He and Xu, "A projection-based splitting method for structured variational
    inequalities" (2014).

    `Solution.x` is the concatenation of the xᵢ, and `Solution.blocks` splits it.

    Args:
        matrices: the Aᵢ, which all have l rows. For a stack of t sets, `(*batch, t, l, n)`.
        sets: a set, or a `sets.Stack`, for each of them.
        b: the right side, `(*batch, l)` or a number.

    Examples:
        >>> import torchvi as tv
        >>> boxes = [tv.sets.Box(0, 1), tv.sets.Box(0, 2)]
        >>> problem = GeneralizedSplitEquality([[[1.0]], [[2.0]]], boxes, b=5.0)
        >>> tv.solve(problem).x.round(decimals=2)
        tensor([1., 2.])
    """

    def __init__(self, matrices: Sequence[Matrix], sets: Members, b: Value = 0.0) -> None:
        matrices, sets = as_list(matrices, "matrices", "matrices"), as_list(sets, "sets", "sets")
        if not matrices or len(matrices) != len(sets):
            raise ValueError(
                "matrices and sets must be equally long and not empty, but list "
                f"{len(matrices)} and {len(sets)} items."
            )
        super().__init__([_block(i, A, sets[i]) for i, A in enumerate(matrices)], b)
        self.target = Point(b)

    def structured(self) -> Form[StructuredVI]:
        return Form(self)

    def infeasible(self, point: Iterate, earlier: Iterate) -> Tensor:
        joined = self._joined()
        by_images = joined.problem.infeasible(joined.lift(point), joined.lift(earlier))
        return super().infeasible(point, earlier) | by_images

    def forms(self) -> Forms:
        return {SplitFeasibility: self._joined}

    def _joined(self) -> Form[SplitFeasibility]:
        """[A₁, …, Aₘ]x ∈ {b} on the product of the sets: (5.24) of Dong, Ke, He and Qin."""
        product = Product([block.domain for block in self.blocks], self.sizes)
        return Form(
            SplitFeasibility(hstack([block.A for block in self.blocks]), product, self.target),
            lambda point: Iterate.primal(point.x),
            lambda point: Iterate.primal(point.x).with_multipliers(self.multipliers),
        )


class SplitEquality(GeneralizedSplitEquality):
    """Find x in C and y in Q with Ax = By. `Solution.blocks` is (x, y).

    See Dong, Ke, He and Qin, "A new relaxed projection and its applications" (2021).

    Args:
        A: a matrix or operator, of shape (l, n).
        B: a matrix or operator, of shape (l, m).
        C: a set in ℝⁿ.
        Q: a set in ℝᵐ.

    Examples:
        >>> from torchvi import sets, solvers
        >>> problem = SplitEquality([[1.0]], [[2.0]], sets.Box(0, 2), sets.Box(1, 3))
        >>> solvers.ProjSM()(problem).x.round(decimals=3)
        tensor([2., 1.])
    """

    def __init__(self, A: Matrix, B: Matrix, C: Set, Q: Set) -> None:
        left, right = as_operator(A, "A"), as_operator(B, "B")
        if left.shape[0] != right.shape[0]:
            raise ValueError(
                f"A and B must have equally many rows, but have shapes {left.shape} and "
                f"{right.shape}."
            )
        C = as_set(C, "C", left.shape[1], "the input of A")
        super().__init__([left, -right], [C, as_set(Q, "Q", right.shape[1], "the input of B")])


def _block(i: int, A: Matrix, item: Set | Stack | None) -> Block:
    name = f"matrices[{i}]"
    if not isinstance(item, Stack):
        A = as_operator(A, name)
        return Block(A, domain=as_set(item, f"sets[{i}]", A.shape[1], f"the input of {name}"))
    if (block := StackedBlocks(cast(Array, A), domain=item.members)).count != item.count:
        raise ValueError(
            f"sets[{i}] stacks {item.count} sets, but {name} holds {block.count} matrices."
        )
    return block
