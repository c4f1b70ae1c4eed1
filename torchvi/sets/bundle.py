"""The projection onto half-spaces that arrive one at a time."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.vectors import divide, dot, norm, square

# A unit normal this close to the span of the others counts as lying in it.
_DEPENDENT = 1e-11
_MORE_SLOTS = 16


class Bundle:
    """Goldfarb and Idnani's dual active-set method for the point nearest to x, in float64.

    `point` is always the projection of x onto the cuts ⟨normal, z⟩ ≤ offset in the bundle. Those
    are independent and all tight, and a slot without one holds zeros. `inverse` is the transposed
    pseudo-inverse of `normals`, which a rank-one update keeps current. Each cut carries a tag, a
    vector shaped like `tag` by which the caller knows it. Slots are added as they are needed.
    """

    def __init__(self, x: Tensor, tag: Tensor) -> None:
        self.x = self.point = x.double()
        self.tags = tag.new_zeros(*x.shape[:-1], 1, tag.shape[-1])
        self.normals = self.x.new_zeros(*x.shape[:-1], 1, x.shape[-1])
        self.inverse = torch.zeros_like(self.normals)
        self.offsets = self.x.new_zeros(*x.shape[:-1], 1)
        self.multipliers = torch.zeros_like(self.offsets)
        self.used = torch.zeros_like(self.offsets, dtype=torch.bool)
        self.empty = torch.zeros_like(self.used)

    def add(
        self, normal: Tensor, excess: Tensor, tag: Tensor, offset: Tensor | None = None
    ) -> None:
        """Take in the cut of unit `normal` that `point` exceeds by `excess`, where that is > 0.

        A cut that contradicts the others sets `empty`. Give its `offset` if that is known, since
        a huge point would round it away.
        """
        if self.used.shape[-1] < normal.shape[-1] and self.used.all(-1).any():
            self.resize(min(self.used.shape[-1] + _MORE_SLOTS, normal.shape[-1]))
        offset = dot(normal, self.point) - excess if offset is None else offset
        pending, weight = excess > 0, torch.zeros_like(excess)
        normal = torch.where(pending, normal, 0.0)
        slots = torch.arange(self.used.shape[-1], device=normal.device)
        for _ in range(len(slots) + 1):  # Each pass but the last drops a cut.
            shares, across = self._split(normal)
            height = square(across)
            independent = (height > _DEPENDENT**2) & ~self.used.all(-1, keepdim=True)
            to_cut = torch.where(independent, excess / height, torch.inf)
            ratios = torch.where(shares > _DEPENDENT, self.multipliers / shares, torch.inf)
            to_zero, leaving = ratios.min(-1, keepdim=True)
            length = to_cut.minimum(to_zero)
            self.empty = self.empty | (pending & length.isinf())
            pending = pending & length.isfinite()
            length = torch.where(pending, length, 0.0)
            self.point = self.point - length * across
            self.multipliers = (self.multipliers - length * shares).clamp(min=0)
            weight, excess = weight + length, excess - length * height

            enters = pending & (to_cut <= to_zero)
            free = self.used.byte().argmin(-1, keepdim=True)
            chosen = torch.where(enters, free, leaving)
            slot = pending & (slots == chosen)
            row = torch.where(enters, divide(across, height), _row(self.inverse, leaving))
            overlap = torch.where(enters, shares, divide(_times(self.inverse, row), square(row)))
            self.inverse.addcmul_((overlap * pending).unsqueeze(-1), row.unsqueeze(-2), value=-1)
            for matrix, new in ((self.inverse, row), (self.normals, normal), (self.tags, tag)):
                kept = torch.where(pending, new * enters, _row(matrix, chosen))
                matrix.scatter_(-2, _index(matrix, chosen), kept.unsqueeze(-2))
            self.offsets = torch.where(slot, offset.where(enters, 0.0), self.offsets)
            self.multipliers = torch.where(slot, weight * enters, self.multipliers)
            self.used = torch.where(slot, enters, self.used)
            pending = pending & ~enters
            if not pending.any():
                break
        self.point = self.point - _times(self.inverse.mT, self._slack())  # Undo any drift.

    def resize(self, slots: int) -> None:
        """Have so many slots in all. Those at the end, which come or go, are empty."""
        more = slots - self.used.shape[-1]
        self.normals, self.inverse, self.tags = (
            pad(matrix, (0, 0, 0, more)) for matrix in (self.normals, self.inverse, self.tags)
        )
        self.offsets, self.multipliers, self.used = (
            pad(vector, (0, more)) for vector in (self.offsets, self.multipliers, self.used)
        )

    def merge(self, where: Tensor, tag: Tensor) -> None:
        """Replace the cuts of some samples by the one cut that has the same projection."""
        gap = self.x - self.point
        normal = divide(gap, norm(gap))
        first = torch.arange(self.used.shape[-1], device=gap.device) == 0
        rows = first.unsqueeze(-1) * normal.unsqueeze(-2)
        self.normals = torch.where(where.unsqueeze(-1), rows, self.normals)
        self.inverse = torch.where(where.unsqueeze(-1), rows, self.inverse)
        self.offsets = torch.where(where, first * dot(normal, self.point), self.offsets)
        self.multipliers = torch.where(where, first * norm(gap), self.multipliers)
        self.used = torch.where(where, first, self.used)
        self.tags = torch.where(where.unsqueeze(-1), tag.unsqueeze(-2), self.tags)

    def drift(self) -> Tensor:
        """How far rounding has taken `point` from the projection onto the cuts."""
        combination = _times(self.normals.mT, self.multipliers)
        return norm(self._split(self.x - self.point - combination)[1]) + norm(self._slack())

    def _slack(self) -> Tensor:
        return _times(self.normals, self.point) - self.offsets

    def _split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """v as a combination of the normals, and the part that is orthogonal to them."""
        shares = _times(self.inverse, v)
        across = v - _times(self.normals.mT, shares)
        more = _times(self.inverse, across)
        return shares + more, across - _times(self.normals.mT, more)


def _times(matrix: Tensor, v: Tensor) -> Tensor:
    return (v.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def _index(matrix: Tensor, slot: Tensor) -> Tensor:
    return slot.unsqueeze(-1).expand(*slot.shape, matrix.shape[-1])


def _row(matrix: Tensor, slot: Tensor) -> Tensor:
    return matrix.gather(-2, _index(matrix, slot)).squeeze(-2)
