"""The smooth part of the LASSO."""

import torch
from torch import Tensor

from torchvi._core.batching import batch_shape, can_select, dtype_like
from torchvi._core.complex import complexified, to_pairs
from torchvi._core.tensors import Array, Value, as_tensor, widened
from torchvi._core.vectors import divide, norm, positive_or, times
from torchvi.operators.base import LinearOperator
from torchvi.operators.convert import Matrix, as_operator, real_form
from torchvi.operators.dense import Dense
from torchvi.operators.diagonal import Diagonal
from torchvi.operators.maps import Map


class Misfit(Map):
    """The gradient of ½ Σ row_weightsᵢ (Ax − y)ᵢ² + ½ · l2 · ‖x‖². Both weights may be None."""

    is_gradient = True
    size: int
    y: Tensor
    row_weights: Tensor | float | None
    l2: Tensor | float | None

    def __init__(self, A: Matrix, y: Array, row_weights: Value | None, l2: Value | None) -> None:
        super().__init__()
        self.A = as_operator(A, "A", allow_complex=True)
        (rows, self.size), shape = self.A.shape, tuple(as_tensor(y, "y", allow_complex=True).shape)
        if shape[-1:] != (rows,):
            turned = " It looks transposed: pass y.T." if rows in shape else ""
            raise ValueError(
                f"y has shape {shape}, but A has {rows} rows: y must be (*batch, {rows}).{turned}"
            )
        self.hold("y", y, dims=1, allow_complex=True)
        self.hold("row_weights", row_weights, dims=1)
        self.hold("l2", None if isinstance(l2, int | float) and l2 == 0 else l2, dims=0)
        given = self.row_weights
        if isinstance(given, Tensor) and given.shape[-1:] not in ((), (rows,)):
            raise ValueError(
                f"row_weights has shape {tuple(given.shape)}, but A has {rows} rows. Pass one "
                f"weight for each measurement, (*batch, {rows}). For one a column, use weights."
            )

    def paired(self, reduce: bool) -> "Misfit":
        """The same misfit of complex data, on the pairs (Re, Im) of their entries.

        To `reduce`, it may differ by a constant and have other rows, if that is cheaper.
        """
        like = dtype_like(self)
        A, y = (
            self.A,
            complexified(self.read("y", widened(torch.empty(0) if like is None else like))),
        )
        weights = self.row_weights
        if weights is None:
            A._require_measurements(y)
        if reduce and weights is None and not any(True for _ in self.parameters()):
            A, y = A._reduced(y)
        if isinstance(weights, Tensor) and weights.ndim > 0:
            weights = self.read("row_weights", y).repeat_interleave(2, -1)
        return Misfit(real_form(A), to_pairs(y), weights, self.l2)

    def target(self, like: Tensor) -> Tensor:
        """y, with zeros for the entries that are left out and not finite."""
        y = self.read("y", like)
        if self.row_weights is None:
            return y
        return torch.where((self.read("row_weights", like) == 0) & ~y.isfinite(), 0.0, y)

    def residual(self, x: Tensor) -> Tensor:
        """y − Ax."""
        return self.target(x) - self.A.matvec(x)

    def weighted(self, v: Tensor) -> Tensor:
        """row_weights · v."""
        return v if self.row_weights is None else self.read("row_weights", v) * v

    def root(self, like: Tensor) -> Tensor:
        """The square roots of the row weights, `(*batch, m)`, with gradient 0 at 0."""
        weights = self.read("row_weights", like)
        root = torch.where(weights == 0, 0.0, torch.where(weights == 0, 1.0, weights).sqrt())
        return root.expand(*root.shape[:-1], self.A.shape[0])

    def column_lengths(self, like: Tensor) -> Tensor:
        """The lengths of the columns with their rows weighted, `(*batch, n)`."""
        if self.row_weights is not None and isinstance(self.A, Dense):
            return times(self.A.to_dense(like).square().mT, self.root(like).square()).sqrt()
        return self.unweighted(like)[0]._lengths("columns", like)

    def row_units(self, like: Tensor) -> Tensor:
        """The scale of each weighted row as a fraction of ‖y‖, `(*batch, m)`. It is at most 1.

        Row i sums terms of about ‖Aᵢ‖ ‖x‖, and any x that fits y has ‖x‖ ≥ |yᵢ| / ‖Aᵢ‖ for all i.
        Rows of like lengths all have 1, and so has a row of zeros.
        """
        lengths, y = self.A._lengths("rows", like), self.target(like)
        if self.row_weights is not None:
            lengths, y = (self.root(like) * t for t in (lengths, y))
        shortest_x = divide(y.abs(), lengths).amax(-1, keepdim=True)
        units = 2 * y.shape[-1] ** 0.5 * lengths * divide(shortest_x, norm(y))
        return positive_or(units, 1.0).clamp(max=1)

    def unweighted(self, like: Tensor) -> tuple[LinearOperator, Tensor]:
        """The A and y that have the same misfit without row weights."""
        if self.row_weights is None:
            return self.A, self.target(like)
        root = self.root(like)
        return Diagonal(root) @ self.A, root * self.target(like)

    def forward(self, x: Tensor) -> Tensor:
        gradient = self.A.rmatvec(self.weighted(self.A.matvec(x) - self.target(x)))
        return gradient if self.l2 is None else torch.addcmul(gradient, self.read("l2", x), x)

    def lipschitz(self, like: Tensor) -> Tensor:
        constant = self.A.norm(like).unsqueeze(-1) ** 2
        if self.row_weights is not None:
            constant = constant * self.read("row_weights", like).amax(-1, keepdim=True)
        return constant if self.l2 is None else constant + self.read("l2", like)

    def can_write_out(self, entries: int) -> bool:
        """Whether A is dense, or an operator whose matrices have at most so many entries in all."""
        A = self.A
        if 0 in A.shape:
            return False
        return isinstance(A, Dense) or (
            can_select(A) and batch_shape(A).numel() * A.shape[0] * A.shape[1] <= entries
        )
