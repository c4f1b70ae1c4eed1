"""The tensors of a LASSO as the exact methods take them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvi._core.batching import dtype_like
from torchvi._core.tensors import has_float64, widened
from torchvi._core.vectors import norm, positive_or, power_of_two, times
from torchvi.engine.options import ResolvedOptions
from torchvi.problems.lasso.problem import Lasso

# An operator is written out as a matrix if that has at most so many entries.
_WRITTEN_ENTRIES = 2**22
# A float64 residual below this fraction of ‖y‖ is the rounding of its own computation.
_ROUNDING = 4e-15
# A matrix that is wide, or has more columns than this, could go on to fit the rounding in y.
_FEW_COLUMNS = 200
# A batch is cut into pieces whose factors have at most so many entries, which is 128 MB.
_PIECE_ENTRIES = 2**24


class Inputs(NamedTuple):
    """The tensors of a LASSO, with constants for those that were left out."""

    A: Tensor
    y: Tensor
    level: Tensor
    weights: Tensor
    l2: Tensor
    row_weights: Tensor

    @classmethod
    def of(cls, problem: Lasso, like: Tensor) -> "Inputs":
        data, regulariser, one = problem.data, problem.regulariser, like.new_ones(1)
        return cls(
            data.A.to_dense(like),
            data.read("y", like),
            problem.level(like),
            one if regulariser.weights is None else regulariser.read("weights", like),
            like.new_zeros(1) if data.l2 is None else data.read("l2", like),
            one if data.row_weights is None else data.read("row_weights", like),
        )


def obstacle_to_pivoting(problem: Lasso, options: ResolvedOptions) -> str | None:
    """Why the methods that add and remove columns cannot take a problem, if they cannot."""
    like = dtype_like(problem)
    dtype = widened(torch.empty(0) if like is None else like).dtype
    if problem.regulariser.groups is not None:
        return "the active-set kernel takes neither groups nor complex data"
    if problem.noise is not None and problem.data.l2 is not None:
        return "the active-set kernel does not take noise with l2"
    if options.relative(dtype) < torch.finfo(dtype).eps:
        return "rtol is below the rounding of the answer"
    if not problem.data.can_write_out(_WRITTEN_ENTRIES):
        return "A cannot be written out as a dense matrix"
    return None


def fit_tolerance(problem: Lasso, like: Tensor, rtol: float) -> Tensor:
    """The t for which ‖r / t‖ ≤ ‖y‖ counts as an exact fit, `(*batch, m)`.

    Both r and y are weighted by row. A sparse x is not given further entries to fit the rounding
    in y, which is measured in each row's own units.
    """
    m, n = problem.data.A.shape
    if problem.form == "penalty":
        return like.new_full((m,), _ROUNDING)
    dtype = like.dtype if n > min(m, _FEW_COLUMNS) else torch.float64
    rounding = min(rtol, 1e-5, 16 * torch.finfo(dtype).eps + 4 * _ROUNDING)
    return (rounding * problem.data.row_units(like)).clamp(min=_ROUNDING)


class Scaled(NamedTuple):
    """A flat batch of LASSOs in units in which y, the columns and the least weight are near 1.

    Each tensor has a row for each sample, or one that all share. A gets a last column of zeros with
    an infinite weight, which stands in the empty slots of a support.
    """

    form: str
    positive: bool
    columns: Tensor
    """The transpose of A, `(·, n + 1, m)`."""
    scale: Tensor
    """The user's x is unit · scale · x."""
    unit: Tensor
    weights: Tensor
    lightest: Tensor
    """What the weights were divided by."""
    level: Tensor
    l2: Tensor | None
    root: Tensor | None
    """The square roots of the row weights."""
    given: Tensor
    """The user's y."""
    y: Tensor
    """root · given / unit."""
    tolerance: Tensor
    """A residual with ‖r / tolerance‖ ≤ 1 counts as an exact fit."""

    @classmethod
    def of(cls, problem: Lasso, inputs: Inputs, batch: torch.Size, rtol: float) -> "Scaled":
        def flat(tensor: Tensor, dims: int = 1) -> Tensor:
            sample = tensor.shape[tensor.ndim - dims :]
            if tensor.numel() == sample.numel():
                return tensor.reshape(1, *sample)
            return tensor.expand(*batch, *sample).reshape(batch.numel(), *sample)

        data, like = problem.data, inputs.y
        wide = torch.float64 if has_float64(like.device) else like.dtype
        columns = F.pad(flat(inputs.A, 2).mT, (0, 0, 0, 1))
        lengths = torch.linalg.vector_norm(columns, dim=-1)
        scale = power_of_two(1 / lengths).masked_fill(lengths == 0, 0.0)
        weights = flat(inputs.weights.expand(*inputs.weights.shape[:-1], problem.size))
        weights = (F.pad(weights, (0, 1)) * scale).masked_fill(lengths == 0, torch.inf)
        lightest = weights.masked_fill(weights == 0, torch.inf).amin(-1, keepdim=True)
        lightest = power_of_two(positive_or(lightest, 1.0))

        y = given = flat(data.target(like)).to(wide)
        root = l2 = None
        tolerance = flat(fit_tolerance(problem, like, rtol)).to(wide)
        if wide != torch.float64:
            tolerance = tolerance.clamp(min=4 * torch.finfo(wide).eps)
        if data.row_weights is not None:
            root = flat(inputs.row_weights).to(wide).sqrt()
            y = root * y
        if data.l2 is not None:
            l2 = flat(inputs.l2).to(wide)
            tolerance = tolerance * (l2 == 0)
        unit = positive_or(norm(y), 1.0)
        power = {"penalty": 1, "radius": -1, "noise": 0}[problem.form]
        return cls(
            problem.form,
            problem.regulariser.positive,
            (columns * scale.unsqueeze(-1)).contiguous(),
            scale,
            unit,
            weights / lightest,
            lightest,
            flat(inputs.level) / unit * lightest**power,
            l2,
            root,
            given,
            (y / unit).expand(batch.numel(), -1),
            tolerance,
        )

    def pieces(self, index: Tensor, slots: int) -> Iterator[tuple[Tensor, "Scaled"]]:
        """The samples at `index`, as few at a time as their factors need."""
        count, n, m = self.columns.shape
        entries = slots * (m + slots) + 2 * n + (count > 1) * m * n
        for piece in index.split(max(_PIECE_ENTRIES // entries, 1)):
            yield piece, self.select(piece)

    def select(self, index: Tensor) -> "Scaled":
        return Scaled._make(
            t.index_select(0, index) if isinstance(t, Tensor) and len(t) > 1 else t for t in self
        )

    def gather(self, index: Tensor) -> Tensor:
        """The columns at `index`, `(count, k)`, as `(count, k, m)`."""
        columns = self.columns.expand(len(index), -1, -1)
        return columns.gather(1, index.unsqueeze(-1).expand(-1, -1, self.y.shape[-1]))

    def weighted(self, rows: Tensor) -> Tensor:
        """Each of `rows`, `(count, k, m)`, times the roots of the row weights."""
        return rows if self.root is None else rows * self.root.unsqueeze(1)

    def narrowed(self, residuals: Tensor) -> Tensor:
        """Residuals `(count, k, m)` as `correlate` takes them: weighted, in the data's dtype."""
        return self.weighted(residuals).to(self.columns.dtype)

    def correlate(self, rows: Tensor) -> Tensor:
        """The products of `rows`, `(count, k, m)`, with each column: `(count, k, n + 1)`."""
        return times(self.columns[0], rows) if len(self.columns) == 1 else rows @ self.columns.mT

    def ridge(self, index: Tensor) -> Tensor:
        """What l2 adds to the Hessian's diagonal at `index`."""
        assert self.l2 is not None
        return self.l2 * at(self.scale, index).to(self.l2).square()


def at(values: Tensor, index: Tensor) -> Tensor:
    """Each sample's entries of `values`, which they may share, at its own `index`."""
    return values.expand(len(index), -1).gather(1, index)
