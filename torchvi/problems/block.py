"""One variable of a structured VI."""

from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi.operators.convert import Matrix, as_operator
from torchvi.operators.maps import MapLike
from torchvi.penalties.base import Penalty
from torchvi.problems.term import Term
from torchvi.sets.base import Set


class Block(Term):
    """A variable xᵢ, with its matrix Aᵢ in the constraint Σ Aᵢxᵢ = b.

    Args:
        A: the matrix or operator, of shape (l, nᵢ).
        f: a monotone function or module of this block alone. None means zero.
        domain: the set that it lies in. None means all of ℝⁿ.
        penalty: a convex function of it with a proximal map. None means zero.

    Examples:
        Minimise ½‖x‖² over x ≥ 0 with x₁ − x₂ = 1:

        >>> import torchvi as tv
        >>> block = Block([[1.0, -1.0]], f=lambda x: x, domain=tv.sets.NonNegative())
        >>> tv.solve(tv.problems.StructuredVI([block], b=1.0)).x.round(decimals=3)
        tensor([1., 0.])
    """

    size: int

    def __init__(
        self,
        A: Matrix,
        f: MapLike | None = None,
        domain: Set | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        operator = as_operator(A, "A", allow_complex=True)
        super().__init__(f, domain, penalty, operator.shape[1], "the input of A", True)
        self.A = operator
        batch_shape(self)

    def shaped(self, x: Tensor) -> Tensor:
        """This block's part of a flat vector, as the user sees it in `Solution.blocks`."""
        return x
