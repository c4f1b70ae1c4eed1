"""The homotopy of Osborne, Presnell and Turlach (2000), for a batch in tensor operations.

As the penalty λ falls, the solution is piecewise linear. In one step every sample goes to its own
next breakpoint, where a column enters its support or leaves it, until it meets its level. So the
steps number about the size of the support, however coherent A is.
"""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvi._core.batching import batch_shape
from torchvi._core.vectors import divide, norm
from torchvi.engine.method import DirectMethod, Proposal, UnsuitableError
from torchvi.engine.options import ResolvedOptions
from torchvi.engine.pullback import Gradients, Pullback
from torchvi.engine.stopping import MOST_ERROR
from torchvi.problems.base import Iterate, Residual
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers.lasso.adjoint import Adjoint, gradients, solve_adjoint, unheld_zeros
from torchvi.solvers.lasso.answer import Answer, answers
from torchvi.solvers.lasso.inputs import Inputs, Scaled, obstacle_to_pivoting
from torchvi.solvers.lasso.support import FREE, Segment, Support

# A step costs the square of the support's size, so a first-order method takes over beyond this.
_WIDEST = 512
# A path seldom has more breakpoints than twice the rank of A. One with so many times is cycling.
_STEPS_A_COLUMN = 10
# The support of a warm start gets so many steps to come right, before the path is taken from 0.
_WARM_STEPS = 8
# A warm start is kept if its estimated error is below this, and below rtol.
_NEAR = 1e-6
# The host waits for the device once in so many steps.
_STEPS_BETWEEN_READS = 4
# A bound that is crossed already, and is not being approached, counts as approached at this rate.
_SLOWEST = 1e-35


class Homotopy(DirectMethod[Lasso]):
    """The homotopy in the data's own dtype. It hands on the samples that need more digits."""

    def obstacle(self, problem: Lasso, options: ResolvedOptions) -> str | None:
        return obstacle_to_pivoting(problem, options)

    def solve(
        self, problem: Lasso, start: Iterate | None, like: Tensor, options: ResolvedOptions
    ) -> Proposal:
        batch = batch_shape(problem) if start is None else start.x.shape[:-1]
        if not batch.numel():
            raise UnsuitableError("the batch is empty")
        inputs, rtol = Inputs.of(problem, like), options.relative(like.dtype)
        with torch.no_grad():
            data = Scaled.of(problem, inputs, batch, rtol)
            first = None if start is None else problem.project(start.x).reshape(-1, problem.size)
            flat, steps = _solve(data, first, rtol, options.max_steps)
            found = Answer(*(t.reshape(*batch, -1) for t in flat))
            point = Iterate(found.x, found.dual[..., : problem.multipliers])
            residual = self._residual(problem, point, found)
            # An unfinished path gives a wild x. The next method is better off with the old start,
            # unless float64 need only correct a column or two.
            lost = (found.error > MOST_ERROR) & (residual.value > rtol * residual.scale)
            if not self.in_float64:
                lost &= found.residual.isfinite()
            earlier = start or Iterate(*map(torch.zeros_like, point))
            point = Iterate(*(torch.where(lost, a, b) for a, b in zip(earlier, point, strict=True)))

        certificate = None
        if problem.form == "noise" and self.in_float64:
            certificate = Iterate(torch.zeros_like(found.x), found.unreached)
        adjoint = Pullback(inputs, partial(_pull_back, problem, inputs, data, flat))
        error = found.error[..., 0]
        return Proposal(point, steps.view(batch), residual, error, certificate, adjoint)

    def _residual(self, problem: Lasso, point: Iterate, found: Answer) -> Residual:
        value = found.residual.masked_fill(found.error > MOST_ERROR, torch.inf)
        return Residual(value, found.scale)


class PreciseHomotopy(Homotopy):
    """The homotopy in float64. Its orthogonal factors reach condition numbers of about 10¹²."""

    in_float64: ClassVar[bool] = True

    def _residual(self, problem: Lasso, point: Iterate, found: Answer) -> Residual:
        """A support that is not optimal may still be within the tolerance, though not accurate."""
        if not (wrong := found.residual.isinf()).any():
            return Residual(found.residual, found.scale)
        value, scale = problem.measure(point, torch.zeros_like(point.x))
        relative = divide(value, scale, value).amax(-1, keepdim=True)
        relative = relative.masked_fill(
            ~(value + scale).isfinite().all(-1, keepdim=True), torch.nan
        )
        return Residual(torch.where(wrong, relative * found.scale, found.residual), found.scale)


def _pull_back(
    problem: Lasso,
    inputs: Inputs,
    data: Scaled,
    flat: Answer,
    grad: Iterate,
    needed: Sequence[bool],
) -> Gradients:
    idle, batch = ~grad.x.any(-1, keepdim=True), grad.x.shape[:-1]

    def shaped(tensor: Tensor) -> Tensor:
        """With the whole batch, and zeros for the samples whose data may not be finite."""
        return tensor.reshape(*batch, -1).to(grad.x).masked_fill(idle, 0.0)

    x, dual, penalty = (shaped(t) for t in (flat.x, flat.dual, flat.penalty))
    unheld = unheld_zeros(problem, inputs, x, penalty, idle)
    index = torch.arange(batch.numel(), device=x.device)
    parts = solve_adjoint(data, index, flat.signs, unheld, flat.penalty, grad.x)
    adjoint = Adjoint(*map(shaped, parts))
    return gradients(problem.form, inputs, (x, dual, penalty), adjoint, grad, needed)


def _solve(
    data: Scaled, start: Tensor | None, rtol: float, max_steps: int
) -> tuple[Answer, Tensor]:
    """The answers of a flat batch, and the steps that each sample took."""
    (count, m), n = data.y.shape, data.weights.shape[-1] - 1
    widest = min(_WIDEST, n, m if data.l2 is None else n)
    limit = min(max_steps, _STEPS_A_COLUMN * (widest + 10))
    index = torch.arange(count, device=data.y.device)
    signs, steps = data.columns.new_zeros(count, n + 1), torch.zeros_like(index)
    if start is None or not start.any():
        _follow(data, index, signs, steps, limit, widest)
        return answers(data, index, signs), steps

    signs = F.pad(start.sign().nan_to_num(), (0, 1)) * (data.weights < torch.inf)
    signs *= signs.abs().sum(-1, keepdim=True) <= widest
    _follow(data, index, signs, steps, min(limit, _WARM_STEPS), widest)
    found = answers(data, index, signs)
    cold = (found.error[:, 0] > min(rtol, _NEAR)).nonzero()[:, 0]
    if len(cold) and limit > _WARM_STEPS:
        _follow(data, cold, signs.index_fill_(0, cold, 0.0), steps, limit - _WARM_STEPS, widest)
        warm, fresh = Answer(*(t[cold] for t in found)), answers(data, cold, signs)
        better = (fresh.error <= warm.error) | (warm.residual > rtol * warm.scale)
        chosen = (torch.where(better, *pair) for pair in zip(fresh, warm, strict=True))
        found = Answer(*(t.index_copy(0, cold, new) for t, new in zip(found, chosen, strict=True)))
    return found, steps


def _follow(
    data: Scaled, index: Tensor, signs: Tensor, steps: Tensor, limit: int, widest: int
) -> None:
    """Take up to `limit` steps with the samples at `index`, and update `signs` and `steps`.

    Between rounds of a few steps, only the signs are kept. That drops the finished samples, bounds
    the memory, and clears the rounding that updates leave in the factors.
    """
    free = data.weights == 0
    data, has_free = data._replace(weights=data.weights.masked_fill(free, FREE)), bool(free.any())
    may_fit = data.form == "radius" or bool((data.level < 1e3 * data.tolerance).any())
    dependent, taken = torch.zeros_like(signs, dtype=torch.bool), 0
    size = int((signs[index] != 0).sum(-1).max())
    while len(index) and taken < limit:
        length = min(_STEPS_BETWEEN_READS * (1 + min(taken, 1) + size // 4), limit - taken)
        running = []
        for piece, own in data.pieces(index, size + length + 1):
            start = signs.index_select(0, piece)
            support = Support(own, start, start != 0, size, length)
            path = _Path(support, dependent.index_select(0, piece), may_fit, has_free)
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
        going = (moved != 0) & (sizes <= widest)
        index, size, taken = index[going], int((going * sizes).max()), taken + length


class _Path:
    """The supports of a piece of the batch, on their way from one breakpoint to the next."""

    def __init__(self, support: Support, dependent: Tensor, may_fit: bool, has_free: bool) -> None:
        data, self.support, self.may_fit, self.has_free = support.data, support, may_fit, has_free
        self.closed = dependent.scatter(1, support.index, True)
        self.steps = torch.zeros_like(support.index[:, :1])
        self.finest = data.tolerance.amin(-1, keepdim=True)
        self.origin = data.y.new_zeros(1)
        self.rounding = 2 * torch.finfo(data.columns.dtype).eps
        # Above this penalty only free columns are in use, and they must enter whatever the level.
        self.highest = 4.0 if data.root is None else 4 * data.root.amax(-1, keepdim=True)

    def step(self) -> Tensor:
        """Take each sample's next breakpoint, and return which samples had one, `(count, 1)`."""
        support = self.support
        segment = support.segment()
        entry, column, sign = self._first_to_enter(segment)
        # At λ an entry has the wrong sign by excess + λ · rate.
        excess, rate = (segment.entries * support.signs.unsqueeze(1)).unbind(1)
        zeros = torch.addcdiv(self.origin, excess, rate.clamp_(max=-_SLOWEST), value=-1)
        leaving, slot = zeros.max(1, keepdim=True)

        goal = segment.penalty.clamp(max=self.highest) if self.has_free else segment.penalty
        moved = torch.maximum(entry, leaving) > goal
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
        rows = data.narrowed(segment.images)
        limit, rate = data.correlate(rows).unbind(1)
        if data.positive:
            signs, excess, room = torch.ones_like(limit), limit, data.weights - rate
        else:
            signs = limit.sign()
            excess, room = limit.abs_(), torch.addcmul(data.weights, signs, rate, value=-1)
        # The limit is known only to the rounding of its product.
        excess.sub_(norm(rows[:, 0]), alpha=self.rounding).div_(room.clamp_(min=_SLOWEST))
        entry, column = excess.masked_fill_(self.closed, 0.0).max(1, keepdim=True)
        return entry, column, signs.gather(1, column)
