"""The backward pass of an exact LASSO: one solve with the Hessian on each sample's support."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchvi._core.vectors import divide, dot, times
from torchvi.engine.pullback import Gradients
from torchvi.problems.base import Iterate
from torchvi.problems.lasso.problem import Lasso
from torchvi.solvers.lasso.inputs import Inputs, Scaled, at
from torchvi.solvers.lasso.support import Support

# A radius does not bind if the norm is below it by this fraction.
_ROOM = 1e-5
# Independent columns of a wide A are looked for if that takes at most so many multiplications.
_LEVERAGE_WORK = 2**24


class Adjoint(NamedTuple):
    """What the gradients are made of. It is zero for a sample that has no answer.

    With H the Hessian on the support, g the gradient in x and s = weights · signs, v solves
    Hv = g − μs. Where a radius or a noise level binds, μ makes ⟨s, v⟩ = 0, and otherwise it is 0.
    """

    v: Tensor
    image: Tensor
    """Av."""
    residual: Tensor
    """y − Ax."""
    mu: Tensor
    level: Tensor
    """The gradient in the penalty, the radius or the noise level."""
    error: Tensor
    """An estimate of the relative error in v."""


def unheld_zeros(
    problem: Lasso, inputs: Inputs, x: Tensor, penalty: Tensor, idle: Tensor
) -> Tensor | None:
    """The zeros of x that nothing holds there, and that are no kinks. None if there are none.

    Either their weight is 0, or the penalty is. An exact fit that needs the norm to choose among
    the columns does have a kink at each zero, unless that column is independent of all others.
    The `idle` samples are left out.
    """
    regulariser, weights, unpenalised = problem.regulariser, inputs.weights, penalty == 0
    if problem.form == "noise":
        unpenalised = unpenalised | (inputs.level == 0)
    if regulariser.positive or not (unpenalised.any() or (weights == 0).any()):
        return None
    allowed = (weights < torch.inf).expand_as(x)
    if problem.form != "penalty":
        size = regulariser.norm(x)
        spare = (size < (1 - _ROOM) * inputs.level) & (problem.form == "radius")
        if problem.form == "noise":  # If x = 0 meets the level, the norm holds it there.
            unpenalised = unpenalised & ((size > 0) | (inputs.level == 0))
        if (unpenalised & ~spare).any():
            unpenalised = unpenalised & (spare | _is_independent(inputs, allowed))
    unheld = (x == 0) & allowed & ~idle & (unpenalised | (weights == 0))
    return unheld if unheld.any() else None


def _is_independent(inputs: Inputs, allowed: Tensor) -> Tensor:
    """Which columns are outside the span of the others. All count as such if they are few."""
    A, (m, n) = inputs.A, inputs.A.shape[-2:]
    rows = (inputs.row_weights > 0).expand(*inputs.row_weights.shape[:-1], m)
    few = allowed.sum(-1, keepdim=True) <= rows.sum(-1, keepdim=True)
    if few.all() or A.numel() * min(m, n) > _LEVERAGE_WORK:
        return few
    # Such a column has a leverage of 1: its unit vector lies in the row space.
    A = A.detach().cpu().double().nan_to_num(0.0, 0.0, 0.0)
    A = F.normalize(F.normalize(A, dim=-2, eps=1e-300), dim=-1, eps=1e-300)
    leverage = (torch.linalg.pinv(A) * A.mT).sum(-1)
    return few | (leverage > 1 - 1e-12).to(few.device)


def gradients(
    form: str,
    inputs: Inputs,
    answer: tuple[Tensor, ...],
    adjoint: Adjoint,
    grad: Iterate,
    flags: Sequence[bool],
) -> Gradients:
    """Differentiate Aᵀω(y − Ax) − l2 · x = λ · weights · signs, with the level's own equation.

    The `answer` is x, the multiplier of the noise level, and λ.
    The `flags` say which inputs need a gradient.
    """
    (x, dual, penalty), needed = (
        answer,
        {name for name, flag in zip(Inputs._fields, flags, strict=True) if flag},
    )
    (v, image, r, mu, by_level, _), rows = adjoint, inputs.row_weights.nan_to_num(0.0, 0.0)
    by_y = rows * image
    if form == "noise":
        by_y = torch.addcmul(by_y, mu, dual)
    grads: dict[str, Tensor] = {"y": by_y, "level": by_level}
    if "A" in needed:
        grads["A"] = _outer(rows * r, v, inputs.A) - _outer(by_y, x, inputs.A)
    if "weights" in needed:
        grads["weights"] = -penalty * v * x.sign()
        if form == "radius":
            grads["weights"] -= mu * x.abs()
    if "l2" in needed:
        grads["l2"] = -dot(v, x)
    if "row_weights" in needed:
        grads["row_weights"] = image * r
        if form == "noise":
            grads["row_weights"] += divide(mu, 2 * penalty) * r * r
    # A gradient in the multiplier is left to the general adjoint, as one that is in doubt would be.
    error = adjoint.error[..., 0].masked_fill(grad.multiplier.any(-1), torch.inf)
    return Gradients([grads[name] if name in needed else None for name in Inputs._fields], error)


def _outer(left: Tensor, right: Tensor, A: Tensor) -> Tensor:
    """left · rightᵀ for each sample, summed if they all share A."""
    if A.ndim > 2:
        return left.unsqueeze(-1) * right.unsqueeze(-2)
    return times(right.reshape(-1, A.shape[1]).mT, left.reshape(-1, A.shape[0]).mT)


def solve_adjoint(
    data: Scaled, index: Tensor, signs: Tensor, unheld: Tensor | None, penalty: Tensor, grad: Tensor
) -> Adjoint:
    """The adjoint of the samples at the flat positions `index`, given the `signs` of x."""
    signs, penalty, grad = (t.reshape(len(data.y), -1) for t in (signs, penalty, grad))
    signs, grad = F.pad(signs, (0, 1)), F.pad(grad, (0, 1)) * data.scale
    penalty, m = penalty / data.unit * data.lightest, data.y.shape[-1]
    members, parts = signs != 0, []
    size = most = int(members.sum(-1).max())
    if unheld is not None:
        unheld = F.pad(unheld.reshape(len(signs), -1), (0, 1)) & (data.weights < torch.inf)
        most = int((members | unheld).sum(-1).max())
    rank = max(size, min(most, m)) if data.l2 is None else most
    for piece, own in data.pieces(index, rank + 1):
        used, support = members[piece], None
        if unheld is not None and most == rank:
            support = Support(own, signs[piece], used | unheld[piece], most, 1)
        # Dependent columns must be tried one at a time, so that those which add nothing stay out.
        if support is None or not (support.gain(support.lengths()) * support.eps < 1e-2).all():
            support = Support(own, signs[piece], used, size, rank + 1 - size)
            if unheld is not None:
                _complete(support, unheld[piece], rank)
        parts.append(_on_support(support, penalty[piece], grad[piece]))
    return Adjoint(*(torch.cat(part).to(grad) for part in zip(*parts, strict=True)))


def _complete(support: Support, wanted: Tensor, rank: int) -> None:
    """Add to a support each `wanted` column that is independent of it."""
    no_sign = support.signs.new_zeros(len(wanted), 1)
    for j in wanted.any(0).nonzero()[:, 0].tolist():
        room = (support.index != support.empty).sum(1, keepdim=True) < rank
        if not room.any():
            return
        column = torch.where(wanted[:, j : j + 1] & room, j, support.empty)
        support.replace(support.index.argmax(1, keepdim=True), column, no_sign)


def _on_support(support: Support, penalty: Tensor, grad: Tensor) -> Adjoint:
    data, W, index = support.data, support.W, support.index
    sides = torch.stack([at(grad, index).to(W), support.sides[:, 1, support.m :]], 1)
    g, s = (sides @ W.mT).unbind(1)  # In the coordinates in which H is the identity.
    rate, slope = dot(g, s), dot(s, s)
    binds = (penalty > 0) & (slope > 0) & (data.form != "penalty")
    mu = torch.where(binds, rate / slope, 0.0)
    if data.form == "penalty":
        level = -rate * data.lightest
    elif data.form == "radius":
        level = mu / data.lightest
    else:  # From an exact fit, the noise level is the penalty times √slope.
        level = torch.where(binds, -mu * data.level / penalty, -divide(rate, slope.sqrt()))

    v, entries = (g - mu * s).unsqueeze(1) @ W, support.segment().entries
    x = -torch.addcmul(entries[:, :1], penalty.unsqueeze(1), entries[:, 1:])
    image, fit = (torch.cat([v, x], 1) @ data.gather(index).to(W)).unbind(1)
    return Adjoint(
        (support.spread(v[:, 0]) * data.scale)[:, :-1],
        image,
        data.given - data.unit * fit,
        mu / data.lightest,
        level,
        8 * support.eps * support.gain(support.lengths()),
    )
