"""Dense solves with the Newton matrix [P Bᵀ; B −H] of a quadratic program, in float64.

B = [−I; I; C] lists the lower bounds, the upper bounds and the rows. A vector has x first, and then
an entry for each of those.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchvi._core.linalg.krylov import Linear
from torchvi._core.linalg.lu import lu_inverse
from torchvi._core.vectors import divide, dot, join, square, times
from torchvi._kernels.conic.constants import DIRECTIONS, REGULARISATION, RELEASED, SINGULAR
from torchvi.operators.diagonal import Diagonal
from torchvi.problems.qp.optimality import Equilibrated
from torchvi.solvers.qp.cone_scaling import Block, frame

# Beside a diagonal P with more unknowns than this, only the Gram matrix of a few rows is factored.
_LONG_DIAGONAL = 100


def has_few_rows(n: int, rows: int) -> bool:
    return n > _LONG_DIAGONAL and 2 * rows <= n


class Newton:
    """A factor of the regularised matrix.

    The rows of each cone are turned to the eigenvectors of H, which makes H diagonal. The head's
    row takes the part along (1, ω), a new row at the end that along (1, −ω), and the tail's rows
    keep the rest.

    Args:
        ratio: the size of z over that of x.
        H: its diagonal. On the cones it is replaced by `block`.
    """

    def __init__(
        self, problem: Equilibrated, ratio: Tensor, H: Tensor, block: Block | None = None
    ) -> None:
        self.P, self.ratio, self.n = problem.system.P, ratio, problem.q.shape[-1]
        self.C, self.cones = problem.system.C.to_dense(ratio), block and problem.cones
        if block and (cones := self.cones):
            self.axes, heads = frame(cones, block.axis), cones.indices(H)[1]
            wide = divide(block.square, block.flatness, RELEASED).clamp(max=RELEASED)
            narrow = (block.square * block.flatness)[..., heads]
            H = join([cones.into(H, cones.joined(wide, block.square)), narrow])
            self.C = self._turned(self.C.mT, [t.unsqueeze(-2) for t in self.axes]).mT
        self.H, n = H, self.n
        softened = H * ratio + REGULARISATION
        stiffness, rows = softened.reciprocal(), softened[..., 2 * n :]
        self.sizes = [n, n, rows.shape[-1]]
        self.lower, self.upper, of_rows = stiffness.split(self.sizes, -1)
        diagonal = self.lower + self.upper + REGULARISATION
        if isinstance(self.P, Diagonal) and has_few_rows(n, rows.shape[-1]):
            self.inverse = _by_gram(self.P.read("entries", H) / ratio + diagonal, self.C, rows)
        else:
            P = self.P.to_dense(H) / ratio.unsqueeze(-1)
            self.inverse = _by_lu(P, diagonal, self.C, rows)
        # A loose row gives way by itself first, or its large side would drown those it pivots on.
        self.tight = of_rows >= 1
        self.give = of_rows.masked_fill(self.tight, 0.0)

    def solve(
        self,
        right: Tensor,
        weights: Tensor | None = None,
        goal: Tensor | float = 0.0,
        most: int = 0,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Returns (dx, dz), H dz, and the residual of the matrix without its regularisation.

        The factor's answer is corrected by up to `most` steps of the generalised conjugate residual
        method, until no entry of the residual times its weight is above `goal`. Plain refinement
        would crawl where the regularisation outweighs an eigenvalue.
        """
        if cones := self.cones:
            right = self._turned(right, self.axes)
        du = self._substitute(right)
        if weights is not None:
            if cones:
                weights = join([weights, cones.of(weights)[..., cones.indices(du)[1]]])
            weights = weights * join([torch.ones_like(du[..., : self.n]), self.H < RELEASED])
            right, unmet = right - self._multiply(du), torch.ones_like(self.ratio, dtype=torch.bool)
            basis: list[tuple[Tensor, Tensor]] = []
            for k in range(most):
                weighted = right * weights
                unmet = unmet & (weighted.abs().amax(-1, keepdim=True) > goal)
                if not unmet.any():
                    break
                direction = self._substitute(right)
                image, basis = self._multiply(direction), basis[: k % DIRECTIONS]
                for earlier, its_image in basis:
                    overlap = dot(image * weights, its_image * weights)
                    direction, image = direction - overlap * earlier, image - overlap * its_image
                squares = square(image * weights)
                unmet = unmet & (squares > SINGULAR**2 * square(weighted))
                direction, image = (
                    (t * squares.rsqrt()).where(unmet, 0.0) for t in (direction, image)
                )
                basis.append((direction, image))
                length = dot(image * weights, weighted)
                du, right = du + length * direction, right - length * image
        found = du, self.H * du[..., self.n :], right
        du, pull, right = map(self._turned_back, found) if cones else found
        return du, pull, right

    def _substitute(self, right: Tensor) -> Tensor:
        f, below, above, g = right.split([self.n, *self.sizes], -1)
        below, above, given = self.lower * below, self.upper * above, self.give * g
        f = (above - below + times(self.C.mT, given)).addcdiv(f, self.ratio)
        dx, dz = self.inverse(join([f, g * self.tight])).split(self.sizes[1:], -1)
        parts = [-below.addcmul(self.lower, dx), (-above).addcmul(self.upper, dx), dz - given]
        return join([dx, self.ratio * join(parts)])

    def _multiply(self, du: Tensor) -> Tensor:
        dx, lower, upper, dz = du.split([self.n, *self.sizes], -1)
        rows = join([-dx, dx, times(self.C, dx)]) - self.H * du[..., self.n :]
        return join([self.P.matvec(dx) + upper - lower + times(self.C.mT, dz), rows])

    def _turned(self, v: Tensor, axes: Sequence[Tensor]) -> Tensor:
        assert self.cones is not None
        cones, (wide, narrow), own = self.cones, axes, self.cones.of(v)
        a, b = cones.total(wide * own), cones.total(narrow * own)
        rest = cones.joined(a, own - a * wide - b * narrow)
        return join([cones.into(v, rest), b[..., cones.indices(v)[1]]])

    def _turned_back(self, v: Tensor) -> Tensor:
        assert self.cones is not None
        cones, (wide, narrow), count = self.cones, self.axes, len(self.cones.sizes)
        v, b = v[..., :-count], v[..., -count:][..., cones.indices(v)[0]]
        a, tail = cones.head(cones.of(v)), cones.tail(cones.of(v))
        along = cones.total(wide * tail)  # The tail's rows stand only for what is across the axis.
        return cones.into(v, tail + (a - along) * wide + (b + along) * narrow)


def _by_gram(diagonal: Tensor, C: Tensor, H: Tensor) -> Linear:
    """The inverse of [diagonal Cᵀ; C −H]. It eliminates x, and factors the rows' Gram matrix."""
    weight = diagonal.reciprocal()
    gram = lu_inverse((C * weight.unsqueeze(-2)) @ C.mT + H.diag_embed())

    def inverse(right: Tensor) -> Tensor:
        f, g = right.split([C.shape[-1], C.shape[-2]], -1)
        z = gram(times(C, weight * f) - g)
        return join([weight * (f - times(C.mT, z)), z])

    return inverse


def _by_lu(P: Tensor, diagonal: Tensor, C: Tensor, H: Tensor) -> Linear:
    """The inverse of [P + diagonal, Cᵀ; C, −H], by one LU factorisation a sample.

    Of many rows, all but the stiffest are eliminated first. To eliminate those too would drown P.
    """
    (rows, n), batch = C.shape[-2:], H.shape[:-1]
    count = min(rows, n + n // 2 + 8)
    K, tight = H.new_zeros(*batch, n + count, n + count), C
    K[..., :n, :n] = P
    if count < rows:
        weight = H.reciprocal()
        H, kept = H.topk(count, largest=False)
        weight = weight.scatter(-1, kept, 0.0)
        tight = C.expand(*batch, rows, n).take_along_dim(kept.unsqueeze(-1), -2)
        K[..., :n, :n] += C.mT @ (weight.unsqueeze(-1) * C)
    K[..., n:, :n], K[..., :n, n:] = tight, tight.mT
    K.diagonal(dim1=-2, dim2=-1).add_(join([diagonal, -H]))
    whole = lu_inverse(K.mT)

    def condensed(right: Tensor) -> Tensor:
        f, g = right.split([n, rows], -1)
        x, z = whole(join([f + times(C.mT, weight * g), g.gather(-1, kept)])).split([n, count], -1)
        return join([x, (weight * (times(C, x) - g)).scatter(-1, kept, z)])

    return condensed if count < rows else whole
