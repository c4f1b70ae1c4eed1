"""The homotopy of Osborne, Presnell and Turlach (2000), for a batch in tensor operations.

As the penalty λ falls, the solution is piecewise linear. In one step every sample goes to its own
next breakpoint, where a column enters its support or leaves it, until it meets its level. So the
steps number about the size of the support, however coherent A is.
"""

import torch
from torch import Tensor

from torchvi._core.vectors import norm
from torchvi.solvers.lasso.inputs import Scaled
from torchvi.solvers.lasso.support import FREE, Segment, Support

# The host waits for the device once in so many steps.
_STEPS_BETWEEN_READS = 4
# A bound that is crossed already, and is not being approached, counts as approached at this rate.
_SLOWEST = 1e-35


def follow(
    data: Scaled, index: Tensor, signs: Tensor, steps: Tensor, limit: int, widest: int
) -> None:
    """Follow the samples at `index` from x = 0, and write their `signs` and `steps`.

    It ends after `limit` steps, or when a support has more than `widest` columns. Between rounds of
    a few steps, only the signs are kept. That drops the finished samples, bounds the memory, and
    clears the rounding that updates leave in the factors.
    """
    data = data._replace(weights=data.weights.masked_fill(data.weights == 0, FREE))
    dependent, size, taken = torch.zeros_like(signs, dtype=torch.bool), 0, 0
    may_fit = data.form == "radius" or bool((data.level < 1e3 * data.tolerance).any())
    while len(index) and taken < limit and size <= widest:
        length = min(_STEPS_BETWEEN_READS * (1 + size // 12), limit - taken)
        running = []
        for piece, own in data.pieces(index, size + length):
            start = signs.index_select(0, piece)
            support = Support(own, start, start != 0, size, length)
            path = _Path(support, dependent.index_select(0, piece), may_fit)
            for step in range(1, length + 1):
                moved = path.step()
                if step % _STEPS_BETWEEN_READS == 0 and step < length and not moved.any():
                    break
            found = support.spread(support.signs)
            signs.index_copy_(0, piece, found)
            dependent.index_copy_(0, piece, path.closed & (found == 0))
            steps.index_add_(0, piece, path.steps.squeeze(1))
            running.append(torch.cat([moved, (support.signs != 0).sum(1, keepdim=True)], 1))
        moved, sizes = torch.cat(running).unbind(1)
        index, size, taken = index[moved != 0], int((moved * sizes).max()), taken + length


class _Path:
    """The supports of a piece of the batch, on their way from one breakpoint to the next."""

    def __init__(self, support: Support, dependent: Tensor, may_fit: bool) -> None:
        data, self.support, self.may_fit = support.data, support, may_fit
        self.closed = dependent.scatter(1, support.index, True)
        self.steps = torch.zeros_like(support.index[:, :1])
        self.finest = data.tolerance.amin(-1, keepdim=True)
        self.rounding = 2 * torch.finfo(data.columns.dtype).eps
        # Above this penalty only free columns are in use, and they must enter whatever the level.
        self.highest = 4.0 if data.root is None else 4 * data.root.amax(-1, keepdim=True)

    def step(self) -> Tensor:
        """Take each sample's next breakpoint, and return which samples had one, `(count, 1)`."""
        support = self.support
        segment = support.segment()
        entry, column, sign = self._first_to_enter(segment)
        # At λ an entry has the wrong sign by excess − λ · rate.
        excess, rate = (segment.entries * support.signs.unsqueeze(1)).unbind(1)
        leaving, slot = (excess / rate.neg_().clamp_(min=_SLOWEST)).max(1, keepdim=True)

        moved = torch.maximum(entry, leaving) > segment.penalty.clamp(max=self.highest)
        if self.may_fit:  # Beyond an exact fit, the breakpoints are only rounding.
            misfit = norm(segment.images[:, 0] / support.data.tolerance)
            moved &= ~((misfit <= 1) & (excess.amax(1, keepdim=True) <= self.finest))
        leaves = (leaving > entry) & moved
        # A finished sample puts the empty column into an empty slot, which changes nothing.
        slot = torch.where(leaves, slot, support.index.argmax(1, keepdim=True))
        column.masked_fill_(leaves == moved, support.empty)
        self.closed.scatter_(1, support.index.gather(1, slot), False).scatter_(1, column, True)
        support.replace(slot, column, sign)
        self.steps += moved
        return moved

    def _first_to_enter(self, segment: Segment) -> tuple[Tensor, Tensor, Tensor]:
        """The largest λ at which a correlation meets λ · weight, with its column and its sign.

        A correlation is limit + λ · rate, so as λ falls it can only cross the bound on the side of
        its limit. One that is over its bound already gets a huge λ, and enters at once.
        """
        data = self.support.data
        limit, rate = data.correlate(segment.images).unbind(1)
        if data.positive:
            signs, excess, room = torch.ones_like(limit), limit, data.weights - rate
        else:
            signs = limit.sign()
            excess, room = limit.abs_(), torch.addcmul(data.weights, signs, rate, value=-1)
        length = segment.length
        if data.root is not None:
            length = norm(data.root * segment.images[:, 0])
        excess.sub_(length.to(excess), alpha=self.rounding).div_(room.clamp_(min=_SLOWEST))
        entry, column = excess.masked_fill_(self.closed, 0.0).max(1, keepdim=True)
        return entry, column, signs.gather(1, column)
