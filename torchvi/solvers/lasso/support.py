"""Least squares on each sample's support, in tensor operations.

On one support with fixed signs, the solution is linear in the penalty λ. The homotopy, the check of
its answer and the backward pass all work from the factors of that small system. Arrays with an
entry for each column of A stay in the data's dtype, and the factors are in float64.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvi._core.vectors import dot, norm
from torchvi.solvers.lasso.inputs import Scaled, at

FREE = 1e-24
"""A weight that stands for 0 along the homotopy, so that its column enters before any other."""


class Segment(NamedTuple):
    """The solution on one support, as a function of λ.

    Its residual is `images[:, 0]` + λ · `images[:, 1]`, and likewise −x in `entries`.
    """

    images: Tensor
    entries: Tensor
    penalty: Tensor
    """The λ at which this support meets the level, or 0 if there is none."""


class Support:
    """Each sample's columns C in slots, with W such that Q = WC has orthonormal rows.

    Then the inverse of the Hessian is WᵀW. The rows of `factor` are those of Q and W side by side,
    so one rank-one update changes both. The column of W at an empty slot is a unit vector that is
    orthogonal to all others. With l2, rows are orthonormal once a slot's ridge is counted too.
    """

    def __init__(self, data: Scaled, signs: Tensor, members: Tensor, size: int, spare: int) -> None:
        """Factor the columns that `members` marks, which are at most `size` for each sample."""
        self.data, self.m, self.empty = data, data.y.shape[-1], signs.shape[-1] - 1
        # Factors that have twice the digits of the data can spare a second orthogonalisation.
        self.twice = data.y.dtype == data.columns.dtype
        self.eps = torch.finfo(data.y.dtype).eps
        taken, index = members.float().topk(size)
        self.index = F.pad(index.masked_fill(taken == 0, self.empty), (0, spare), value=self.empty)
        self.signs = signs.gather(1, self.index).to(data.y)
        self.ridge = None if data.l2 is None else data.ridge(self.index)
        self.factor = self._factored()
        self.weights, self.squared_level = data.weights.nan_to_num(posinf=0.0), data.level.square()
        self.sides = self.factor.new_zeros(len(signs), 2, self.factor.shape[-1])
        self.sides[:, 0, : self.m] = -data.y
        self.sides[:, 1, self.m :] = self.signs * at(self.weights, self.index)

    def _factored(self) -> Tensor:
        """Shifted Cholesky QR (Fukaya and others, 2020), since a batched QR is a loop on CUDA."""
        C, slots = self.columns(self.index), self.index.shape[-1]
        ridge = (self.index == self.empty).to(C) + (0 if self.ridge is None else self.ridge)
        lengths = (C.square().sum(-1) + ridge).sqrt()
        identity = torch.eye(slots, dtype=C.dtype, device=C.device).expand(len(C), -1, -1)
        factor = torch.cat([C, identity], -1).div_(lengths.unsqueeze(-1))
        metric = F.pad(ridge, (self.m, 0), value=1.0).unsqueeze(1)
        for shift in [8 * slots * self.eps, 0.0, 0.0][: 2 + self.twice]:
            gram = torch.baddbmm(identity, factor * metric, factor.mT, beta=shift)
            lower, failed = torch.linalg.cholesky_ex(gram)
            lower.masked_fill_(failed.view(-1, 1, 1) != 0, torch.nan)
            factor = torch.linalg.solve_triangular(lower, factor, upper=False)
        return factor.contiguous()

    def columns(self, index: Tensor) -> Tensor:
        """The columns at `index`, weighted by row and in the factors' dtype."""
        return self.data.weighted(self.data.gather(index).to(self.data.y))

    @property
    def W(self) -> Tensor:
        """W, with zeros at the empty slots."""
        return self.factor[..., self.m :] * (self.index != self.empty).unsqueeze(1)

    def lengths(self) -> Tensor:
        """The length of each slot's column, with its ridge."""
        squares = self.columns(self.index).square().sum(-1)
        return (squares if self.ridge is None else squares + self.ridge).sqrt()

    def gain(self, units: Tensor) -> Tensor:
        """A bound on how far units · x moves when Ax moves by 1."""
        return norm((self.W * units.unsqueeze(1)).flatten(1))

    def segment(self) -> Segment:
        m, data = self.m, self.data
        both = torch.bmm(torch.bmm(self.sides, self.factor.mT), self.factor)
        both[:, 0, :m] += data.y
        if self.twice:
            self._orthogonalise(both[:, :1])
        images, entries = both[..., :m], both[..., m:]
        if data.form == "penalty":
            penalty = data.level
        elif data.form == "radius":  # The norm of x is −size − λ · slope.
            size, slope = (entries * self.sides[:, 1:, m:]).sum(-1).split(1, -1)
            penalty = (size + data.level).neg_().relu_().div_(slope)
            penalty.masked_fill_(slope < FREE, 0.0)
        else:  # The two parts of the residual are orthogonal.
            length, speed = torch.linalg.vector_norm(images, dim=-1).split(1, -1)
            room = torch.addcmul(self.squared_level, length, length, value=-1).relu_().sqrt_()
            penalty = room.div_(speed.clamp_(min=FREE))
        return Segment(images, entries, penalty)

    def replace(self, slot: Tensor, column: Tensor, sign: Tensor) -> None:
        """Put a column into an empty slot, or the empty column into any. Each is `(count, 1)`.

        A column that depends on the support is left out.
        """
        data, m, slots = self.data, self.m, self.index.shape[-1]
        row = self.factor.new_zeros(len(slot), 1, m + slots)
        row[..., :m] = data.weighted(data.gather(column))
        for _ in range(1 + self.twice):
            self._orthogonalise(row)
        row = row.squeeze(1)
        length = norm(row[:, :m])
        if self.ridge is not None:
            own = data.ridge(column)
            length = (length.square() + own + dot(self.ridge, row[:, m:].square())).sqrt()
        dependent = length <= norm(row).mul_(8 * self.eps)
        if self.ridge is not None:
            self.ridge.scatter_(1, slot, own.masked_fill(dependent, 0.0))
        row.masked_fill_(dependent, 0.0)[:, m:].scatter_(1, slot, 1.0)
        row.div_(length.masked_fill_(dependent, 1.0))

        # The new row takes the place of the combination of rows that holds this slot's column of W.
        place = self.factor[..., m:].gather(2, slot.unsqueeze(1).expand(-1, slots, 1))
        place.div_(torch.linalg.vector_norm(place, dim=1, keepdim=True))
        self.factor.baddbmm_(place, row.unsqueeze(1).baddbmm_(place.mT, self.factor, alpha=-1))
        sign = sign.to(row).masked_fill_(dependent, 0.0)
        self.index.scatter_(1, slot, column.masked_fill_(dependent, self.empty))
        self.signs.scatter_(1, slot, sign)
        self.sides[:, 1, m:].scatter_(1, slot, sign * at(self.weights, column))

    def spread(self, values: Tensor) -> Tensor:
        """The values of the slots at their columns, `(count, n + 1)`, in the data's dtype."""
        dense = self.data.columns.new_zeros(len(values), self.empty + 1)
        return dense.scatter_(1, self.index, values.to(dense))

    def _orthogonalise(self, row: Tensor) -> None:
        """Take from a `row` like the factor's, `(count, 1, m + slots)`, its part along those."""
        if self.ridge is None:
            products = torch.bmm(row[..., : self.m], self.factor[..., : self.m].mT)
        else:
            metric = F.pad(self.ridge, (self.m, 0), value=1.0).unsqueeze(1)
            products = torch.bmm(row * metric, self.factor.mT)
        row.baddbmm_(products, self.factor, alpha=-1)
