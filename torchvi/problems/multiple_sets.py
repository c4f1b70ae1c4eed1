"""Feasibility problems with many sets.

Equation numbers are from Kou, Li and Wang, "A new criterion for an inexact parallel splitting
augmented Lagrangian method".
"""

from torch import Tensor

from torchvi._core.tensors import Array
from torchvi._core.vectors import square
from torchvi.operators.convert import Matrix, as_operator
from torchvi.operators.diagonal import Identity
from torchvi.operators.maps import Map
from torchvi.problems.base import Form, Forms, Iterate, Residual
from torchvi.problems.block import Block
from torchvi.problems.consensus import consensus_form, largest_distance, nonempty
from torchvi.problems.family import Members, SetFamily, copies
from torchvi.problems.split_feasibility import Feasibility, SplitFeasibility, image_form
from torchvi.problems.stacked import FlatSet
from torchvi.problems.structured import StructuredVI
from torchvi.problems.term import image_length, length_of, membership
from torchvi.problems.weighted import Weighted, WeightedCopies
from torchvi.sets.base import Set, as_set
from torchvi.sets.combined import Product


class MultipleSetSplitFeasibility(Weighted, Feasibility):
    """Find x in `domain` and in every Cᵢ, with Ax in every Qⱼ.

    This is (45) of Kou, Li and Wang, "A new criterion for an inexact parallel splitting augmented
    Lagrangian method" (2015).

    Most methods minimise the `proximity` over the domain. So if the sets do not meet, x tends to
    the best compromise, and the status says that it is no solution.

    Args:
        A: a matrix or operator, of shape (m, n).
        C: a list of sets in ℝⁿ. Here and in Q, a `sets.Stack` stands for all of its members.
        Q: a list of sets in ℝᵐ.
        weights: the positive aᵢ and then the bⱼ of the proximity, `(*batch, t)` for t sets in all.
            The default is aᵢ = 1/t and bⱼ = 1/(t‖A‖²), which suits A at any scale.
        domain: a set that the iterates are projected onto. None means all of ℝⁿ.

    Examples:
        >>> from torchvi import sets
        >>> C, Q = [sets.Box(0, 1)], [sets.Box(2, 3)]
        >>> problem = MultipleSetSplitFeasibility([[2.0]], C, Q, weights=[1, 1])
        >>> problem.proximity([[0.0], [1.0]])
        tensor([2., 0.])
    """

    def __init__(
        self,
        A: Matrix,
        C: Members,
        Q: Members,
        weights: Array | None = None,
        domain: Set | None = None,
    ) -> None:
        super().__init__()
        self.A = as_operator(A, "A")
        rows, self.size = self.A.shape
        self.C = SetFamily(C, "C", self.size, "the input of A")
        self.Q = SetFamily(Q, "Q", rows, "the output of A")
        self.domain = as_set(domain, "domain", self.size, "the input of A")
        self._hold_weights(weights, self.C.count, self.Q.count)

    def proximity(self, x: Array) -> Tensor:
        """The proximity function (46): ½ Σ aᵢ dist(x, Cᵢ)² + ½ Σ bⱼ dist(Ax, Qⱼ)².

        Args:
            x: the points, `(*batch, n)`.

        Returns:
            Its value at each, `(*batch,)`. It is differentiable.
        """
        point = self.as_iterate(x, None, "x").x
        form = self._product(point.shape[-1]).problem
        image = form.A.matvec(point)
        return square(image - form.Q.project(image)).squeeze(-1) / 2

    def project(self, x: Tensor) -> Tensor:
        return self.domain.project(x)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        x, length = point.x, length_of(point.x, reference_scale)
        parts = [membership(self.domain, x, length)]
        if self.C.count:
            parts.append(largest_distance(self.C, x, length))
        if self.Q.count:
            image = self.A.matvec(x)
            parts.append(
                largest_distance(self.Q, image, image_length(self.A, x, image, reference_scale))
            )
        return Residual.of(parts)

    def forms(self) -> Forms:
        return {SplitFeasibility: lambda: self._product(self.size or 1), StructuredVI: self._split}

    def structured(self) -> Form[StructuredVI]:
        return self._product(self.size or 1).problem.structured()

    def _product(self, size: int) -> Form[SplitFeasibility]:
        """(5.26)–(5.28) of Censor, Gibali and Reich. Its ½ dist(Ax, Q)² is the proximity."""
        weighted = WeightedCopies(self.A if self.Q.count else Identity(size), *self.split_weights())
        pairs = ((self.C, size), (self.Q, weighted.A.shape[0]))
        pieces = {FlatSet(family): family.count * width for family, width in pairs if family.count}
        product = Product(list(pieces), list(pieces.values()))
        return Form(SplitFeasibility(weighted, self.domain, _WeightedProduct(product, weighted)))

    def _split(self) -> Form[StructuredVI]:
        """(48): each half of the proximity on a block of its own, tied by Ax − y = 0."""
        a, b = self.split_weights()
        blocks = [
            Block(self.A, _ProximityGradient(self.C, a), self.domain),
            Block(Identity(self.A.shape[0], -1.0), _ProximityGradient(self.Q, b)),
        ]
        return image_form(blocks)


class ConvexFeasibility(MultipleSetSplitFeasibility):
    """Find a point in every one of `sets`.

    That is x ∈ C₁ ∩ … ∩ Cₜ. Splitting methods solve it in the form (5.6) of He and Xu, "A
    projection-based splitting method for structured variational inequalities" (2014).

    If no set fixes the size of x, the solver needs a starting point.

    Args:
        sets: a list of sets in ℝⁿ. A `sets.Stack` stands for all of its members.

    Examples:
        >>> from torchvi import sets, solvers
        >>> solvers.ProjSM()(ConvexFeasibility([sets.Box(0, 1), sets.Point([1.0])])).converged
        tensor(True)
    """

    def __init__(self, sets: Members) -> None:
        family = nonempty(SetFamily(sets, "sets"))
        super().__init__(Identity(family.size or 1), [None], [])
        self.C, self.size = family, family.size
        self._hold_weights(None, family.count, 0)

    def _split(self) -> Form[StructuredVI]:
        return consensus_form(self.C, self.size or 1)


class _ProximityGradient(Map):
    """The gradient of ½ Σ wᵢ dist(x, Cᵢ)²."""

    is_gradient = True

    def __init__(self, family: SetFamily, weights: Tensor) -> None:
        super().__init__()
        self.family = family
        self.hold("weights", weights, dims=1)
        self._adaptable.add("weights")

    def forward(self, x: Tensor) -> Tensor:
        rows = copies(x, self.family.count)
        weights = self.read("weights", x).unsqueeze(-2)
        return (weights @ (rows - self.family.project(rows))).squeeze(-2)

    def lipschitz(self, like: Tensor) -> Tensor:
        return self.read("weights", like).sum(-1, keepdim=True)


class _WeightedProduct(Set):
    """A product of sets, each scaled by the root of its weight."""

    def __init__(self, product: Set, weighted: WeightedCopies) -> None:
        super().__init__()
        self.product, self.weighted = product, weighted

    def project(self, x: Tensor) -> Tensor:
        roots = self.weighted.roots(x)
        return roots * self.product.project(x / roots)

    def cut(self, at: Tensor, x: Tensor) -> Tensor:
        roots = self.weighted.roots(x)
        return roots * self.product.cut(at / roots, x / roots)
