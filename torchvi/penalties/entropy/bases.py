"""Equality constraints in echelon form, with the largest entries of x as the basic ones.

When entries differ by many orders of magnitude, a constraint such as 1 + 1e-20 = 1 says nothing of
its small terms, and the matrix A diag(x) Aᵀ is singular to working precision. So rows are combined
into T = WA, in which each row has one basic entry that no other row has, and that entry is about
the largest in its row. A row of small entries then has only small terms, and is solved to their
relative accuracy. The idea is from Vavasis, "Stable numerical algorithms for equilibrium systems"
(1994).
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.vectors import divide, times
from torchvi.penalties.entropy.objective import any_of

# A basis is kept until a row's mean weight is this many times that of its basic entry.
_OUTWEIGHED = 2.0
# In an elimination, a difference this much smaller than its terms is zero.
_CANCELLED = 1e-11


class Basis(Protocol):
    """T = T⁺ − T⁻, `(*batch, rows, n)`, where T⁺ and T⁻ have no negative entry."""

    @property
    def columns(self) -> Tensor:
        """The basic entry of each row. Its column of T is that of the identity."""

    @property
    def combination(self) -> Tensor:
        """W."""

    def sides(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """T⁺v and T⁻v."""

    def transposed(self, multiplier: Tensor) -> Tensor:
        """Tᵀλ."""

    def gram(self, plus: Tensor, minus: Tensor, d: Tensor) -> Tensor:
        """(diag(plus) T⁺ − diag(minus) T⁻) diag(d) Tᵀ."""

    def rebased(self, sizes: Tensor) -> "Basis":
        """A basis that suits entries whose logarithms are `sizes`."""


class Tableau(NamedTuple):
    """The `Basis` of any dense matrix. A row that depends on others is zero."""

    matrix: Tensor
    combination: Tensor
    columns: Tensor

    @classmethod
    def of(cls, A: Tensor, eps: float) -> "Tableau":
        """Gauss–Jordan elimination with complete pivoting, for data with rounding errors `eps`."""
        p, n = A.shape[-2:]
        if p == 0:
            return cls(A, A[..., :0], A[..., 0].long())
        by_row = divide(1.0, A.abs().amax(-1, keepdim=True), 1.0)
        by_column = divide(1.0, (by_row * A).abs().amax(-2, keepdim=True))
        identity = torch.eye(p, dtype=A.dtype, device=A.device)
        table, columns = torch.cat([by_row * A, by_row * identity], -1), A[..., 0].long() * 0
        unused, least = by_row.new_ones(by_row.shape), max(32 * eps, _CANCELLED)
        for _ in range(min(p, n)):
            size, place = (table[..., :n].abs() * unused * by_column).flatten(-2).max(-1, True)
            table, columns, chosen = _pivot(table, columns, place // n, place % n, size > least)
            unused = unused.masked_fill(chosen.unsqueeze(-1), 0.0)
        return cls(table[..., :n] * (1 - unused), table[..., n:], columns)

    def sides(self, v: Tensor) -> tuple[Tensor, Tensor]:
        positive = self.matrix.relu()
        return times(positive, v), times(positive - self.matrix, v)

    def transposed(self, multiplier: Tensor) -> Tensor:
        return times(self.matrix.mT, multiplier)

    def weighted(self, plus: Tensor, minus: Tensor) -> Tensor:
        """diag(plus) T⁺ − diag(minus) T⁻."""
        return self.matrix * torch.where(self.matrix > 0, plus.unsqueeze(-1), minus.unsqueeze(-1))

    def gram(self, plus: Tensor, minus: Tensor, d: Tensor) -> Tensor:
        return (self.weighted(plus, minus) * d.unsqueeze(-2)) @ self.matrix.mT

    def rebased(self, sizes: Tensor) -> "Tableau":
        """Exchange one entry at a time, as the simplex method does, for a heavier one."""
        (p, n), (matrix, combination, columns) = self.matrix.shape[-2:], self
        weights = _weights(sizes)
        for _ in range(4 * p):
            squares = matrix.square()
            crossing = times(squares, weights)
            outweighed = crossing > _OUTWEIGHED * n * basic(weights, columns)
            if not any_of(outweighed):
                break
            # The heaviest row first, so that its new basic entry need never leave again.
            row = (crossing * outweighed).argmax(-1, keepdim=True)
            line = squares.expand(*crossing.shape, n).take_along_dim(row.unsqueeze(-1), -2)
            column = (line.squeeze(-2) * weights).argmax(-1, keepdim=True)
            table = torch.cat([matrix, combination], -1).expand(*crossing.shape, -1)
            table, columns, _ = _pivot(table, columns, row, column, outweighed.any(-1, True))
            matrix, combination = table[..., :n], table[..., n:]
        return Tableau(matrix, combination, columns)


def basic(v: Tensor, columns: Tensor) -> Tensor:
    """The basic entry of `v` in each row."""
    return v.gather(-1, columns.expand(*v.shape[:-1], -1))


def _weights(sizes: Tensor) -> Tensor:
    """exp(sizes), scaled to at most 1. Entries that would underflow count as equal."""
    return (sizes - sizes.amax(-1, keepdim=True)).clamp(min=-680).exp()


def _pivot(
    table: Tensor, columns: Tensor, row: Tensor, column: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Make `column` basic in `row` for the `wanted` samples, and mark that row."""
    chosen = wanted & (torch.arange(table.shape[-2], device=table.device) == row)
    line = table.take_along_dim(row.unsqueeze(-1), -2)
    line = (line / line.take_along_dim(column.unsqueeze(-1), -1)).where(wanted.unsqueeze(-1), 0.0)
    reduced = torch.addcmul(table, table.take_along_dim(column.unsqueeze(-1), -1), line, value=-1)
    reduced = reduced * (reduced.abs() > _CANCELLED * table.abs())
    reduced = torch.addcmul(reduced, chosen.unsqueeze(-1).to(table.dtype), line)
    return reduced, torch.where(chosen, column, columns), chosen


class Cuts(NamedTuple):
    """The `Basis` of an m × n transport polytope, which never forms T.

    The basic entries are a maximum spanning tree of the graph of rows and columns. Each of its
    edges cuts the graph in two, and a row of T is the flow across that cut.
    """

    rows: Tensor
    """1 for the rows on the side of each cut where its edge begins, `(*batch, m + n − 1, m)`."""
    targets: Tensor
    """1 for the columns on that side, `(*batch, m + n − 1, n)`."""
    combination: Tensor
    columns: Tensor
    root: Tensor

    @classmethod
    def of(cls, sizes: Tensor, root: Tensor) -> "Cuts":
        """Prim's algorithm on `sizes`, `(*batch, m, n)`, from the node `root`. Rows come first."""
        m, n = sizes.shape[-2:]
        sizes = sizes.nan_to_num(0.0, 1e300, -1e300)
        top, bottom = pad(sizes, (m, 0), value=-torch.inf), pad(sizes.mT, (0, n), value=-torch.inf)
        graph, nodes = torch.cat([top, bottom], -2), torch.arange(m + n, device=sizes.device)
        node = root = root.expand(*sizes.shape[:-2], 1)
        best = torch.full_like(graph[..., 0], -torch.inf)
        parent, joined, order = node.expand_as(best), nodes == node, []
        for _ in range(m + n - 1):
            offer = graph.take_along_dim(node.unsqueeze(-1), -2).squeeze(-2)
            better = (offer > best) & ~joined
            best, parent = torch.where(better, offer, best), torch.where(better, node, parent)
            node = best.masked_fill(joined, -torch.inf).argmax(-1, keepdim=True)
            joined = joined | (nodes == node)
            order.append(node)
        # Row v marks the ancestors of v, up to a distance that doubles in each pass.
        ancestors, jump = (nodes.unsqueeze(-1) == nodes).expand_as(graph), parent
        for _ in range((m + n).bit_length()):
            ancestors = ancestors | ancestors.take_along_dim(jump.unsqueeze(-1), -2)
            jump = jump.gather(-1, jump)
        child = torch.cat(order, -1)
        parent, is_row = parent.gather(-1, child), (child < m).unsqueeze(-1)
        below = ancestors.mT.take_along_dim(child.unsqueeze(-1), -2)
        side = (below == is_row).to(sizes.dtype)
        # W sums the nodes below the edge. They exclude the root, whose large sum could hide theirs.
        combination = (below * torch.where(is_row == (nodes < m), 1, -1)).to(sizes.dtype)
        columns = child.minimum(parent) * n + child.maximum(parent) - m
        return cls(side[..., :m], side[..., m:], combination, columns, root)

    def _plan(self, v: Tensor) -> Tensor:
        return v.unflatten(-1, (self.rows.shape[-1], self.targets.shape[-1]))

    def sides(self, v: Tensor) -> tuple[Tensor, Tensor]:
        a, b, plan = self.rows, self.targets, self._plan(v)
        return ((a @ plan) * (1 - b)).sum(-1), (((1 - a) @ plan) * b).sum(-1)

    def transposed(self, multiplier: Tensor) -> Tensor:
        # Not as uᵢ − vⱼ, in which the cuts that an entry does not cross would have to cancel.
        a, b, each = self.rows, self.targets, multiplier.unsqueeze(-1)
        return ((each * a).mT @ (1 - b) - (each * (1 - a)).mT @ b).flatten(-2)

    def gram(self, plus: Tensor, minus: Tensor, d: Tensor) -> Tensor:
        a, b, plan = self.rows, self.targets, self._plan(d)
        out, back = plus.unsqueeze(-1) * a, minus.unsqueeze(-1) * (1 - a)
        by_row = out * ((1 - b) @ plan.mT) - back * (b @ plan.mT)
        by_column = (out @ plan) * (1 - b) - (back @ plan) * b
        return by_row @ a.mT - by_column @ b.mT

    def rebased(self, sizes: Tensor) -> "Cuts":
        weights = _weights(sizes)
        crossing = torch.add(*self.sides(weights))
        allowed = _OUTWEIGHED * sizes.shape[-1] * basic(weights, self.columns)
        return Cuts.of(self._plan(sizes), self.root) if any_of(crossing > allowed) else self
