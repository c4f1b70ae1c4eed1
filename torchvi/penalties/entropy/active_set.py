"""Which inequalities hold as equalities, and which ones a point violates."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvi._core.vectors import join, times
from torchvi.penalties.entropy.bases import Tableau
from torchvi.penalties.entropy.coupled import rounding_of
from torchvi.penalties.entropy.objective import any_of, largest
from torchvi.sets.linear_form import LinearForm, Rows

# The relative violation, and the effect of a multiplier's wrong sign on a logit, that are ignored.
TOLERANCE = 1e-8


class ActiveSet(NamedTuple):
    """Which rows of G, lower bounds and upper bounds hold as equalities."""

    rows: Tensor
    lower: Tensor
    upper: Tensor

    def where(self, samples: Tensor, other: "ActiveSet") -> "ActiveSet":
        return ActiveSet(*(torch.where(samples, *pair) for pair in zip(self, other, strict=True)))

    def differs(self, other: "ActiveSet") -> Tensor:
        """For each sample, `(*batch, 1)`."""
        return join([a != b for a, b in zip(self, other, strict=True)]).any(-1, keepdim=True)


def violated(form: LinearForm, x: Tensor, active: ActiveSet, top: float, eps: float) -> ActiveSet:
    """The inequalities that x violates, even by less than its rounding.

    A flow of cap − 1e-30 rounds to the cap, and yet its side of the cap decides other small
    entries. In a basis where such an entry is basic, its row has only those small terms.
    """
    lower, upper, (A, b), (G, h) = form
    slack, terms = h - times(G, x), times(G.abs(), x) + h.abs()
    tolerance = max(TOLERANCE, 4 * eps)
    gaps = slack / terms, (x - lower) / lower, (upper - x) / upper
    clearly = ActiveSet(*(gap < -tolerance for gap in gaps))
    # The ends of the entropy's domain cannot be crossed.
    ends = torch.zeros_like(active.rows), lower == 0, upper == top
    close = [
        (gap.abs() <= tolerance) & ~(it | end)
        for gap, it, end in zip(gaps, active, ends, strict=True)
    ]
    if not any_of(join(close)):
        return clearly

    n, m = x.shape[-1], h.shape[-1]
    slacks = pad(torch.eye(m, dtype=x.dtype, device=x.device), (0, 0, b.shape[-1], 0))
    matrix, side = Rows.stacked([Rows(A, b), Rows(G, h.nan_to_num(posinf=0))], x)
    matrix = join([matrix, slacks * largest(matrix)]).nan_to_num(0, 0, 0)
    near, held = (
        join([close[1] | close[2], close[0]]),
        join([active.lower | active.upper, active.rows]),
    )
    values = join([x, slack.nan_to_num(posinf=1) / largest(G).squeeze(-1)]).nan_to_num(0, 0, 0)
    anchors = pad(torch.where(close[2] | active.upper, upper, lower), (0, m))
    anchors, loose = anchors.where(near | held, 0.0), values.where(~(near | held), 0.0)
    level = (TOLERANCE**0.5 * largest(x)).log()
    sizes = torch.where(near, level, loose.abs().log()).nan_to_num(0, 0, -1e4)
    basis = Tableau.of(matrix, eps).rebased(sizes)
    T, W = basis.matrix, basis.combination
    constant = times(W, side) - times(T, anchors)
    rounding = rounding_of(times(W.abs(), side.abs()) + times(T.abs(), anchors), eps)
    offset = constant.where(constant.abs() > rounding, 0.0) - times(T, loose)
    offset = offset.where(offset.abs() > 100 * TOLERANCE * times(T.abs(), loose.abs()), 0.0)
    offset = offset * (largest(T).squeeze(-1) > 0)
    offsets = torch.zeros_like(sizes).scatter_add(-1, basis.columns.expand_as(offset), offset)
    own, of_rows = offsets.split([n, m], -1)
    barely = close[0] & (of_rows < 0), close[1] & (own < 0), close[2] & (own > 0)
    return ActiveSet(*(first | second for first, second in zip(clearly, barely, strict=True)))
