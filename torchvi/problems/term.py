"""A map, a set and a penalty on one variable: the whole of a VI, or one block of a structured one.

The stopping test lives here. It asks that x − prox(x − t·g, t), divided by t, be small beside the
size of the terms that make up g. The step t = length / scale is measured at x itself, so the test
means the same in any units of x and of f, and from any start.
"""

import torch
from torch import Tensor

from torchvi._core.part import Part
from torchvi._core.tensors import on_host, require_instance
from torchvi._core.vectors import divide, norm, positive_or, probe_vector
from torchvi.operators.base import LinearOperator
from torchvi.operators.maps import Affine, MapLike, as_map
from torchvi.penalties.base import Penalty
from torchvi.problems.base import Residual
from torchvi.sets.base import Reals, Set, as_set
from torchvi.sets.combined import Product
from torchvi.sets.simple import Box, NonNegative

# The entries at a bound can raise the scale of f to at most this multiple of the free entries'.
_MOST_PINNED = 10.0
# An entry is at its bound if it is nearer than this fraction of a typical entry.
_NEAR = 1e-2
# How many times rtol the rows may be violated by, each relative to its own size.
_MOST_UNEVEN = 100.0


class Term(Part):
    """Holds `f`, `domain` and `penalty`, of which f and the penalty may be None."""

    def __init__(
        self,
        f: MapLike | None,
        domain: Set | None,
        penalty: Penalty | None,
        size: int | None = None,
        sized_by: str = "f",
        allow_complex: bool = False,
    ) -> None:
        super().__init__()
        self.f = None if f is None else as_map(f, "f", size, sized_by)
        size = self.f.size if size is None and self.f is not None else size
        self.domain = as_set(domain, "domain", size, sized_by, allow_complex)
        self.size = self.domain.size if size is None else size
        self.penalty = penalty
        if penalty is not None:
            self._require_proximal(penalty, sized_by)
            self.size = penalty.size if self.size is None else self.size

    def _require_proximal(self, penalty: Penalty, sized_by: str) -> None:
        require_instance(penalty, "penalty")
        if not isinstance(penalty, Penalty) or penalty.dims != 1:
            raise TypeError(
                f"penalty must be a penalty on vectors, but got {type(penalty).__name__}. Pass "
                "penalties.L1(weight), say, and wrap one on matrices in penalties.Flattened."
            )
        if self.size is not None:
            penalty._require_size(self.size, "penalty", sized_by)
        if not penalty._shares_with(self.domain):
            raise ValueError(
                f"penalty {type(penalty).__name__} and domain {type(self.domain).__name__} have "
                "no joint proximal map in closed form. Give each a Block of its own in a "
                "StructuredVI, tied by x₁ − x₂ = 0."
            )

    @property
    def costless(self) -> bool:
        """Whether every point of the domain is as good as any other."""
        return self.f is None and self.penalty is None

    @property
    def penalised(self) -> bool:
        """Whether `prox` is more than the projection onto the domain."""
        return self.penalty is not None

    def field(self, x: Tensor) -> Tensor:
        """f(x), which is zero if there is no f."""
        return torch.zeros_like(x) if self.f is None else self.f(x)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The proximal map of the penalty on the domain. With no penalty, the projection."""
        if self.penalty is None:
            return self.domain.project(x)
        return self.penalty._prox_on(self.domain, x, step)

    def lipschitz(self, like: Tensor) -> Tensor | None:
        """A Lipschitz constant of f, `(*batch, 1)`, if one is known."""
        return like.new_zeros(1) if self.f is None else self.f.lipschitz(like)

    def slope(self, x: Tensor, length: Tensor | None = None) -> Tensor:
        """The Lipschitz constant if it is known, or else a first guess from a secant at x."""
        if (known := self.lipschitz(x)) is not None:
            return known
        reach = 0.01 * positive_or(norm(x) if length is None else length, 1.0)
        offset = reach * probe_vector(x.shape[-1], x).abs()  # Upward, so as to stay in an orthant.
        return positive_or(norm(self.field(x + offset) - self.field(x)) / reach, 0.0)

    def operator_scale(
        self, x: Tensor, value: Tensor, reference_scale: Tensor, dual_term: Tensor | None = None
    ) -> Tensor:
        """The size of the terms that make up `value` = f(x) and `dual_term` = Aᵀλ. They may cancel.

        For f(x) = Mx + q it is near max(‖Mx‖, ‖q‖, ‖Aᵀλ‖).
        """
        with torch.no_grad():
            inner = x.new_zeros(1)
            if self.f is not None:
                delta = torch.finfo(x.dtype).eps ** 0.4
                nearby = x + delta * (reference_scale * (1 + _unit_entries(x) / 2) - x)
                inner = positive_or(norm(self.f(nearby) - value) / delta, 0.0)
            if self.penalty is not None:
                far = torch.where(norm(x) < norm(reference_scale), reference_scale, x)
                inner = inner.maximum(self.penalty._slope(far))
            if dual_term is None:
                return self.free_norm(x, value, value, inner)
            return self.free_norm(x, value - dual_term, value.abs().maximum(dual_term.abs()), inner)

    def free_norm(
        self, x: Tensor, gradient: Tensor, terms: Tensor, least: Tensor | float = 0.0
    ) -> Tensor:
        """max(‖terms‖, least), but not inflated by entries that `gradient` holds at a bound.

        Otherwise one masked score of −1e9 would excuse any error in the other entries.
        """
        slack = _NEAR * norm(x) / max(x.shape[-1], 1) ** 0.5
        pinned = self.domain.pinned(x, gradient, slack)
        free = norm(torch.where(pinned, 0.0, terms)).clamp(min=least)
        return norm(terms).clamp(min=least).minimum(positive_or(_MOST_PINNED * free, torch.inf))

    def step_length(self, x: Tensor, gradient: Tensor, scale: Tensor, length: Tensor) -> Tensor:
        """`length`, or where that is zero, how far the domain lets x move from zero, up to 1."""
        if on_host(x) and (length > 0).all():
            return length
        with torch.no_grad():
            reach = norm(self.prox(x - gradient / scale, 1 / scale))
        return positive_or(length, positive_or(reach, 1.0))

    def stationarity(self, x: Tensor, gradient: Tensor, scale: Tensor, length: Tensor) -> Residual:
        """The residual of ⟨gradient, z − x⟩ ≥ 0 on the domain, in the units of `gradient`."""
        scale = torch.where(scale == 0, 1.0, scale)
        step = self.step_length(x, gradient, scale, length) / scale
        return Residual(norm(x - self.prox(x - step * gradient, step)) / step, scale)


def is_box(domain: Set) -> bool:
    """Whether a set is a product of intervals."""
    if isinstance(domain, Product):
        return all(map(is_box, domain.members))
    return type(domain) in (Reals, NonNegative, Box)


def is_separable(term: Term) -> bool:
    """Whether the proximal map acts on each entry alone, so that its Jacobian is diagonal."""
    return is_box(term.domain) and (term.penalty is None or term.penalty.separable)


def is_affine(term: Term) -> bool:
    """Whether the Jacobian of f is a known constant."""
    return term.f is None or type(term.f) is Affine


def membership(domain: Set, x: Tensor, length: Tensor) -> Residual:
    """The residual of x ∈ domain."""
    return Residual(norm(x - domain.project(x)), length)


@torch.no_grad()
def length_of(x: Tensor, reference_scale: Tensor) -> Tensor:
    """The length that errors in x are measured against."""
    return norm(x).maximum(norm(reference_scale))


@torch.no_grad()
def image_length(A: LinearOperator, x: Tensor, image: Tensor, reference_scale: Tensor) -> Tensor:
    """The size of the terms that make up `image` = Ax, which may cancel at a solution."""
    return norm(image).maximum(
        norm(A.matvec(x.abs().maximum(reference_scale.abs()) * _unit_entries(x)))
    )


@torch.no_grad()
def row_sizes(A: LinearOperator, length: Tensor) -> Tensor:
    """The usual size of each entry of Ax, for an x of that `length`."""
    return A._lengths("rows", length) * (length / max(A.shape[1], 1) ** 0.5)


def by_rows(violation: Tensor, scale: Tensor, rows: Tensor) -> Residual:
    """The residual of constraints whose terms have the size `scale` in all, and `rows` each.

    Its scale shrinks where the violation lies in small rows, so that a large row cannot excuse it.
    """
    value = norm(violation)
    with torch.no_grad():
        relative = norm(divide(violation, rows)) / max(rows.shape[-1], 1) ** 0.5
        return Residual(value, scale.minimum(divide(_MOST_UNEVEN * value, relative, torch.inf)))


def _unit_entries(x: Tensor) -> Tensor:
    """A fixed vector of mixed signs, whose entries have a mean square of 1."""
    return probe_vector(x.shape[-1], x) * x.shape[-1] ** 0.5
