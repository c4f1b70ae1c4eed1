"""The answer that a support gives, and an estimate of how far it is from the solution.

If the support is right, the error is the rounding in y and in the correlations, magnified by the
conditioning of its columns. A column whose correlation ties with its bound might belong to the
support too, so its conditioning counts as well.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvi._core.vectors import dot, norm, positive_or
from torchvi.solvers.lasso.inputs import Scaled, at
from torchvi.solvers.lasso.support import Support

# An x whose image is below this fraction of ‖y‖ counts as zero, which has no relative error.
_NEGLIGIBLE = 1e-9
# Ties are examined in groups of at most so many entries.
_TIED_ENTRIES = 2**22


class Answer(NamedTuple):
    """What an exact method finds for a flat batch, in the user's units."""

    x: Tensor
    signs: Tensor
    """Those of x, and at a radius of 0 that of the entry which is about to grow."""
    penalty: Tensor
    """The penalty that has the same solution."""
    dual: Tensor
    """The multiplier of the noise level."""
    unreached: Tensor
    """The weighted residual at a penalty of 0, which may prove a noise level infeasible."""
    residual: Tensor
    """The duality gap beyond rounding, or the excess over a noise level. It is infinite if the
    support is wrong."""
    scale: Tensor
    """½‖y‖², or for a noise level ‖y‖."""
    error: Tensor
    """The relative error in x."""


def answers(data: Scaled, index: Tensor, signs: Tensor) -> Answer:
    """The answers of the samples at `index`, on the supports that their `signs` give."""
    size, parts = int((signs != 0).sum(-1).max()), []
    for piece, own in data.pieces(index, size + 1):
        chosen = signs.index_select(0, piece)
        parts.append(_answer(Support(own, chosen, chosen != 0, size, 1)))
    return Answer(*(torch.cat(part) for part in zip(*parts, strict=True)))


def _answer(support: Support) -> Answer:
    data, index, lengths, W = support.data, support.index, support.lengths(), support.W
    images, entries, penalty = support.segment()
    (unreached, rate), length = images.unbind(1), norm(images[:, 0])
    weights, scale = at(support.weights, index), at(data.scale, index).to(W)
    # A noise level may be met with no weighted entry in use. Then any such x is a solution.
    unbound = (dot(weights, weights) == 0) & (data.form == "noise")
    penalty = torch.where(unbound, 0.0, penalty)
    fits = norm(unreached / data.tolerance) <= 1

    exact = -torch.addcmul(entries[:, 0], penalty, entries[:, 1])
    wrong = (exact * support.signs < 0) & ((weights > 0) | data.positive)
    spurious = fits & (exact.abs() * lengths <= data.tolerance.amin(-1, keepdim=True) / 8)
    signs = support.signs * (data.level == 0) * (data.form == "radius")
    x = exact.masked_fill(wrong | spurious | (index == support.empty) | (signs * weights != 0), 0.0)
    # Holding an entry at zero is the same as moving y by its distance from the other columns.
    moved = ((x - exact).abs() / W.norm(dim=1)).nan_to_num(0.0, 0.0).sum(-1, keepdim=True)
    in_y = 2 * support.eps * (1 + dot(lengths, x.abs())) + moved + fits * length

    # At an exact fit the residual is λ · rate, so the optimality of a support does not depend on λ.
    residual = torch.addcmul(unreached, penalty, rate)
    dual, bound = torch.where(fits, rate, residual), torch.where(fits, 1.0, penalty)
    vacuous = (fits & (penalty == 0) & (data.form != "noise")) | (unbound & (length <= data.level))
    condition, gain = support.gain(lengths), support.gain(scale)
    in_correlations = 2 * support.eps * norm(residual)
    error = gain * (in_y + condition * in_correlations)

    rounding = support.eps * (8 + condition) * norm(dual) + ~fits * in_y
    excess, margin = _excess(support, dual, bound, rounding)
    tied = (excess > -margin) & ~vacuous
    violated = (excess > 2 * margin).any(-1, keepdim=True) & ~vacuous
    if data.form == "noise":  # Where the residual at λ = 0 stays, `rate` must be a dual point too.
        excess, margin = _excess(support, rate, torch.ones_like(bound), rounding.new_zeros(1))
        violated |= (
            (excess > 8 * margin * (1 + condition)).any(-1, True) & (penalty == 0) & ~vacuous
        )
    if len(doubtful := (tied & ~violated).any(-1).nonzero()[:, 0]):
        ties = _Ties(tied, dual, bound, rounding, torch.where(fits, penalty, 1.0), in_y)
        error[doubtful] = error[doubtful].maximum(_tied_error(support, doubtful, ties).to(error))
    # The columns in use say what is negligible. If there are none, the longest one does.
    usual = positive_or(
        scale.amax(-1, keepdim=True),
        data.scale.masked_fill(data.scale == 0, torch.inf).amin(-1, keepdim=True),
    )
    size = norm(scale * x).maximum(_NEGLIGIBLE * usual)
    error = torch.where(error == 0, 0.0, error / size).masked_fill(violated, torch.inf)

    inexact = moved + fits * length
    if data.form == "noise":
        gap, reference = (length - data.level).relu() + moved, data.unit
    else:
        gap, reference = inexact * (2 * norm(residual) + inexact), data.unit.square() / 2
    gap = (gap * reference).masked_fill(violated, torch.inf).nan_to_num(torch.inf, torch.inf)
    root = 1.0 if data.root is None else data.root
    multiplier = torch.where(fits | (penalty == 0), rate, residual / penalty)
    return Answer(
        (support.spread(x * scale * data.unit))[:, :-1].nan_to_num(0.0, 0.0, 0.0),
        support.spread(torch.where(x == 0, signs, x.sign()))[:, :-1].nan_to_num(0.0),
        penalty * data.unit / data.lightest,
        (root * multiplier * data.lightest).to(data.columns).nan_to_num(0.0, 0.0, 0.0),
        root * unreached,
        gap,
        reference.expand_as(gap),
        error.nan_to_num(torch.inf, torch.inf),
    )


def _excess(
    support: Support, dual: Tensor, bound: Tensor, rounding: Tensor
) -> tuple[Tensor, Tensor]:
    """By how much each column outside the support exceeds its bound, and the error in that."""
    data = support.data
    rows = data.narrowed(dual.unsqueeze(1))
    sizes = data.correlate(rows).squeeze(1)
    excess = (sizes if data.positive else sizes.abs()) - bound.to(sizes) * support.weights
    excess = excess.masked_fill(data.weights == torch.inf, -torch.inf)
    margin = rounding + 4 * torch.finfo(sizes.dtype).eps * norm(rows[:, 0])
    return excess.scatter(1, support.index, -torch.inf), margin.to(sizes)


class _Ties(NamedTuple):
    """The columns whose product with `dual` may be `bound` · weight, for a piece of the batch."""

    tied: Tensor
    dual: Tensor
    bound: Tensor
    rounding: Tensor
    """The error in such a product, when it is taken in the factors' dtype."""
    factor: Tensor
    """The residual is this times `dual`."""
    in_y: Tensor
    """The error in y."""


def _tied_error(support: Support, samples: Tensor, ties: _Ties) -> Tensor:
    """The error in x of the `samples` if their tied columns may enter, by an SVD on the host.

    Columns that are dependent to rounding make x not unique, which is no error.
    """
    data, slots = support.data, support.index.shape[-1]
    ties = _Ties._make(t.index_select(0, samples) for t in ties)
    count = int(ties.tied.sum(-1).max())
    taken, outside = ties.tied.to(data.columns).topk(count)
    index = torch.cat([support.index[samples], outside.masked_fill(taken == 0, support.empty)], 1)
    width = support.m + (data.l2 is not None) * (slots + count)
    errors = []
    for group in torch.arange(len(samples)).split(
        max(_TIED_ENTRIES // (index.shape[1] * width), 1)
    ):
        rows = slice(int(group[0]), int(group[-1]) + 1)
        own, places = data.select(samples[rows]), index[rows]
        C = own.weighted(own.gather(places).to(own.y))
        ridge = torch.zeros_like(C[..., 0]) if own.l2 is None else own.ridge(places)
        arrays = (
            C,
            ridge,
            at(own.weights, places),
            at(own.scale, places),
            *(t[rows] for t in ties[1:]),
        )
        errors.append(_by_svd(support, *(t.cpu().double() for t in arrays)))
    return torch.cat(errors)


def _by_svd(
    support: Support, C: Tensor, ridge: Tensor, weights: Tensor, scale: Tensor, *ties: Tensor
) -> Tensor:
    dual, bound, rounding, factor, in_y = ties
    sizes = (C @ dual.unsqueeze(-1)).squeeze(-1)
    excess = (sizes if support.data.positive else sizes.abs()) - bound * weights
    excess[:, : support.index.shape[-1]] = 0.0
    used = (excess >= -rounding) & (weights < torch.inf)
    if support.data.l2 is not None:
        C = torch.cat([C, ridge.sqrt().diag_embed()], -1)
    lengths = norm(C).squeeze(-1)
    used &= lengths > 0
    inverse_lengths = torch.where(used, 1 / lengths, 0.0)
    U, values, _ = torch.linalg.svd((C * inverse_lengths.unsqueeze(-1)).nan_to_num(), False)
    kept = values > 16 * support.eps * values[:, :1]
    inverse = torch.where(kept, 1 / values, 0.0)
    gain = norm((U * (scale * inverse_lengths).unsqueeze(-1) * inverse.unsqueeze(1)).flatten(1))
    over = torch.where(used, excess, 0.0).relu()
    error = gain * (
        in_y
        + norm(inverse) * factor * (2 * support.eps * norm(dual) + norm(over * inverse_lengths))
    )
    # Among dependent columns only the weights decide, so they must tie and be seen to.
    unseen = used & (bound * weights > 0) & (bound * weights < 1e3 * rounding)
    dependent = kept.sum(-1, keepdim=True) < used.sum(-1, keepdim=True)
    return error.masked_fill(
        dependent & ((over > rounding) | unseen).any(-1, keepdim=True), torch.inf
    )
