"""Any set of linear constraints as its bounds, equalities and inequalities."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.vectors import join, times
from torchvi.sets.base import Reals, Set
from torchvi.sets.combined import Intersection, Product
from torchvi.sets.flattened import Flattened
from torchvi.sets.groups import Simplices
from torchvi.sets.halfspace import HalfSpace, Hyperplane
from torchvi.sets.knapsack import BoxHyperplane, CappedSimplex
from torchvi.sets.linear import Affine, Polyhedron
from torchvi.sets.simple import Box, NonNegative
from torchvi.sets.simplex import Simplex
from torchvi.sets.transport import TransportPolytope

_BOXES = (Reals, NonNegative, Box)
_ONE_ROW = (Simplex, CappedSimplex, BoxHyperplane, Hyperplane, HalfSpace)


class Rows(NamedTuple):
    """A dense matrix `(*batch, rows, n)` and its right side `(*batch, rows)`."""

    matrix: Tensor
    side: Tensor

    @classmethod
    def stacked(cls, blocks: Sequence["Rows"], like: Tensor) -> "Rows":
        """The blocks one above the other, for vectors shaped as `like`."""
        n = like.shape[-1]
        if not blocks:
            return cls(like.new_zeros(0, n), like.new_zeros(0))
        sides = join([side.expand(*side.shape[:-1], rows.shape[-2]) for rows, side in blocks])
        entries = join([rows.flatten(-2) for rows, _ in blocks])
        return cls(entries.unflatten(-1, (sides.shape[-1], n)), sides)


class LinearForm(NamedTuple):
    """{x : lower ≤ x ≤ upper, Ax = b, Gx ≤ h}. The tensors keep their autograd history."""

    lower: Tensor
    upper: Tensor
    equalities: Rows
    inequalities: Rows

    def is_refuted_by(self, ray: Tensor, size: Tensor) -> Tensor:
        """Whether multipliers of the rows prove the set empty, `(*batch, 1)`.

        By Farkas's lemma they do if ⟨ray, Cx⟩ < ⟨ray, d⟩ within the bounds, for C = [A; G] and
        d = [b; h], and those of G are at most 0. `size` is that of the entries that x should have.
        An entry without a bound is taken to be at most 10⁷ times as large.
        """
        (A, b), (G, h) = self.equalities, self.inequalities
        equality, own = ray.split([b.shape[-1], h.shape[-1]], -1)
        own = own.clamp(max=0)
        normal = times(A.mT, equality) + times(G.mT, own)
        ends = torch.where(normal > 0, self.upper, self.lower)
        ends = ends.where(ends.isfinite(), ends.sign() * 1e7 * size)
        terms = join([b * equality, (h * own).where(own < 0, 0.0), -normal * ends])
        return terms.sum(-1, keepdim=True) > 1e-7 * terms.abs().sum(-1, keepdim=True)


def is_linear(domain: Set) -> bool:
    """Whether `linear_form` can describe a set. A subclass may project in its own way."""
    if type(domain) in (Intersection, Product):
        return all(map(is_linear, domain.members))  # type: ignore[arg-type]
    known = (*_BOXES, *_ONE_ROW, Simplices, Affine, Polyhedron)
    return type(domain) in known or transport_in(domain) is not None


def transport_in(domain: Set) -> TransportPolytope | None:
    """The transport polytope that a set is the flattening of, if it is one."""
    inner = domain.matrix_set if type(domain) is Flattened else None
    return inner if type(inner) is TransportPolytope else None


def bounds_of(domain: Set, like: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds of a linear set that combines no others, `(*batch, n)` or `(*batch, 1)`."""
    if isinstance(domain, BoxHyperplane):
        domain = domain.box
    if isinstance(domain, Box):
        return domain.read("lower", like), domain.read("upper", like)
    free = isinstance(domain, Reals | HalfSpace | Hyperplane | Affine | Polyhedron)
    upper = 1.0 if isinstance(domain, CappedSimplex) else torch.inf
    return like.new_full((1,), -torch.inf if free else 0.0), like.new_full((1,), upper)


def linear_form(domain: Set, like: Tensor) -> LinearForm:
    """The constraints of a set that `is_linear`, on vectors with the length and dtype of `like`."""
    if isinstance(domain, Intersection):
        return _intersection([linear_form(member, like) for member in domain.members], like)
    if isinstance(domain, Product):
        pieces = zip(domain.members, like.split(domain.sizes, -1), strict=True)
        return _product([linear_form(member, piece) for member, piece in pieces], like)
    lower, upper = (t.expand(*t.shape[:-1], like.shape[-1]) for t in bounds_of(domain, like))
    rows, none = Rows.stacked(_rows_of(domain, like), like), Rows.stacked([], like)
    if isinstance(domain, HalfSpace | Polyhedron):
        return LinearForm(lower, upper, none, rows)
    return LinearForm(lower, upper, rows, none)


def _rows_of(domain: Set, like: Tensor) -> list[Rows]:
    if isinstance(domain, BoxHyperplane):
        domain = domain.plane
    if isinstance(domain, Affine | Polyhedron):
        return [Rows(domain.A.to_dense(like), domain.read("b", like))]
    if isinstance(domain, HalfSpace | Hyperplane):
        return [Rows(domain.read("normal", like).unsqueeze(-2), domain.read("offset", like))]
    if isinstance(domain, Simplex | CappedSimplex):
        return [Rows(like.new_ones(1, like.shape[-1]), domain.read("total", like))]
    if isinstance(domain, Simplices):
        owner, count = domain.groups.owner.to(like.device), domain.groups.count
        return [Rows(_indicators(owner, count, like), domain.read("totals", like))]
    if (plans := transport_in(domain)) is not None:
        rows, columns = plans.read("row_sums", like), plans.read("column_sums", like)
        place, m, n = torch.arange(like.shape[-1], device=like.device), rows.shape[-1], plans.size
        return [
            Rows(_indicators(place // n, m, like), rows),
            Rows(_indicators(place % n, n, like), columns),
        ]
    return []


def _indicators(owner: Tensor, count: int, like: Tensor) -> Tensor:
    return (owner == torch.arange(count, device=like.device).unsqueeze(-1)).to(like.dtype)


def _intersection(forms: Sequence[LinearForm], like: Tensor) -> LinearForm:
    lower, upper, equalities, inequalities = zip(*forms, strict=True)
    return LinearForm(
        reduce(torch.maximum, lower),
        reduce(torch.minimum, upper),
        Rows.stacked(equalities, like),
        Rows.stacked(inequalities, like),
    )


def _product(forms: Sequence[LinearForm], like: Tensor) -> LinearForm:
    lower, upper, equalities, inequalities = zip(*forms, strict=True)
    ends = list(accumulate(bound.shape[-1] for bound in lower))

    def diagonal(blocks: Sequence[Rows]) -> Rows:
        widened = [
            Rows(pad(rows, (end - rows.shape[-1], ends[-1] - end)), side)
            for (rows, side), end in zip(blocks, ends, strict=True)
        ]
        return Rows.stacked(widened, like)

    return LinearForm(join(lower), join(upper), diagonal(equalities), diagonal(inequalities))
