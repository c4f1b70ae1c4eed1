"""The problems of Censor, Gibali and Reich, "The split variational inequality problem"."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchvi._core.tensors import Array
from torchvi._core.vectors import positive_or, probe_vector
from torchvi.operators.convert import Matrix, as_operator
from torchvi.operators.diagonal import Identity
from torchvi.operators.maps import Gradient, MapLike, as_map
from torchvi.problems.base import Condition, Forms, Iterate, Residual
from torchvi.problems.consensus import nonempty
from torchvi.problems.constrained import ConstrainedVI
from torchvi.problems.family import MapFamily, Members, SetFamily, copies
from torchvi.problems.product_space import product_form
from torchvi.problems.term import Term, image_length, length_of
from torchvi.problems.weighted import Weighted
from torchvi.sets.base import Set, as_set


class Side(Term):
    """The VIs on one side of A. It acts on `(*batch, t, n)`, with a row for each of them."""

    f: MapFamily
    domain: SetFamily

    def __init__(self, maps: Sequence[MapLike | None], name: str, sets: Members, family: SetFamily):
        super().__init__(MapFamily(maps, name, sets, family.size), family, None)
        self.count = family.count

    def sizes(self, x: Tensor, reference_scale: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of `stationarity` at one point x, with each VI in its own units."""
        rows, near = copies(x, self.count), copies(reference_scale, self.count)
        value = self.field(rows)
        return rows, value, self.operator_scale(rows, value, near), length_of(rows, near)


class MultipleSetSplitVI(Weighted):
    """Find x that solves every VI(fᵢ, Cᵢ), with Ax solving every VI(gⱼ, Qⱼ).

    This is (5.24) of Censor, Gibali and Reich, "The split variational inequality problem" (2010).

    Args:
        A: a matrix or operator, of shape (m, n).
        f: a monotone function for each item of C, or None for zero. That of a `sets.Stack` takes
            all of its rows at once, `(*batch, t, n)`.
        C: a list of sets in ℝⁿ. None means all of ℝⁿ.
        g: a function for each item of Q.
        Q: a list of sets in ℝᵐ.
        weights: the positive αᵢ and then the βⱼ of Algorithm 5.4, `(*batch, t)` for t VIs in all.
            The default is αᵢ = 1/t and βⱼ = 1/(t‖A‖²).

    Examples:
        Here x must lie in two intervals, and 2x must be a zero of g:

        >>> import torchvi as tv
        >>> C = [tv.sets.Box(0, 2), tv.sets.Box(1, 3)]
        >>> problem = MultipleSetSplitVI([[2.0]], [None, None], C, [lambda y: y - 3], [None])
        >>> tv.solve(problem).x.round(decimals=2)
        tensor([1.5000])
    """

    unique = False

    def __init__(
        self,
        A: Matrix,
        f: Sequence[MapLike | None],
        C: Members,
        g: Sequence[MapLike | None],
        Q: Members,
        weights: Array | None = None,
    ) -> None:
        super().__init__()
        self.A = as_operator(A, "A")
        rows, self.size = self.A.shape
        self.source = Side(f, "f", C, SetFamily(C, "C", self.size, "the input of A"))
        self.image = Side(g, "g", Q, SetFamily(Q, "Q", rows, "the output of A"))
        self._hold_weights(weights, self.source.count, self.image.count)

    def measure(self, point: Iterate, reference_scale: Tensor) -> Residual:
        pairs = self._sides(point.x, reference_scale)
        residuals = (side.stationarity(*side.sizes(*at)) for side, *at in pairs)
        return Residual.of([Residual(*(t.squeeze(-1) for t in each)) for each in residuals])

    def condition(self, point: Iterate, reference_scale: Tensor) -> Condition:
        steps = {}
        with torch.no_grad():
            for side, *at in self._sides(point.x, reference_scale):
                rows, value, scale, length = side.sizes(*at)
                scale = positive_or(scale, 1.0)
                steps[side] = side.step_length(rows, value, scale, length) / scale

        def gap(side: Side, x: Tensor, weights: Tensor) -> Tensor:
            rows, step = copies(x, side.count), steps.get(side, x.new_ones(1))
            gaps = rows - side.prox(rows - step * side.field(rows), step)
            return (weights.to(x).unsqueeze(-1) * gaps).sum(-2)

        def function(x: Tensor) -> Tensor:
            a, b = self.split_weights()
            return gap(self.source, x, a) + self.A.rmatvec(gap(self.image, self.A.matvec(x), b))

        return Condition(point.x, function, Iterate.primal)

    def forms(self) -> Forms:
        A = self.A if self.image.count else Identity(self.size or 1)
        sides = [(side.f, side.domain) for side in (self.source, self.image)]
        return {ConstrainedVI: lambda: product_form(A, *sides)}

    def _sides(self, x: Tensor, reference_scale: Tensor) -> list[tuple[Side, Tensor, Tensor]]:
        """Each side that has any VIs, with its point and the reference scale of that point."""
        sides = [(self.source, x, reference_scale)] if self.source.count else []
        if self.image.count:
            image = self.A.matvec(x)
            near = image_length(self.A, x, image, reference_scale) * probe_vector(
                image.shape[-1], x
            )
            sides.append((self.image, image, near))
        return sides


class SplitVI(MultipleSetSplitVI):
    """Find x that solves VI(f, C), with Ax solving VI(g, Q).

    This is (1.1)–(1.2) of Censor, Gibali and Reich, "The split variational inequality problem"
    (2010).

    Both must hold by themselves. For a trade-off between f and g, use a `StructuredVI`.

    Args:
        A: a matrix or operator, of shape (m, n).
        f: a monotone function or module on ℝⁿ. None means zero.
        C: a set in ℝⁿ. None means all of it.
        g: a monotone function or module on ℝᵐ. None means zero.
        Q: a set in ℝᵐ. None means all of it.

    Examples:
        Every x in the box solves the first VI, and the second asks for x₁ + x₂ = 2:

        >>> import torchvi as tv
        >>> problem = SplitVI([[1.0, 1.0]], None, tv.sets.Box(0, 1), lambda y: y - 2, None)
        >>> tv.solve(problem).x.round(decimals=2)
        tensor([1., 1.])
    """

    def __init__(
        self, A: Matrix, f: MapLike | None, C: Set | None, g: MapLike | None, Q: Set | None
    ) -> None:
        A = as_operator(A, "A")
        source, image = (A.shape[1], "the input of A"), (A.shape[0], "the output of A")
        f = None if f is None else as_map(f, "f", *source)
        g = None if g is None else as_map(g, "g", *image)
        super().__init__(A, [f], [as_set(C, "C", *source)], [g], [as_set(Q, "Q", *image)])

    def project(self, x: Tensor) -> Tensor:
        return self.source.domain.project(x.unsqueeze(-2)).squeeze(-2)


class SplitMinimization(SplitVI):
    """Find x that minimises F over C, with Ax minimising G over Q.

    This is (6.11)–(6.12) of Censor, Gibali and Reich, "The split variational inequality problem"
    (2010).

    Autograd finds the gradients of F and G.

    Args:
        A: a matrix or operator, of shape (m, n).
        F: a smooth convex function from `(*batch, n)` to `(*batch,)`.
        C: a set in ℝⁿ. None means all of it.
        G: a smooth convex function from `(*batch, m)` to `(*batch,)`.
        Q: a set in ℝᵐ. None means all of it.

    Examples:
        >>> import torchvi as tv
        >>> def F(x):
        ...     return (x[..., 0] - 1) ** 2
        >>> def G(y):
        ...     return (y[..., 0] - 3) ** 2
        >>> tv.solve(SplitMinimization([[1.0, 1.0]], F, None, G, None)).x.round(decimals=2)
        tensor([1., 2.])
    """

    def __init__(
        self,
        A: Matrix,
        F: Callable[[Tensor], Tensor],
        C: Set | None,
        G: Callable[[Tensor], Tensor],
        Q: Set | None,
    ) -> None:
        super().__init__(A, Gradient(F), C, Gradient(G), Q)


class SplitZeros(SplitVI):
    """Find x with f(x) = 0 and g(Ax) = 0, for monotone f and g.

    This is (6.13) of Censor, Gibali and Reich, "The split variational inequality problem" (2010).

    Args:
        A: a matrix or operator, of shape (m, n).
        f: a monotone function or module from `(*batch, n)` to the same shape.
        g: a monotone function or module from `(*batch, m)` to the same shape.

    Examples:
        f is zero on x ≤ 1, and g asks for x₁ + x₂ = 2:

        >>> import torchvi as tv
        >>> problem = SplitZeros([[1.0, 1.0]], lambda x: (x - 1).relu(), lambda y: y - 2)
        >>> tv.solve(problem).x.round(decimals=2)
        tensor([1., 1.])
    """

    def __init__(self, A: Matrix, f: MapLike, g: MapLike) -> None:
        super().__init__(A, f, None, g, None)


class CommonVIPoint(MultipleSetSplitVI):
    """Find x that solves every VI(fᵢ, setsᵢ).

    This is (6.5) of Censor, Gibali and Reich, "The split variational inequality problem" (2010).

    Args:
        f: a monotone function for each set, or None for zero. That of a `sets.Stack` takes all of
            its rows at once, `(*batch, t, n)`.
        sets: a list of sets. None means all of ℝⁿ.

    If nothing fixes n, the solver needs a starting point.

    Examples:
        >>> import torch
        >>> import torchvi as tv
        >>> problem = CommonVIPoint([lambda x: x - 2, None], [tv.sets.Box(0, 1), tv.sets.Box(1, 3)])
        >>> tv.solve(problem, init=torch.zeros(1)).x.round(decimals=2)
        tensor([1.])
    """

    def __init__(self, f: Sequence[MapLike | None], sets: Members) -> None:
        source = Side(f, "f", sets, nonempty(SetFamily(sets, "sets")))
        super().__init__(Identity(source.size or 1), [None], [None], [], [])
        self.source, self.size = source, source.size
        self._hold_weights(None, source.count, 0)
