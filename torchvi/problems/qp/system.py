"""The matrices of a quadratic program in equilibrated units."""

import torch
from torch import Tensor

from torchvi._core.part import Part
from torchvi._core.tensors import has_float64
from torchvi._core.vectors import join, positive_or, power_of_two
from torchvi.operators.algebra import vstack
from torchvi.operators.base import LinearOperator
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.problems.certificates import summands
from torchvi.problems.qp.cones import Cones
from torchvi.problems.qp.entries import (
    Explicit,
    Zero,
    diagonal,
    entrywise,
    has_entries,
    is_diagonal,
    scaled,
    stacked,
    symmetrised,
    written_out,
)
from torchvi.problems.qp.equilibration import equilibrate

# Storage is dense up to this many unknowns and rows in all.
_SMALL = 200


class System(Part):
    """P̂ = D sym(P) D and Ĉ = E [A; G] D, in whose units x = D x̂ and y = E ŷ.

    It carries no gradient. Explicit matrices are kept in float64 if the device allows, and serve
    any dtype. D and E are held as logarithms, so that a sample whose data are set to zero keeps
    valid units.

    Args:
        flaw: NaN for the samples whose matrices were not finite, and 0 for the others.
    """

    columns: Tensor

    def __init__(
        self,
        P: LinearOperator,
        C: LinearOperator,
        units: tuple[Tensor, Tensor],
        flaw: Tensor | float = 0.0,
    ) -> None:
        super().__init__()
        self.P, self.C = P, C
        self.abs_P, self.abs_C = _magnitude(P, units[0]), _magnitude(C, units[0])
        self.hold("columns", units[0].log2(), dims=1)
        self.hold("rows", units[1].log2(), dims=1)
        self.hold("flaw", flaw, dims=0)
        self.explicit = isinstance(C, Explicit)
        for part in (self, P, C, self.abs_P, self.abs_C) if self.explicit else (self,):
            part._adaptable.update(k for k in part._dims if isinstance(getattr(part, k), Tensor))

    def units(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonals of D and E."""
        return self.read("columns", like).exp2(), self.read("rows", like).exp2()


class _Probed(LinearOperator):
    """An estimate from below of |M|, for a matrix that can only be applied."""

    def __init__(self, M: LinearOperator) -> None:
        super().__init__(M.shape)
        self.M = M

    def matvec(self, x: Tensor) -> Tensor:
        return summands(self.M.matvec, x)

    def rmatvec(self, y: Tensor) -> Tensor:
        return summands(self.M.rmatvec, y)


def _magnitude(M: LinearOperator, like: Tensor) -> LinearOperator:
    """|M|, which gives the size of the terms that a product is summed from."""
    if isinstance(M, Diagonal):
        return Diagonal(M.read("entries", like).abs())
    return entrywise(M, torch.abs, like) if isinstance(M, Explicit) else _Probed(M)


def equilibrated(
    P: LinearOperator, A: LinearOperator, G: LinearOperator, cones: Cones | None, like: Tensor
) -> System:
    """Scale the matrices entry by entry where they have entries, and otherwise as wholes."""
    n, rows = P.shape[0], A.shape[0] + G.shape[0]
    if not all(has_entries(M) for M in (P, A, G)):
        a, g = (1 / positive_or(M.norm(like).detach(), 1.0) for M in (A, G))
        e = join([t[..., None] * like.new_ones(M.shape[0]) for t, M in ((a, A), (g, G))])
        return System(0.5 * (P + P.T), vstack([a * A, g * G]), (like.new_ones(n), e))
    wide = like.double() if has_float64(like.device) else like
    flaws = [wide.new_zeros(())]

    def finite(values: Tensor, dims: tuple[int, ...]) -> Tensor:
        """Bad data fail their sample at the first test, but must not make a factorisation raise."""
        values = values.detach().to(wide)
        flaw = (values * 0).sum(dims, keepdim=True)
        flaws.append(flaw.squeeze(dims))
        return values.where(flaw == 0, 0.0)

    def stored(M: LinearOperator) -> Explicit:
        small = n + rows <= _SMALL or not M.shape[0]
        entries = Dense(M.to_dense(like)) if small else written_out(M, like)
        dims = (-2, -1) if isinstance(entries, Dense) else (-1,)
        return entrywise(entries, lambda t: finite(t, dims), like)

    C = stacked([stored(M) for M in (A, G) if M.shape[0]] or [stored(A)])
    whole = None if is_diagonal(P) or isinstance(P, Zero) else symmetrised(stored(P))
    entries = finite(P.matvec(like.new_ones(n)), (-1,)) if whole is None else diagonal(whole)
    d, e = map(power_of_two, equilibrate(entries, C, cones))  # Those round nothing.
    hessian = Diagonal(entries * d * d) if whole is None else scaled(whole, d, d)
    return System(hessian, scaled(C, e, d), (d, e), sum(flaws[1:], flaws[0]))
