"""A LASSO in the variables z = lengths · x, in which the columns of A have length 1."""

from torch import Tensor

from torchvi._core.part import shallow_copy
from torchvi.operators.diagonal import Diagonal
from torchvi.problems.lasso.misfit import Misfit
from torchvi.problems.lasso.regulariser import Regulariser


def with_unit_columns(
    data: Misfit, regulariser: Regulariser, lengths: Tensor
) -> tuple[Misfit, Regulariser]:
    """The two parts of the objective in z. There must be no groups and no l2."""
    scaled = shallow_copy(regulariser)
    weights = 1.0 if regulariser.weights is None else regulariser.read("weights", lengths)
    scaled.__dict__["weights"] = weights / lengths
    rows = None if data.row_weights is None else data.read("row_weights", lengths)
    rows = rows if rows is None else rows.expand(*rows.shape[:-1], data.A.shape[0])
    return Misfit(data.A @ Diagonal(1 / lengths), data.read("y", lengths), rows, None), scaled
